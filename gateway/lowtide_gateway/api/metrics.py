"""Prometheus gauges for each grid, read from the store at every scrape so that all replicas agree."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sqlalchemy as sa
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from lowtide import wire
from lowtide.data import times
from lowtide.data.times import HOUR
from lowtide.errors import UnavailableError
from lowtide.serving.database import Database
from lowtide.settings import Settings
from lowtide.v1.grids_pb2 import Grid
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting import values_at
from lowtide_gateway.grids.stored_data import describe_grids
from lowtide_gateway.scheduling import curve_of, hour_rank
from lowtide_gateway.store import forecasts

_GAUGES = {
    "data_age_seconds": "Time since the last observed step ended",
    "forecast_age_seconds": "Time since the current forecast was issued",
    "mape_percent": "Mean absolute percentage error of the last week's forecasts",
    "coverage_percent": "Share of true values inside the last week's intervals",
    "gap_steps": "Steps without a value between the first observation and the last",
    "suspect_steps": "Values of the last 28 days of data that cannot be true",
    "refresh_failed": "1 if anything went wrong in the last refresh",
    "intensity": "The present intensity in gCO2eq/kWh: observed if it is known, else forecast",
    "forecast_intensity": "The forecast intensity in gCO2eq/kWh, this far ahead",
    "hour_rank": "The present hour's place among the 24 that begin with it, from 1 for the cleanest",
}
_LEAD_HOURS = (1, 3, 6, 12, 24)


class GridMetrics(Collector):
    """The collector of the `lowtide_grid_*` gauges and `lowtide_store_up`."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def describe(self) -> list[GaugeMetricFamily]:
        """Nothing. Without this method, registering the collector would collect, and so wait for the database."""
        return []

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Read the gauges from the store. If it is down, `lowtide_store_up` is 0 and the others have no samples."""
        try:
            grids, current = self._database.run(self._read, writing=False)
            is_up = 1
        except UnavailableError:
            grids, current = [], {}
            is_up = 0
        yield GaugeMetricFamily("lowtide_store_up", "1 if the gateway's database answers", is_up)
        gauges = {name: GaugeMetricFamily(f"lowtide_grid_{name}", text) for name, text in _GAUGES.items()}
        for grid in grids:
            for name, value in _health(grid).items():
                gauges[name].add_sample(gauges[name].name, {"grid": grid.id}, float(value))
            for name, labels, value in self._intensities(grid, current.get(grid.id)):
                if not math.isnan(value):
                    gauges[name].add_sample(gauges[name].name, {"grid": grid.id, **labels}, value)
        yield from gauges.values()

    def _read(self, connection: sa.Connection) -> tuple[Sequence[Grid], Mapping[str, Forecast]]:
        current = forecasts.current(connection)
        return describe_grids(connection, current, self._settings), current

    def _intensities(self, grid: Grid, forecast: Forecast | None) -> Iterator[tuple[str, dict[str, str], float]]:
        """Gauges' names, labels and values. Things are scaled by these, so a stale grid has none."""
        now = int(times.now())
        if self._settings.refresh.is_stale(now - grid.trusted_end_time.seconds, grid.step.seconds):
            return
        basis = str(wire.decode_basis(grid.basis))
        if grid.HasField("intensity_now"):
            yield "intensity", {"basis": basis}, grid.intensity_now
        if forecast:
            ahead = values_at(forecast, now + HOUR * np.array(_LEAD_HOURS))
            for hours, value in zip(_LEAD_HOURS, ahead.tolist(), strict=True):
                yield "forecast_intensity", {"basis": basis, "lead": f"{hours}h"}, value
            yield "hour_rank", {}, hour_rank(curve_of(forecast), now)


def _health(grid: Grid) -> dict[str, float]:
    """The gauges on the grid's data and its refreshes, by name."""
    values: dict[str, float] = {"refresh_failed": bool(grid.refresh_error)}
    if grid.HasField("data_age"):
        values["data_age_seconds"] = grid.data_age.seconds
        steps = (grid.end_time.seconds - grid.start_time.seconds) // grid.step.seconds
        values["gap_steps"] = steps - grid.observed_count
        values["suspect_steps"] = grid.suspect_count
    if grid.HasField("forecast_issue_time"):
        values["forecast_age_seconds"] = times.now() - grid.forecast_issue_time.seconds
    return values | {field.name: value for field, value in grid.recent_accuracy.ListFields() if field.name in _GAUGES}
