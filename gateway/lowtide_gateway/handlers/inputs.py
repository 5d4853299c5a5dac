"""The series and covariates behind a request: as sent, or from the store."""

from collections.abc import Callable, Sequence

import sqlalchemy as sa

from lowtide import wire
from lowtide.data.covariates import Covariates
from lowtide.data.series import MAX_STEPS, Series
from lowtide.data.times import DAY
from lowtide.modelling.past import scaled
from lowtide.settings import Settings
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.pipeline.order import no_history, record_key, usable_series
from lowtide_gateway.store import covariates, observations
from lowtide_gateway.store.regions import Regions

_STORED_HISTORY = 850 * DAY  # Two years to fit on, before the oldest fit that a replay may need.


def is_stored(series: common_pb2.Series) -> bool:
    return [field.name for field, _ in series.ListFields()] == ["grid"]


class InputLoader:
    def __init__(self, settings: Settings, regions: Regions) -> None:
        self._settings = settings
        self._regions = regions

    async def load(
        self,
        fanout: Fanout,
        message: pipeline_pb2.ForecastInput,
        options_for: Callable[[str], pipeline_pb2.ForecastOptions],
        issue_times: Sequence[int],
    ) -> tuple[Series, Covariates, str]:
        """With the key for its fits and residuals. Runs sent with a stored grid's id go on top of its stored ones."""
        sent = wire.decode_runs(message.covariates)
        if is_stored(message.series):
            series, held, record = await fanout.read(self._read, (message.series.grid, issue_times[0], issue_times[-1]))
            return series, Covariates([*held.runs, *sent.runs]), record
        factors = options_for(message.series.grid).model_options.emission_factors
        series = usable_series(message.series, factors).trimmed()
        return series, sent, record_key("sent", series)

    async def load_whole(self, fanout: Fanout, message: common_pb2.Series) -> Series:
        if is_stored(message):
            return await fanout.read(self._read_whole, message.grid)
        return usable_series(message, self._settings.factors_of(message.grid))

    def _read(self, connection: sa.Connection, wanted: tuple[str, int, int]) -> tuple[Series, Covariates, str]:
        location, first_issue, last_issue = wanted
        extent = self._regions.require(connection, location)
        end = min(last_issue, extent.stop)
        start = min(first_issue, extent.stop) - scaled(_STORED_HISTORY, extent.step)
        start = max(extent.start, start, end - (MAX_STEPS - 1) * extent.step)
        series = observations.read(connection, extent, start, end).trimmed()
        if not len(series.values):
            raise no_history(last_issue)
        runs = covariates.read(connection, extent.grid, start - 16 * DAY, last_issue)
        return series, runs, record_key(f"stored.{extent.rewrites}", series)

    def _read_whole(self, connection: sa.Connection, location: str) -> Series:
        extent = self._regions.require(connection, location)
        return observations.read(connection, extent, extent.start, extent.stop, mix=False)
