"""ENTSO-E: generation by type, flows, and the operators' load, wind and solar forecasts."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from io import StringIO
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np

from lowtide.data.covariates import Run
from lowtide.data.energy_storage import Plant, also_charges, is_left_out
from lowtide.data.mix import entsoe_fuel
from lowtide.data.series import MAX_STEPS, Floats, Ints
from lowtide.data.times import DAY, HOUR, MINUTE, parse_time
from lowtide.data.zones import zone_with_id, zone_with_source
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import (
    MixProvider,
    Place,
    Points,
    Report,
    as_runs,
    on_axis,
    spans,
    stamp,
    whole_steps,
)
from lowtide_gateway.fetching.providers.entsoe_borders import is_bidding_zone, neighbours_of
from lowtide_gateway.fetching.providers.http import RefusedError
from lowtide_gateway.fetching.providers.rate_limiting import RateLimit

_NO_DATA = "No matching data found"
_LONGEST_REQUEST = 27 * DAY
_LONGEST_FOR_FLOWS = 360 * DAY
_NO_KIND = "Load"
# The areas of the neighbours that the catalogue does not take from ENTSO-E, unless they are called as their ids.
_OTHER_AREAS = {"GB-NIR": "NIE", "IT-CAL": "IT_CALA", "UA": "UA_IPS"}
_OPENING_LENGTH = 500  # A document names its type within this many characters.
_QUOTED_LENGTH = 200
_TIME_FORM = "%Y%m%d%H%M"
_GENERATION = {"documentType": "A75", "processType": "A16"}
_LOAD = {"documentType": "A65", "processType": "A01"}
_WIND_AND_SOLAR = {"documentType": "A69", "processType": "A01"}


class Entsoe(MixProvider):
    """Also gives `load_forecast_mw`, `wind_forecast_mw` and `solar_forecast_mw`. Needs a key."""

    name = "entsoe"
    url = "https://web-api.tp.entsoe.eu/api"
    key_advice = "to the free API token of an account at https://transparency.entsoe.eu"
    limits = (RateLimit(burst=100, calls=300, seconds=MINUTE),)  # Over 400 in a minute gets a ban.

    def zone_id(self, place: Place) -> str:
        return _zone_at(_area(place))

    def has_flows(self, place: Place) -> bool:
        zone = self.zone_id(place)
        return zone == "CY" or bool(neighbours_of(zone))

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        area = _area(place)
        plants = []
        for kind, points in self._hourly({**_GENERATION, "in_Domain": area}, start, end).items():
            if not is_left_out(kind) and (fuel := entsoe_fuel(kind)):
                plants.append(Plant(fuel, on_axis(points, start, end, HOUR), also_charges(kind)))
        zone = self.zone_id(place)
        imports = {}
        for neighbour in neighbours_of(zone) if with_flows and plants else ():
            other = _code("DE_LU" if neighbour == "DE" and is_bidding_zone(zone) else neighbour)
            inward, outward = (self._flow(*ends, start, end) for ends in ((other, area), (area, other)))
            imports[neighbour] = np.where(
                np.isnan(inward) & np.isnan(outward), np.nan, np.nan_to_num(inward) - np.nan_to_num(outward)
            )
        return Report(plants, imports, is_island=zone == "CY")

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        start, end = whole_steps(since - HOUR, now + 3 * DAY, HOUR)
        area = _area(place)
        kinds = self._hourly({**_LOAD, "outBiddingZone_Domain": area, "out_Domain": area}, start, end)
        kinds |= self._hourly({**_WIND_AND_SOLAR, "in_Domain": area}, start, end)
        variables = {}
        for word in ("load", "wind", "solar"):
            parts = [points for kind, points in kinds.items() if word in kind.lower()]
            if parts:
                shared = set.intersection(*map(set, parts))
                variables[f"{word}_forecast_mw"] = {time: sum(part[time] or 0 for part in parts) for time in shared}
        return as_runs(variables, since, now)

    def _flow(self, sender: str, receiver: str, start: int, end: int) -> Floats:
        """In one direction, and so never negative."""
        query = {"documentType": "A11", "out_Domain": sender, "in_Domain": receiver}
        return on_axis(self._hourly(query, start, end, _LONGEST_FOR_FLOWS).get(_NO_KIND, {}), start, end, HOUR)

    def _hourly(
        self, query: Mapping[str, str], start: int, end: int, longest: int = _LONGEST_REQUEST
    ) -> dict[str, Points]:
        """The mean power by hour of each kind of plant. A load or a flow has no kind."""
        from entsoe.mappings import PSRTYPE_MAPPINGS

        found: dict[str, dict[int, float | None]] = {}
        for first, stop in spans(start, end, longest):
            period = {"periodStart": stamp(first, _TIME_FORM), "periodEnd": stamp(stop, _TIME_FORM)}
            for code, points in self._document({**query, **period, "securityToken": self.key()}).items():
                inside = {time: mean for time, mean in points.items() if first <= time < stop}
                found.setdefault(PSRTYPE_MAPPINGS[code] if code else _NO_KIND, {}).update(inside)
        return dict(found)

    def _document(self, params: Mapping[str, str]) -> dict[str, Points]:
        """A market document's points, or none if there is no data. Raises RefusedError."""
        try:
            return self.http.get("", self._read, params)
        except RefusedError as error:
            if _NO_DATA in error.body:
                return {}
            reason = re.search(r"<text>(.*?)</text>", error.body)
            if reason:
                raise RefusedError(f"entsoe refused the request: {reason[1]}") from None
            raise error from None

    def _read(self, reply: bytes) -> dict[str, Points]:
        text = reply.decode(errors="replace")
        opening = text[:_OPENING_LENGTH]
        is_acknowledgement = "Acknowledgement_MarketDocument" in opening
        if not text.strip() or (is_acknowledgement and _NO_DATA in text):
            return {}
        if is_acknowledgement:
            words = self.http.redact(re.sub("<[^>]*>", " ", text))
            raise RefusedError(f"entsoe refused the request: {words[-_QUOTED_LENGTH:]}")
        if "_MarketDocument" not in opening:  # Anything else would pass for no data.
            raise ValueError("it is no market document")
        try:
            return hourly_power(text)
        except ParseError as error:
            raise ValueError(str(error)) from None


