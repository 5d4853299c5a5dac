"""The service behind the EIA's Grid Monitor page. It needs no key, and has no documentation."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from lowtide.data.covariates import Run
from lowtide.data.times import DAY, HOUR, MINUTE, parse_time
from lowtide_gateway.fetching.providers.base import Place, Points, as_runs, spans, stamp
from lowtide_gateway.fetching.providers.eia import Form930, Fuel
from lowtide_gateway.fetching.providers.rate_limiting import RateLimit

_MOST_VALUES = 50_000
_LONGEST_REQUEST = 100 * DAY  # For one authority, which has up to about 20 fuels or borders.
_TIME_FORM = "%m%d%Y %H:00:00"


class EiaMonitor(Form930):
    """Also gives `load_forecast_mw`."""

    name = "eiamonitor"
    url = "https://www.eia.gov/electricity/930-api"
    limits = (RateLimit(burst=30, calls=30, seconds=MINUTE),)  # It states none.
    threads = 4

    def fuels(self, authority: str, start: int, end: int) -> Mapping[Fuel, Points]:
        found = defaultdict[Fuel, dict[int, float | None]](dict)
        query = {"type[0]": "NG", "respondent[0]": authority}
        for about, points in self._series("region_data_by_fuel_type", query, start, end, _LONGEST_REQUEST):
            found[about["FUEL_TYPE_ID"], about.get("FUEL_TYPE_NAME") or ""].update(points)
        return found

    def exports(self, authorities: Sequence[str], to: str | None, start: int, end: int) -> Mapping[str, Points]:
        found = defaultdict[str, dict[int, float | None]](dict)
        query = {"type[0]": "TI"} | {f"from_respondent[{n}]": name for n, name in enumerate(authorities)}
        longest = _LONGEST_REQUEST if len(authorities) == 1 else 33 * DAY
        for about, points in self._series("interchange", query, start, end, longest):
            sender, receiver = about["FROM_RESPONDENT_ID"], about["TO_RESPONDENT_ID"]
            if sender in authorities and to in (None, receiver):
                found[sender if to else receiver].update(points)
        return found

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        query = {"type[0]": "DF", "respondent[0]": self.code(place)}
        demand: dict[int, float | None] = {}
        for _, points in self._series("region_data", query, since, now + 3 * DAY, _LONGEST_REQUEST):
            demand |= {hour_end - HOUR: value for hour_end, value in points.items()}
        return as_runs({"load_forecast_mw": demand}, since, now)

    def _series(
        self, route: str, query: Mapping[str, str], start: int, end: int, longest: int
    ) -> Iterator[tuple[Mapping[str, Any], Points]]:
        """Each series of a route from `start` to `end` inclusive, in parts: what describes it, and its points."""
        instant = cache(_instant)  # All series have the same stamps.
        for first, stop in spans(start, end + HOUR, longest):
            period = {"start": stamp(first, _TIME_FORM), "end": stamp(stop - HOUR, _TIME_FORM), "timezone": "UTC"}
            params = {**query, **period, "frequency": "hourly", "limit": _MOST_VALUES, "offset": 0}
            for part in self.http.json(f"/{route}/series_data", params):
                if part.get("recordCount", 0) < part.get("totalCount", 0):
                    raise ValueError(f"it holds {part['recordCount']:,} of {part['totalCount']:,} values")
                for series in part["data"]:
                    values = series["VALUES"]
                    yield series, dict(zip(map(instant, values["DATES"]), values["DATA"], strict=True))


def _instant(text: str) -> int:
    """Of a time such as `10/17/2026 01:00:00`."""
    return parse_time(f"{text[6:10]}-{text[:2]}-{text[3:5]}T{text[11:]}")
