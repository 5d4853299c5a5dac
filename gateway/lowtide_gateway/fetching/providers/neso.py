"""NESO's Carbon Intensity API: Great Britain and its regions, half-hourly, direct emissions. Needs no key."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from lowtide.data.series import Basis, Series
from lowtide.data.times import DAY, MINUTE, parse_time
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import Place, Provider, as_series, on_axis, stamp, whole_steps

_STEP = 30 * MINUTE
_LONGEST_REQUEST = 13 * DAY
_TIME_FORM = "%Y-%m-%dT%H:%MZ"
_REGIONS = frozenset(map(str, range(1, 18)))  # Its 14 network areas, then England, Scotland and Wales.


class Neso(Provider):
    """Gives the country's actual intensity, or a region's, which is modelled and so marked as estimated.

    Raises InvalidInputError for an unknown region or for lifecycle emissions.
    """

    name = "neso"
    url = "https://api.carbonintensity.org.uk"
    credit = "Carbon intensity by NESO (CC BY 4.0)"
    accountings = ("consumption",)

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        if place.settings.scope == "lifecycle":
            raise InvalidInputError("neso measures only direct emissions")
        region = None if place.settings.zone in (None, "", "GB") else place.settings.zone
        if region and region not in _REGIONS:
            raise InvalidInputError(f"neso has no zone {region!r}; it has GB, and regions numbered from 1 to 17")
        start, end = whole_steps(start, end, _STEP)
        field = "forecast" if region else "actual"  # A region has no other, and NESO revises it after the event.
        points: dict[int, float | None] = {}
        for first, last in _requests(start, end):
            for row in self._rows(region, first, last):
                value = (row.get("intensity") or {}).get(field)
                if value is not None:
                    points[parse_time(row["from"])] = value
        values = on_axis(points, start, end, _STEP)
        series = as_series(place, Basis("direct", accounting="consumption"), start, _STEP, values)
        if series and region:
            return replace(series, estimated=~np.isnan(series.values))
        return series

    def _rows(self, region: str | None, start: int, end: int) -> list[dict[str, Any]]:
        route = f"/intensity/{stamp(start, _TIME_FORM)}/{stamp(end, _TIME_FORM)}"
        if not region:
            return self.http.json(route).get("data") or []
        found = self.http.json(f"/regional{route}/regionid/{region}").get("data") or []
        # The region comes as an object, though the API's reference shows a list of one.
        entries = found if isinstance(found, list) else [found]
        return [row for entry in entries for row in entry.get("data") or []]


def _requests(start: int, end: int) -> Iterator[tuple[int, int]]:
    """The ranges to ask for. The API takes 14 days at most, and ends a range that crosses New Year there.

    Each request also returns the half hour that ends at its start, so none is lost at a cut.
    """
    while start < end:
        new_year = int(datetime(datetime.fromtimestamp(start, UTC).year + 1, 1, 1, tzinfo=UTC).timestamp())
        stop = min(end, start + _LONGEST_REQUEST, new_year)
        yield start, stop
        start = stop