def _area(place: Place) -> str:
    """The EIC code."""
    zone = place.settings.zone or place.grid
    try:
        return _code(zone)
    except ValueError:
        raise InvalidInputError(
            f"entsoe has no area {zone!r}; set the grid's zone, such as DE_LU or an EIC code"
        ) from None


def _code(name: str) -> str:
    """The EIC code of a zone's id or of an area's name. Raises ValueError for any other."""
    from entsoe.mappings import lookup_area

    zone = zone_with_id(name)
    return str(lookup_area((zone and zone.code_at(Entsoe.name)) or _OTHER_AREAS.get(name, name)).code)


def _zone_at(code: str) -> str:
    """The id of the zone that has an EIC code, or else the area's own name."""
    from entsoe.mappings import lookup_area

    area = str(lookup_area(code).name)
    zone = zone_with_source(Entsoe.name, "DE" if area == "DE_LU" else area)
    return zone.id if zone else next((known for known, name in _OTHER_AREAS.items() if name == area), area)


def hourly_power(document: str) -> dict[str, Points]:
    """Mean MW by hour, under each production type's code, or "" for a load or flow. What plants draw is left out.

    entsoe-py's own parser takes seconds of CPU for one month.
    """
    periods = defaultdict[str, list[tuple[Ints, Floats]]](list)
    for series in _time_series(document):
        kind = series.findtext("MktPSRType/psrType", "").strip()
        if not kind or series.find("outBiddingZone_Domain.mRID") is None:
            omits_repeats = series.findtext("curveType", "").strip() == "A03"
            periods[kind] += [_points(period, omits_repeats) for period in series.iter("Period")]
    return {kind: _hourly_means(parts) for kind, parts in periods.items() if parts}


def _time_series(document: str) -> Iterator[Element]:
    """It is parsed in pieces, as other threads wait while the C parser runs."""
    for _, element in iterparse(StringIO(document[document.find("<") :])):
        element.tag = element.tag.rpartition("}")[2]  # The namespace changes with the schema's version.
        if element.tag == "TimeSeries":
            yield element
            element.clear()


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
