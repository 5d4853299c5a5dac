"""Many stored forecasts in one answer: every grid's coming hours, and one grid's past."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import UNIT, Floats
from lowtide.data.times import HOUR
from lowtide.data.zones import zone_with_id
from lowtide.errors import TOO_MANY_STEPS, InvalidInputError, OverloadedError, Reason
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.serving.database import Database
from lowtide.settings import Settings
from lowtide.v1 import outlooks_pb2 as pb
from lowtide.v1.grids_pb2 import Grid
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting import accuracy_of, end_of
from lowtide_gateway.grids.stored_data import describe_grids, range_of
from lowtide_gateway.store import blocks, forecasts
from lowtide_gateway.store.regions import Regions

_DEFAULT_HORIZON = 48 * HOUR
_DEFAULT_COUNT = 10
_MOST_COUNT = 100


class OutlookHandler:
    """`outlooks.proto` says what each method takes and gives."""

    def __init__(self, settings: Settings, database: Database, regions: Regions) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions

    async def coming(self, request: pb.ListOutlooksRequest) -> pb.ListOutlooksResponse:
        horizon = request.horizon.seconds if request.HasField("horizon") else _DEFAULT_HORIZON
        if not 0 < horizon <= MAX_HORIZON:
            raise InvalidInputError(f"the horizon must be positive and at most {MAX_HORIZON // HOUR} h")
        hours = -(-horizon // HOUR)

        def read(connection: sa.Connection) -> pb.ListOutlooksResponse:
            now = int(times.now())
            start = now - now % HOUR
            current = forecasts.current(connection)
            self._check_size(len(current) * hours, "a shorter horizon")
            grids = describe_grids(connection, current, self._settings)
            regions = self._regions_by_grid({grid.id for grid in grids})
            response = pb.ListOutlooksResponse(
                start_time=wire.timestamp(start), read_time=wire.timestamp(now), unit=UNIT
            )
            for grid in grids:
                outlook = self._described(grid, regions[grid.id], now)
                if forecast := current.get(grid.id):
                    wire.extend(outlook, "values", hourly_means(forecast, start, hours))
                response.outlooks.append(outlook)
            return response

        return await self._database.read(read, bulk=True)

    async def past(self, request: pb.ListForecastsRequest) -> pb.ListForecastsResponse:
        start, end = range_of(request)
        if not 0 <= request.max_count <= _MOST_COUNT:
            raise InvalidInputError(f"max_count must be between 1 and {_MOST_COUNT}")

        def read(connection: sa.Connection) -> pb.ListForecastsResponse:
            extent = self._regions.require(connection, request.grid)
            most = request.max_count or _DEFAULT_COUNT
            issued = forecasts.scheduled_between(connection, extent.grid, start, end - 1, most)
            self._check_size(sum(len(forecast.values) for forecast in issued), "fewer forecasts")
            response = pb.ListForecastsResponse()
            for forecast in issued:
                observed = blocks.read_series(
                    connection, extent, forecast.start_time.seconds, end_of(forecast), mix=False
                )
                response.forecasts.add(forecast=forecast, accuracy=accuracy_of([forecast], observed))
            return response

        return await self._database.read(read, bulk=True)

    def _described(self, grid: Grid, regions: list[str], now: int) -> pb.Outlook:
        outlook = pb.Outlook(grid=grid, regions=regions)
        if zone := zone_with_id(grid.id):
            outlook.names.extend(zone.names)
            outlook.time_zone = zone.timezone
        if grid.observed_count:
            trusted_end = grid.trusted_end_time.seconds
            outlook.stale = self._settings.refresh.is_stale(now - trusted_end, grid.step.seconds)
            outlook.suspect = trusted_end < grid.end_time.seconds
        return outlook

    def _regions_by_grid(self, stored: Collection[str]) -> defaultdict[str, list[str]]:
        found = defaultdict(list)
        for region in sorted(self._regions.grids):
            found[self._regions.resolve(region, stored)].append(region)
        return found

    def _check_size(self, steps: int, cure: str) -> None:
        most = self._settings.limits.answer_steps
        if steps > most:
            raise OverloadedError(
                f"{TOO_MANY_STEPS}: the answer would hold {steps:,}, and limits.answer_steps is {most:,}; "
                f"ask for {cure}",
                reason=Reason.TOO_MANY_STEPS,
            )


def hourly_means(forecast: Forecast, start: int, hours: int) -> Floats:
    """Each step is weighted by its overlap, as steps may be finer, coarser or off the hour. NaN where there is none."""
    step = forecast.step.seconds
    totals = np.concatenate([[0], np.cumsum(wire.floats(forecast.values), dtype=np.float64)]) * step
    edges = np.clip(start - forecast.start_time.seconds + HOUR * np.arange(hours + 1), 0, step * len(forecast.values))
    sums, covered = np.diff(np.interp(edges, step * np.arange(len(totals)), totals)), np.diff(edges)
    means: Floats = np.divide(sums, covered, out=np.full(hours, np.nan), where=covered > 0).astype(np.float32)
    return means
