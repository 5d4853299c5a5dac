"""The series and covariates behind a request: as sent, or from the store."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sqlalchemy as sa

from lowtide import wire
from lowtide.data.mix import SOURCES, usable
from lowtide.data.series import MAX_STEPS, Series
from lowtide.data.times import DAY
from lowtide.modelling.past import scaled
from lowtide.settings import Settings
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.default_models import OptionsByGrid
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs
from lowtide_gateway.forecasting.pipeline.origins import no_history
from lowtide_gateway.store import blocks, covariates
from lowtide_gateway.store.extents import latest_start
from lowtide_gateway.store.regions import Regions

_USEFUL_HISTORY = 850 * DAY  # Two years to fit on, before the oldest fit that a hindcast may need.
_NOTED_AFTER_END = 8 * DAY
LONGEST_RUN = 16 * DAY  # Runs that were issued this long before a history may still reach into it.


@dataclass(frozen=True)
class GridData:
    series: Series
    runs: Runs
    notes: tuple[str, ...] = ()  # What the store says of its newest values.


def is_stored(series: common_pb2.Series) -> bool:
    """Whether the message names a stored grid, by holding nothing but an id."""
    return [field.name for field, _ in series.ListFields()] == ["grid"]


def useful_history(step: int) -> int:
    """In seconds: anything older has no bearing on a forecast."""
    return scaled(_USEFUL_HISTORY, step)


def usable_series(message: common_pb2.Series, factors: Mapping[str, float]) -> Series:
    """Decoded and checked, with the intensity computed from the mix if it was not given."""
    series = wire.decode_series(message)
    if series.mix:  # In the store's order, as a fit depends on the order of its inputs.
        series = replace(series, mix={source: series.mix[source] for source in SOURCES if source in series.mix})
    return usable(series, factors)


def sent_data(message: pipeline_pb2.ForecastInput, options_for: OptionsByGrid) -> GridData:
    """The data in the message, with any gaps at the ends of its series."""
    runs = _checked_runs(message)
    factors = options_for(message.series.grid).model_options.emission_factors
    return GridData(usable_series(message.series, factors), runs)


def _checked_runs(message: pipeline_pb2.ForecastInput) -> Runs:
    if message.covariates:
        wire.decode_runs(message.covariates)
    return Runs(message.covariates)


class InputLoader:
    def __init__(self, settings: Settings, regions: Regions) -> None:
        self._settings = settings
        self._regions = regions

    async def stored(
        self,
        client: BatchingClient,
        message: pipeline_pb2.ForecastInput,
        first_issue: int,
        last_issue: int,
        truth_until: int = 0,
    ) -> GridData:
        """What forecasts of a stored grid need for these issue times. The message's runs go on top of its own.

        To score them, the series can go on to `truth_until`.
        """
        sent = await client.compute(_checked_runs, message) if message.covariates else None
        held = await client.read(self._read, (message.series.grid, first_issue, last_issue, truth_until))
        return replace(held, runs=Runs([*held.runs.messages, *sent.messages])) if sent else held

    async def whole_series(self, client: BatchingClient, message: common_pb2.Series) -> Series:
        """The series in the message, or all of the stored grid that it names."""
        if is_stored(message):
            return await client.read(self._read_whole, message.grid)
        return await client.compute(usable_series, message, self._settings.factors_of(message.grid))

    def _read(self, connection: sa.Connection, wanted: tuple[str, int, int, int]) -> GridData:
        location, first_issue, last_issue, truth_until = wanted
        extent = self._regions.require(connection, location)
        # Generation may go on past the last intensity, and tell which source it lacks.
        end = min(last_issue, max(extent.stop, min(extent.stop + _NOTED_AFTER_END, latest_start() - extent.step)))
        end = max(end, min(truth_until, extent.stop))
        start = min(first_issue, extent.stop) - useful_history(extent.step)
        start = max(extent.start, start, end - (MAX_STEPS - 1) * extent.step)
        series = blocks.read_series(connection, extent, start, end)
        observed = series.trimmed()
        if not len(observed.values):
            raise no_history(last_issue, extent.step)
        series = series.between(observed.start, series.end) if series.mix else observed
        runs = Runs(covariates.read(connection, extent.grid, start - LONGEST_RUN, last_issue))
        wire.check_variable_count(len(runs.names))
        return GridData(series, runs, extent.notes if last_issue >= extent.stop else ())

    def _read_whole(self, connection: sa.Connection, location: str) -> Series:
        extent = self._regions.require(connection, location)
        return blocks.read_series(connection, extent, extent.start, extent.stop)
