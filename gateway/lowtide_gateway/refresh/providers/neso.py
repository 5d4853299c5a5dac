"""NESO's Carbon Intensity API: Great Britain, half-hourly, direct emissions. Needs no key."""

from collections.abc import Iterator
from datetime import UTC, datetime

from lowtide.data.series import Basis, Series
from lowtide.data.times import DAY, MINUTE, parse_time
from lowtide.errors import InvalidInputError
from lowtide_gateway.refresh.providers.base import Place, Provider, as_series, on_axis, stamp, whole_steps

_STEP = 30 * MINUTE
_LONGEST_REQUEST = 13 * DAY


class Neso(Provider):
    """Gives the actual intensity. Raises InvalidInputError for another zone or for lifecycle emissions."""

    name = "neso"
    url = "https://api.carbonintensity.org.uk"

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        if place.settings.scope == "lifecycle" or place.settings.zone not in (None, "GB"):
            raise InvalidInputError("neso measures only Great Britain as a whole, and only direct emissions")
        start, end = whole_steps(start, end, _STEP)
        actual: dict[int, float | None] = {}
        for first, last in _requests(start, end):
            route = f"/intensity/{stamp(first, '%Y-%m-%dT%H:%MZ')}/{stamp(last, '%Y-%m-%dT%H:%MZ')}"
            for row in self.http.json(route).get("data") or []:
                value = (row.get("intensity") or {}).get("actual")
                if value is not None:
                    actual[parse_time(row["from"])] = value
        return as_series(place, Basis("direct"), start, _STEP, on_axis(actual, start, end, _STEP), {})


def _requests(start: int, end: int) -> Iterator[tuple[int, int]]:
    """The ranges to ask for. The API takes 14 days at most, and ends a range that crosses New Year there.

    Each request also returns the half hour that ends at its start, so none is lost at a cut.
    """
    while start < end:
        new_year = int(datetime(datetime.fromtimestamp(start, UTC).year + 1, 1, 1, tzinfo=UTC).timestamp())
        stop = min(end, start + _LONGEST_REQUEST, new_year)
        yield start, stop
        start = stop
