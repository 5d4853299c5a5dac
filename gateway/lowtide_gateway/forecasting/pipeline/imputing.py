"""Step 4: filling the gaps before each origin."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.data.arrays import interpolate
from lowtide.data.series import Ints, Series
from lowtide.data.times import DAY, HOUR
from lowtide.errors import UnavailableError
from lowtide.modelling.past import Origin, visible_steps
from lowtide.serving.turns import take_turn
from lowtide.serving.workers import by_size
from lowtide.v1 import common_pb2, imputation_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.pipeline.model_selection import ModelSelection
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

Fills: TypeAlias = Mapping[int, imputation_pb2.FillResult]  # By the origin's start. One without gaps has no entry.

_LEAST_REACH = 56 * DAY  # So that a model gets the same fills alone as in `auto`, and can share its hindcasts.


def starts_to_fill(
    task: ForecastTask, model: common_pb2.Model, targets: Sequence[Origin], hindcasts: Sequence[Origin]
) -> set[int]:
    """A model that reads gaps needs no fills. An imputer that was named is still asked, so that its errors show."""
    if model.reads_gaps and task.series.step >= HOUR:
        return {target.start for target in targets} if task.options.imputer else set()
    return {origin.start for origin in (*targets, *hindcasts)}


def gaps_read(task: ForecastTask, selection: ModelSelection, start: int) -> int:
    """How many gaps lie in the history that the members read for a forecast from `start`."""
    read = visible_steps(task.series, start, _longest_context(task, selection))
    return int(np.count_nonzero(np.isnan(task.series.values[read])))


def imputer_reach(task: ForecastTask, selection: ModelSelection) -> int:
    """The seconds of history that the imputer is shown. No member's forecast reads more."""
    return max(task.span(_LEAST_REACH), _longest_context(task, selection))


async def impute_before(
    client: BatchingClient, task: ForecastTask, selection: ModelSelection, starts: Collection[int]
) -> tuple[Fills, list[str]]:
    """Fill the gaps that the members will read, anew for each start: a later value must not shape a fill.

    If the service is down, `auto` draws straight lines unless an imputer was named. The note on that is given too.
    """
    if not starts or not len(all_gaps := np.flatnonzero(np.isnan(task.series.values))):
        return {}, []
    reach = imputer_reach(task, selection)
    read_steps = _longest_context(task, selection) // task.series.step
    wanted: dict[int, tuple[Series, Ints]] = {}
    for start in starts:
        await take_turn()
        shown = visible_steps(task.series, start, reach)
        first, stop = all_gaps.searchsorted([max(shown.start, shown.stop - read_steps), shown.stop]).tolist()
        if first < stop:
            wanted[start] = task.series.cut(shown.start, shown.stop), all_gaps[first:stop] - shown.start

    async def tasks() -> AsyncIterator[imputation_pb2.FillTask]:
        for known, gaps in wanted.values():
            await take_turn()
            series = wire.encode_series(known, mix=False)
            yield imputation_pb2.FillTask(series=series, model=task.options.imputer, wanted_indices=gaps.tolist())

    notes = []
    try:
        results = await client.fill_each(tasks())
    except UnavailableError as outage:
        if task.options.imputer or not selection.is_auto:
            raise
        notes.append(f"fallback, with straight lines across the gaps: {outage}")
        results = [await by_size(len(known.values), _straight, known, gaps) for known, gaps in wanted.values()]
    return dict(zip(wanted, results, strict=True)), notes


def _straight(known: Series, gaps: Ints) -> imputation_pb2.FillResult:
    return imputation_pb2.FillResult(fills=wire.listed(interpolate(known.values)[gaps]))


def _longest_context(task: ForecastTask, selection: ModelSelection) -> int:
    return max(task.context(member.model) for member in selection.members)
