"""Step 4: filling the gaps before each origin."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.data.arrays import interpolate
from lowtide.data.times import DAY, HOUR
from lowtide.errors import LowtideError, UnavailableError
from lowtide.modelling.past import Origin, visible_steps
from lowtide.serving.tasks import gather_or_cancel
from lowtide.v1 import common_pb2, imputation_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.fallbacks import fallback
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
) -> tuple[Fills, list[LowtideError]]:
    """Fill the gaps that the members will read, anew for each start: a later value must not shape a fill.

    If the service is down, `auto` draws straight lines unless an imputer was named. That fallback is given too.
    """
    if not starts or not np.isnan(task.series.values).any():
        return {}, []
    messages = await client.compute(_fill_tasks, task, selection, starts)
    fallbacks = []
    try:
        results = await gather_or_cancel(*map(client.fill, messages.values()))
    except UnavailableError as outage:
        if task.options.imputer or not selection.is_auto:
            raise
        fallbacks.append(fallback("with straight lines across the gaps", outage))
        results = await client.compute(_straight_lines, messages.values())
    return dict(zip(messages, results, strict=True)), fallbacks


def _fill_tasks(
    task: ForecastTask, selection: ModelSelection, starts: Collection[int]
) -> dict[int, imputation_pb2.FillTask]:
    """For each start that has a gap in the history that the members read."""
    all_gaps = np.flatnonzero(np.isnan(task.series.values))
    reach = imputer_reach(task, selection)
    read_steps = _longest_context(task, selection) // task.series.step
    messages = {}
    for start in starts:
        shown = visible_steps(task.series, start, reach)
        first, stop = all_gaps.searchsorted([max(shown.start, shown.stop - read_steps), shown.stop]).tolist()
        if first < stop:
            messages[start] = imputation_pb2.FillTask(
                series=wire.encode_series(task.series.cut(shown.start, shown.stop), mix=False),
                model=task.options.imputer,
                wanted_indices=(all_gaps[first:stop] - shown.start).tolist(),
            )
    return messages


def _straight_lines(messages: Iterable[imputation_pb2.FillTask]) -> list[imputation_pb2.FillResult]:
    lines = [interpolate(wire.floats(message.series.values))[message.wanted_indices[:]] for message in messages]
    return [imputation_pb2.FillResult(fills=wire.listed(fills)) for fills in lines]


def _longest_context(task: ForecastTask, selection: ModelSelection) -> int:
    return max(task.context(member.model) for member in selection.members)
