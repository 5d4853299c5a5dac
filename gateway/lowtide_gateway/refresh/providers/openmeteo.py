"""Open-Meteo: the weather forecast at a grid's coordinates. Free for non-commercial use only."""

from lowtide.data.covariates import Run
from lowtide.data.times import DAY, HOUR, parse_time, steps_in
from lowtide.errors import NotReadyError
from lowtide.settings import ProviderSettings
from lowtide_gateway.refresh.providers.base import Place, Provider, as_runs
from lowtide_gateway.refresh.providers.http import Http

# Its name, then ours, its unit, and whether a value describes the hour before its stamp.
_VARIABLES = {
    "wind_speed_10m": ("wind_speed_ms", "m/s", False),
    "temperature_2m": ("temperature_c", "°C", False),
    "dew_point_2m": ("dew_point_c", "°C", False),
    "shortwave_radiation": ("radiation_wm2", "W/m²", True),
    "precipitation": ("precipitation_mm", "mm", True),
}
_FORECAST_DAYS = 7
_MAX_PAST_DAYS = 92


class OpenMeteo(Provider):
    """Gives hourly weather forecasts and no observations. With a key, it calls the commercial service."""

    name = "openmeteo"
    url = "https://api.open-meteo.com/v1"

    def __init__(self, settings: ProviderSettings, *, offline: bool) -> None:
        self._is_customer = settings.key is not None
        self.http = Http(
            self.name, "https://customer-api.open-meteo.com/v1" if settings.key else self.url, settings, offline=offline
        )

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        query = {
            "latitude": place.settings.latitude,
            "longitude": place.settings.longitude,
            "hourly": ",".join(_VARIABLES),
            "wind_speed_unit": "ms",
            "timezone": "GMT",
            "forecast_days": _FORECAST_DAYS,
            "past_days": min(_MAX_PAST_DAYS, steps_in(now - since, DAY)),
            "apikey": self.http.key if self._is_customer else None,
        }
        reply = self.http.json("/forecast", query)
        hourly = reply.get("hourly", {})
        variables = {}
        times = [parse_time(text) - reply.get("utc_offset_seconds", 0) for text in hourly.get("time", [])]
        for theirs, (ours, unit, hour_ending) in _VARIABLES.items():
            if theirs in hourly:
                stated = reply["hourly_units"][theirs]
                if stated != unit:
                    raise NotReadyError(f"{self.name} sent {theirs} in {stated}, not {unit}")
                shift = HOUR if hour_ending else 0
                variables[ours] = {time - shift: value for time, value in zip(times, hourly[theirs], strict=True)}
        return as_runs(variables, since, now)
