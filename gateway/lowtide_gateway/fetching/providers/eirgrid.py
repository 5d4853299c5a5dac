"""EirGrid's Smart Grid Dashboard: Ireland and Northern Ireland, by quarter hour, direct emissions. Needs no key."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from lowtide.data.series import Basis, Series
from lowtide.data.times import MINUTE
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import Place, Provider, as_series, on_axis, whole_steps
from lowtide_gateway.fetching.providers.rate_limiting import RateLimit

_STEP = 15 * MINUTE
_MOST_DAYS = 30  # Somewhere beyond 31, a reply is empty instead of an error.
_CLOCK = "Europe/Dublin"
_REGIONS = {"IE": "ROI", "GB-NIR": "NI"}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")  # %b follows the locale.


class EirGrid(Provider):
    """Gives the CO2 intensity of generation. Raises InvalidInputError for an unknown region or for lifecycle."""

    name = "eirgrid"
    url = "https://www.smartgriddashboard.com"
    credit = "Supported by EirGrid Group Data"
    accountings = ("generation",)
    limits = (RateLimit(burst=4, calls=30, seconds=MINUTE),)  # It states none, but may throttle heavy users.
    threads = 1

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        if place.settings.scope == "lifecycle":
            raise InvalidInputError(
                'eirgrid measures only direct emissions; for lifecycle, set provider = "entsoe" and weather = true'
            )
        region = place.settings.zone or _REGIONS.get(place.grid, place.grid)
        if region not in _REGIONS.values():
            raise InvalidInputError(f"eirgrid has no zone {region!r}; it has ROI and NI")
        start, end = whole_steps(start, end, _STEP)
        points: dict[int, float | None] = {}
        for first, last in _requests(start, end):
            for row in self._rows(region, first, last):
                is_wanted = (row["FieldName"], row["Region"]) == ("CO2_INTENSITY", region)
                if is_wanted and (instant := _instant(row["EffectiveTime"])) is not None:
                    points[instant] = row.get("Value")
        return as_series(
            place, Basis("direct", accounting="generation"), start, _STEP, on_axis(points, start, end, _STEP)
        )

    def _rows(self, region: str, first: date, last: date) -> list[dict[str, Any]]:
        query = {
            "region": region,
            "chartType": "co2",
            "areas": "co2intensity",
            "dateRange": "day",  # The only kind of range that keeps to both dates.
            "dateFrom": _spelt(first),
            "dateTo": _spelt(last),
        }
        return self.http.json("/api/chart/", query).get("Rows") or []


def _requests(start: int, end: int) -> Iterator[tuple[date, date]]:
    """The first and last Irish date of each request, which together cover [start, end)."""
    first, last = (datetime.fromtimestamp(instant, ZoneInfo(_CLOCK)).date() for instant in (start, end - 1))
    while start < end and first <= last:
        yield first, min(last, first + timedelta(_MOST_DAYS - 1))
        first += timedelta(_MOST_DAYS)


def _spelt(day: date) -> str:
    return f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year}"


def _instant(text: str) -> int | None:
    """The Unix time of an Irish one such as `29-Sep-2026 00:15:00`, or None if the clocks change in its hour.

    Autumn's repeated hour is listed once, and nothing says which of the two it is.
    """
    day, month, rest = text.split("-")
    numeric = f"{day} {_MONTHS.index(month) + 1} {rest}"
    local = datetime.strptime(numeric, "%d %m %Y %H:%M:%S").replace(tzinfo=ZoneInfo(_CLOCK))
    earlier, later = (local.replace(fold=fold).timestamp() for fold in (0, 1))
    return int(earlier) if earlier == later else None
