"""What the plain GET routes know of a grid: its last day, and its current forecast."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lowtide.data import times
from lowtide.data.series import Basis
from lowtide.data.times import DAY, HOUR
from lowtide.errors import NotFoundError, Reason
from lowtide.settings import Settings
from lowtide.v1.grids_pb2 import GetForecastRequest
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web.fields import FieldError
from lowtide_gateway.api.web.locations import Locations
from lowtide_gateway.scheduling import Curve, curve_of, true_curve

_NOTHING = Curve(0, HOUR, np.empty(0, np.float32))
_STALE_HEADER = "Lowtide-Stale"


@dataclass(frozen=True)
class Present:
    grid: str
    basis: Basis
    now: int
    data_end: int  # Of its last trusted observation.
    is_stale: bool
    observed: Curve  # The day before `data_end`.
    forecast: Curve  # Empty if there is none.
    issued: int

    @property
    def headers(self) -> dict[str, str]:
        """For the answers whose body has no place to say that the grid is stale."""
        return {_STALE_HEADER: "true"} if self.is_stale else {}

    def forecast_ahead(self) -> Curve:
        """The forecast from the step that holds the present. Raises NotFoundError if none reaches that."""
        forecast = self.forecast
        if forecast.end <= self.now:
            raise NotFoundError(f"{self.grid} has no forecast for the present", reason=Reason.FORECAST_NOT_FOUND)
        first = max(0, (self.now - forecast.start) // forecast.step)
        return Curve(forecast.start + first * forecast.step, forecast.step, forecast.values[first:])


class PresentReader:
    """It reads the store, and forecasts nothing."""

    def __init__(self, gateway: GatewayRpcs, locations: Locations, settings: Settings) -> None:
        self._gateway = gateway
        self._locations = locations
        self._settings = settings

    async def read(self, name: str) -> Present:
        """Raises NotFoundError unless the name stands for a grid that has data."""
        try:
            [location] = await self._locations.find([name])
        except FieldError:
            raise NotFoundError(f"no grid {name[:200]!r} is stored", reason=Reason.GRID_NOT_FOUND) from None
        extent = location.extent
        series = await self._locations.history(location, location.data_end - DAY - HOUR, location.data_end)
        if not (extent and series):
            raise NotFoundError(f"{location.grid} has no data yet", reason=Reason.GRID_NOT_FOUND)
        forecast, issued = _NOTHING, 0
        with suppress(NotFoundError):
            stored = (await self._gateway.GetForecast(GetForecastRequest(grid=location.grid))).forecast
            forecast, issued = curve_of(stored), stored.issue_time.seconds
        now = int(times.now())
        is_stale = self._settings.refresh.is_stale(now - location.data_end, extent.step)
        observed = true_curve(series)
        return Present(location.grid, extent.basis, now, location.data_end, is_stale, observed, forecast, issued)
