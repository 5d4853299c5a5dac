"""What a batched request may ask for, checked before any of its work is done."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from lowtide.data.series import MAX_STEPS
from lowtide.data.times import HOUR, MINUTE, steps_in
from lowtide.errors import TOO_MANY_STEPS, InvalidInputError, OverloadedError, Reason, UnavailableError
from lowtide.serving.database import Database
from lowtide.serving.limits import Quota
from lowtide.serving.metrics import QUEUED_ITEMS
from lowtide.settings import Limits
from lowtide.v1 import common_pb2
from lowtide.v1.pipeline_pb2 import ForecastInput, ImputeInput
from lowtide_gateway.forecasting.inputs import is_stored, useful_history
from lowtide_gateway.forecasting.pipeline.task import longest_horizon
from lowtide_gateway.store import observations
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.regions import Regions

# What an ordinary forecast reads and gives at most: all the useful history, and the longest horizon, by the hour.
_ORDINARY_STEPS_IN = useful_history(HOUR) // HOUR
ORDINARY_STEPS_OUT = longest_horizon(HOUR, None) // HOUR


@dataclass(frozen=True)
class Size:
    """Of one series, sent or stored. One that is going to fail counts as empty."""

    step: int = HOUR
    steps: int = 0

    @property
    def useful_steps(self) -> int:
        """Those that one forecast may read."""
        return min(self.steps, useful_history(self.step) // self.step)

    def steps_ahead(self, horizon: int) -> int:
        """Of one forecast."""
        return steps_in(min(max(0, horizon), longest_horizon(self.step, None)), self.step) if self.steps else 0

    def steps_at(self, step: int) -> int:
        """Of the whole series at a finer step."""
        return min(MAX_STEPS, self.steps * max(1, self.step // max(MINUTE, step)))


def weight_of(steps_read: int, steps_ahead: int = 0) -> int:
    """For how many ordinary series this one takes up memory."""
    return max(1, steps_read // _ORDINARY_STEPS_IN, steps_ahead // ORDINARY_STEPS_OUT)


class RequestLimits:
    def __init__(self, limits: Limits, database: Database, regions: Regions) -> None:
        self._limits = limits
        self._database = database
        self._regions = regions
        self._queued = Quota("the gateway", limits.queued_series, "queued series")
        QUEUED_ITEMS.labels("gateway").set_function(lambda: self._queued.used)

    @asynccontextmanager
    async def admit(self, inputs: Sequence[ForecastInput | ImputeInput]) -> AsyncIterator[list[Size]]:
        """Hold places in the gateway's queue for a request's series, or refuse it. Gives each series' size."""
        if not inputs:
            raise InvalidInputError("the request holds no series")
        if len(inputs) > self._limits.batch_series:
            raise OverloadedError(f"a request holds at most {self._limits.batch_series:,} series, not {len(inputs):,}")
        with self._queued.hold(len(inputs)):
            yield await self._sizes([message.series for message in inputs])

    def check_steps(self, *, read: int = 0, answered: int = 0) -> None:
        """Raise `OverloadedError` if a call would read or answer with too many steps."""
        for count, limit, verb, setting in (
            (read, self._limits.read_steps, "read", "read_steps"),
            (answered, self._limits.answer_steps, "answer with", "answer_steps"),
        ):
            if count > limit:
                raise OverloadedError(
                    f"{TOO_MANY_STEPS}: it would {verb} {count:,}, and limits.{setting} is {limit:,}; split it",
                    reason=Reason.TOO_MANY_STEPS,
                )

    async def _sizes(self, series: Sequence[common_pb2.Series]) -> list[Size]:
        """Only names of stored grids cause a read of the store."""
        sizes = [one.grid if is_stored(one) else _of_sent(one) for one in series]
        stored = {}
        if names := {one for one in sizes if isinstance(one, str)}:
            with suppress(UnavailableError):  # Each of them then fails alone.
                stored = await self._database.read(partial(self._of_stored, names=names))
        return [stored.get(one, Size()) if isinstance(one, str) else one for one in sizes]

    def _of_stored(self, connection: sa.Connection, names: set[str]) -> dict[str, Size]:
        extents: dict[str, Extent] = observations.some(connection, names)
        stored = self._regions.stored_for(connection, names - extents.keys())
        meant = {name: self._regions.resolve(name, stored) for name in names - extents.keys()}
        if meant:
            found = observations.some(connection, set(meant.values()))
            extents |= {name: found[grid] for name, grid in meant.items() if grid in found}
        return {
            name: Size(extent.step, (extent.stop - extent.start) // extent.step) for name, extent in extents.items()
        }


def _of_sent(series: common_pb2.Series) -> Size:
    if series.step.seconds < MINUTE:
        return Size()
    return Size(
        series.step.seconds, len(series.values) or max((len(column.values) for column in series.mix), default=0)
    )
