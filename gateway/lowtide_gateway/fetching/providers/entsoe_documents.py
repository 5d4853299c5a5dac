"""ENTSO-E's market documents. entsoe-py's own parser takes seconds of CPU for one month."""

import re
from collections import defaultdict
from collections.abc import Iterator
from xml.etree.ElementTree import Element, XMLPullParser

import numpy as np

from lowtide.data.series import MAX_STEPS, Floats, Ints
from lowtide.data.times import HOUR, MINUTE, parse_time
from lowtide_gateway.fetching.providers.base import Points

_FED_AT_ONCE = 1 << 16  # Other threads wait while the C parser runs.


def hourly_power(document: str) -> dict[str, Points]:
    """Mean MW by hour, under each production type's code, or "" for a load or flow. What plants draw is left out."""
    periods = defaultdict[str, list[tuple[Ints, Floats]]](list)
    for series in _time_series(document):
        kind = series.findtext("MktPSRType/psrType", "").strip()
        if not kind or series.find("outBiddingZone_Domain.mRID") is None:
            omits_repeats = series.findtext("curveType", "").strip() == "A03"
            periods[kind] += [_points(period, omits_repeats) for period in series.iter("Period")]
    return {kind: _hourly_means(parts) for kind, parts in periods.items() if parts}


def _time_series(document: str) -> Iterator[Element]:
    parser: XMLPullParser[Element] = XMLPullParser()
    document = document[document.find("<") :]
    for first in range(0, len(document), _FED_AT_ONCE):
        parser.feed(document[first : first + _FED_AT_ONCE])
        for event in parser.read_events():
            element = event[-1]
            assert isinstance(element, Element)
            element.tag = element.tag.rpartition("}")[2]  # The namespace changes with the schema's version.
            if element.tag == "TimeSeries":
                yield element
                element.clear()
    parser.close()


def _points(period: Element, omits_repeats: bool) -> tuple[Ints, Floats]:
    """The times and values of a period. An omitted point repeats the one before, up to the period's end."""
    start, end = (parse_time(period.findtext(f"timeInterval/{edge}", "")) for edge in ("start", "end"))
    resolution = period.findtext("resolution", "").strip()
    minutes = re.fullmatch(r"PT([1-9]\d*)M", resolution)
    if not minutes:
        raise ValueError(f"its resolution is {resolution!r}")
    step = int(minutes[1]) * MINUTE
    if end - start > MAX_STEPS * step:
        raise ValueError("a period is too long")
    given = {int(_number(point, "position")) - 1: _number(point, "quantity") for point in period.iterfind("Point")}
    positions = np.array(sorted(given), np.int64)
    values = np.array([given[position] for position in positions.tolist()])
    if omits_repeats and given:
        every = np.arange(max(0, positions[0]), (end - start) // step)
        positions, values = every, values[np.searchsorted(positions, every, side="right") - 1]
    return start + step * positions, values


def _number(point: Element, name: str) -> float:
    return float(point.findtext(name, "").replace(",", ""))


def _hourly_means(parts: list[tuple[Ints, Floats]]) -> Points:
    """Where periods overlap, the first counts."""
    times, first = np.unique(np.concatenate([times for times, _ in parts]), return_index=True)
    values = np.concatenate([values for _, values in parts])[first]
    known = ~np.isnan(values)
    hours, slots = np.unique(times[known] // HOUR * HOUR, return_inverse=True)
    means = np.bincount(slots, values[known]) / np.bincount(slots)
    return dict(zip(hours.tolist(), means.tolist(), strict=True))
