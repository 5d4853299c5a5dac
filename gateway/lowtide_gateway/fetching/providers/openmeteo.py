"""Open-Meteo: weather forecasts, present and past. Free for non-commercial use only."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lowtide.data.covariates import Run
from lowtide.data.times import DAY, HOUR, MINUTE, parse_time, steps_in
from lowtide.errors import NotReadyError
from lowtide.settings import ProviderSettings
from lowtide_gateway.fetching.providers.base import Place, Points, Provider, as_runs, stamp
from lowtide_gateway.fetching.providers.http import Http
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, RateLimit, RateLimiter

_FORECAST_DAYS = 7
_MAX_PAST_DAYS = 92
# In each, the burst and the calls together are the free quota: 600 a minute, 5,000 an hour and 10,000 a day.
_FREE_LIMITS = (RateLimit(450, 150, MINUTE), RateLimit(2500, 2500, HOUR), RateLimit(3000, 7000, DAY))

Coordinates = tuple[float, float]  # Latitude and longitude.


@dataclass(frozen=True)
class Variable:
    """One of Open-Meteo's hourly variables. A value is stamped `stamp_offset` seconds after the hour it describes."""

    name: str
    unit: str
    stamp_offset: int = 0


TEMPERATURE = Variable("temperature_2m", "°C")
DEW_POINT = Variable("dew_point_2m", "°C")
RADIATION = Variable("shortwave_radiation", "W/m²", HOUR)
_AT_COORDINATES = {
    "wind_speed_ms": Variable("wind_speed_10m", "m/s"),
    "temperature_c": TEMPERATURE,
    "dew_point_c": DEW_POINT,
    "radiation_wm2": RADIATION,
    "precipitation_mm": Variable("precipitation", "mm", HOUR),
}


@dataclass(frozen=True)
class PlaceWeather:
    """The reply for one place. `stamps` are Unix times, and `hourly` and `units` are by Open-Meteo's names."""

    stamps: Sequence[int]
    hourly: dict[str, Any]
    units: dict[str, str]

    def of(self, variable: Variable) -> Points:
        """Its values by the hour that they describe; none if it is absent. Raises NotReadyError for another unit."""
        values = self.hourly.get(variable.name, [])
        if all(value is None for value in values):  # What a model lacks comes as nulls, in the unit "undefined".
            return {}
        stated = self.units[variable.name]
        if stated != variable.unit:
            raise NotReadyError(f"{OpenMeteo.name} sent {variable.name} in {stated}, not {variable.unit}")
        return {time - variable.stamp_offset: value for time, value in zip(self.stamps, values, strict=True)}


class OpenMeteo(Provider):
    """Gives hourly weather forecasts and no observations. With a key, it calls the commercial service."""

    name = "openmeteo"
    credit = "Weather data by Open-Meteo.com (CC BY 4.0; without a key, for non-commercial use only)"
    url = "https://api.open-meteo.com/v1"
    threads = 4  # It allows five requests in flight.

    def __init__(self, settings: ProviderSettings, bucket_store: BucketStore, *, offline: bool) -> None:
        self._is_customer = settings.key is not None
        prefix = "customer-" if self._is_customer else ""
        limiter = RateLimiter(self.name, () if self._is_customer else _FREE_LIMITS, bucket_store)
        url = f"https://{prefix}api.open-meteo.com/v1"
        self.http = Http(self.name, url, self.timeout, settings, limiter, offline=offline)
        # Whoever has replaced the service does not expect the public one to be called for past forecasts.
        self._past_url = settings.past_url or settings.url or f"https://{prefix}previous-runs-api.open-meteo.com/v1"

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        if place.settings.latitude is None or place.settings.longitude is None:
            return []
        coordinates = (place.settings.latitude, place.settings.longitude)
        [weather] = self.present([coordinates], list(_AT_COORDINATES.values()), now - since)
        return as_runs({name: weather.of(variable) for name, variable in _AT_COORDINATES.items()}, since, now)

    def present(
        self, places: Sequence[Coordinates], variables: Sequence[Variable], back: int, model: str | None = None
    ) -> list[PlaceWeather]:
        """The latest forecast for each place, from `back` seconds ago on. With no `model`, Open-Meteo chooses."""
        past_days = min(_MAX_PAST_DAYS, steps_in(back, DAY))
        query = {"models": model, "forecast_days": _FORECAST_DAYS, "past_days": past_days}
        return self._ask(None, places, variables, past_days + _FORECAST_DAYS, query)

    def past(
        self, places: Sequence[Coordinates], variables: Sequence[Variable], first: int, last: int, model: str
    ) -> list[PlaceWeather]:
        """The archive of earlier forecasts for each place, over the UTC dates of the times `first` to `last`."""
        query = {"models": model, "start_date": stamp(first, "%Y-%m-%d"), "end_date": stamp(last, "%Y-%m-%d")}
        return self._ask(self._past_url, places, variables, last // DAY - first // DAY + 1, query)

    def _ask(
        self,
        url: str | None,
        places: Sequence[Coordinates],
        variables: Sequence[Variable],
        days: int,
        particulars: dict[str, Any],
    ) -> list[PlaceWeather]:
        query = {
            "latitude": ",".join(str(latitude) for latitude, _ in places),
            "longitude": ",".join(str(longitude) for _, longitude in places),
            "hourly": ",".join(variable.name for variable in variables),
            "wind_speed_unit": "ms",
            "timezone": "GMT",
            "apikey": self.key() if self._is_customer else None,
        }
        cost = len(places) * max(1, len(variables) / 10 * max(1, days / 14))  # As Open-Meteo counts calls.
        reply = self.http.json("/forecast", query | particulars, url=url, cost=cost)
        if not reply:
            return [_read({}) for _ in places]
        parts = reply if isinstance(reply, list) else [reply]  # One place comes without a list around it.
        if len(parts) != len(places):
            raise NotReadyError(f"{self.name} answered for {len(parts)} places, not {len(places)}")
        return [_read(part) for part in parts]


def _read(reply: dict[str, Any]) -> PlaceWeather:
    hourly = reply.get("hourly", {})
    stamps = [parse_time(text) - reply.get("utc_offset_seconds", 0) for text in hourly.get("time", [])]
    return PlaceWeather(stamps, hourly, reply.get("hourly_units", {}))
