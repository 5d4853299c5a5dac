"""Step 4: filling the gaps before each origin."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.data.times import DAY
from lowtide.modelling.past import visible
from lowtide.v1 import imputation_pb2
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.pipeline.lineup import Lineup
from lowtide_gateway.pipeline.order import Order

Fills: TypeAlias = Mapping[int, imputation_pb2.FillResult]  # By the origin's start. One without gaps has no entry.

_LEAST_REACH = 56 * DAY  # So that a model gets the same fills alone as in `auto`, and can share its replays.


def imputer_reach(order: Order, lineup: Lineup) -> int:
    """The seconds of history that the imputer is shown. No member's forecast reads more."""
    return max(order.span(_LEAST_REACH), _longest_context(order, lineup))


async def impute_before(fanout: Fanout, order: Order, lineup: Lineup, starts: Iterable[int]) -> Fills:
    """Fill the gaps that the members will read, anew for each start: a later value must not shape a fill."""
    reach = imputer_reach(order, lineup)
    read_steps = _longest_context(order, lineup) // order.series.step
    tasks = {}
    for start in starts:
        known = visible(order.series, start, reach)
        gaps = np.flatnonzero(np.isnan(known.values))
        gaps = gaps[gaps >= len(known.values) - read_steps]
        if len(gaps):
            tasks[start] = imputation_pb2.FillTask(
                series=wire.encode_series(known, mix=False), model=order.options.imputer, wanted_indices=gaps.tolist()
            )
    results = await together(*map(fanout.fill, tasks.values()))
    return dict(zip(tasks, results, strict=True))


def _longest_context(order: Order, lineup: Lineup) -> int:
    return max(order.context(member.model) for member in lineup.members)
