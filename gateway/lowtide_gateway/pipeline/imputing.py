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
from lowtide.serving.threads import by_size
from lowtide.serving.turns import take_turn
from lowtide.v1 import common_pb2, imputation_pb2
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.pipeline.lineup import Lineup
from lowtide_gateway.pipeline.order import Order

Fills: TypeAlias = Mapping[int, imputation_pb2.FillResult]  # By the origin's start. One without gaps has no entry.

_LEAST_REACH = 56 * DAY  # So that a model gets the same fills alone as in `auto`, and can share its replays.


def starts_to_fill(
    order: Order, model: common_pb2.Model, targets: Sequence[Origin], replays: Sequence[Origin]
) -> set[int]:
    """A model that reads gaps needs no fills. An imputer that was named is still asked, so that its errors show."""
    if model.reads_gaps and order.series.step >= HOUR:
        return {target.start for target in targets} if order.options.imputer else set()
    return {origin.start for origin in (*targets, *replays)}


def gaps_read(order: Order, lineup: Lineup, start: int) -> int:
    """How many gaps lie in the history that the members read for a forecast from `start`."""
    read = visible_steps(order.series, start, _longest_context(order, lineup))
    return int(np.count_nonzero(np.isnan(order.series.values[read])))


def imputer_reach(order: Order, lineup: Lineup) -> int:
    """The seconds of history that the imputer is shown. No member's forecast reads more."""
    return max(order.span(_LEAST_REACH), _longest_context(order, lineup))


async def impute_before(
    fanout: Fanout, order: Order, lineup: Lineup, starts: Collection[int]
) -> tuple[Fills, list[str]]:
    """Fill the gaps that the members will read, anew for each start: a later value must not shape a fill.

    If the service is down, `auto` draws straight lines unless an imputer was named. The note on that is given too.
    """
    if not starts or not len(all_gaps := np.flatnonzero(np.isnan(order.series.values))):
        return {}, []
    reach = imputer_reach(order, lineup)
    read_steps = _longest_context(order, lineup) // order.series.step
    wanted: dict[int, tuple[Series, Ints]] = {}
    for start in starts:
        await take_turn()
        shown = visible_steps(order.series, start, reach)
        first, stop = all_gaps.searchsorted([max(shown.start, shown.stop - read_steps), shown.stop]).tolist()
        if first < stop:
            wanted[start] = order.series.cut(shown.start, shown.stop), all_gaps[first:stop] - shown.start

    async def tasks() -> AsyncIterator[imputation_pb2.FillTask]:
        for known, gaps in wanted.values():
            await take_turn()
            series = wire.encode_series(known, mix=False)
            yield imputation_pb2.FillTask(series=series, model=order.options.imputer, wanted_indices=gaps.tolist())

    notes = []
    try:
        results = await fanout.fill_each(tasks())
    except UnavailableError as outage:
        if order.options.imputer or not lineup.is_auto:
            raise
        notes.append(f"fallback, with straight lines across the gaps: {outage}")
        results = [await by_size(len(known.values), _straight, known, gaps) for known, gaps in wanted.values()]
    return dict(zip(wanted, results, strict=True)), notes


def _straight(known: Series, gaps: Ints) -> imputation_pb2.FillResult:
    return imputation_pb2.FillResult(fills=wire.listed(interpolate(known.values)[gaps]))


def _longest_context(order: Order, lineup: Lineup) -> int:
    return max(order.context(member.model) for member in lineup.members)
