"""The steps from an order to its forecasts. A forecast, a backtest and a refresh all take them."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lowtide.data.times import steps_in
from lowtide.errors import NotFoundError
from lowtide.modelling.past import Origin
from lowtide.serving.background import Background
from lowtide.serving.calls import keeping_time_back
from lowtide.serving.database import Database
from lowtide.serving.turns import take_turn
from lowtide.v1.pipeline_pb2 import ForecastResult
from lowtide_gateway.backends.catalog import Catalog
from lowtide_gateway.backends.channels import Backends
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.pipeline.blending import Contribution, blend
from lowtide_gateway.pipeline.fingerprints import Fingerprints
from lowtide_gateway.pipeline.fitting import BackgroundFitter, Fits
from lowtide_gateway.pipeline.imputing import impute_before, starts_to_fill
from lowtide_gateway.pipeline.lineup import Lineup, line_up
from lowtide_gateway.pipeline.order import Order
from lowtide_gateway.pipeline.origins import no_history, origin_for
from lowtide_gateway.pipeline.predicting import predict
from lowtide_gateway.pipeline.presenting import failure, present
from lowtide_gateway.pipeline.replays import add_new_replays, assign, least_replay_steps
from lowtide_gateway.pipeline.screening import screened

_TIME_KEPT_FOR_BLENDING = 0.2  # Of the time left, so that `auto` can still answer without a member that hangs.
# Of one round. A target has its horizon, and the history that the imputer is shown.
_MOST_TARGETS = 1024
_MOST_STEPS = 8_000_000
_FILLED_DAYS = 56


class Pipeline:
    def __init__(self, backends: Backends, catalog: Catalog, database: Database, background: Background) -> None:
        self._backends = backends
        self._catalog = catalog
        self._database = database
        self._fitter = BackgroundFitter(backends, database, background)

    def fanout(self) -> Fanout:
        """New lines to the services and the store. Orders that run at once on one fanout share their calls."""
        return Fanout(self._backends, self._database)

    async def forecast(self, fanout: Fanout, order: Order) -> list[ForecastResult]:
        """One result per issue time of the order. Raises only what is wrong with all of them."""
        return [result async for results in self.forecast_in_rounds(fanout, order) for result in results]

    async def forecast_in_rounds(self, fanout: Fanout, order: Order) -> AsyncGenerator[list[ForecastResult], None]:
        """The same results, for so many issue times at a time that each step stays small however long a backtest is."""
        order = await screened(order)  # Step 0.
        lineup = line_up(await self._catalog.forecasters(naming=order.options.model), order)  # Step 1.
        fingerprints = Fingerprints(order, await self._imputer_version(order))
        later_steps = _LaterSteps(fanout, order, lineup, fingerprints, Fits(order, fingerprints, fanout, self._fitter))

        size = _round_size(order)
        for first in range(0, len(order.issue_times), size):
            issue_times = order.issue_times[first : first + size]
            order.ledger.begin_round(first / len(order.issue_times), len(issue_times) / len(order.issue_times))
            results: dict[int, ForecastResult] = {}
            # A backtest's targets go through the other steps together wherever they can share their replays.
            groups: dict[int, dict[int, Origin]] = defaultdict(dict)
            for issued in issue_times:
                await take_turn()
                if target := origin_for(order, issued):  # Step 2.
                    groups[least_replay_steps(order, target)][issued] = target
                else:
                    results[issued] = failure(order.series.grid, no_history(issued, order.series.step))
            for answered in await together(*map(later_steps.answer, groups.values())):
                results |= answered
            yield [results[issued] for issued in issue_times]

    async def _imputer_version(self, order: Order) -> str:
        """Empty where it cannot matter, so that a series without gaps does not wait for the imputation service."""
        if order.record and np.isnan(order.series.values).any():
            return await self._catalog.imputer_version(order.options.imputer)
        return ""


def _round_size(order: Order) -> int:
    """Each round makes its replays anew, so it is as large as memory allows."""
    steps = steps_in(order.options.horizon.seconds, order.series.step) + _FILLED_DAYS * order.period
    return max(1, min(_MOST_TARGETS, _MOST_STEPS // steps))


@dataclass(frozen=True)
class _LaterSteps:
    """Steps 3 to 7 of one order."""

    fanout: Fanout
    order: Order
    lineup: Lineup
    fingerprints: Fingerprints
    fits: Fits

    async def answer(self, targets: dict[int, Origin]) -> dict[int, ForecastResult]:
        """The results for these targets. Both are by issue time."""
        try:
            return await self._answer(targets, reuse_replays=True)
        except NotFoundError:
            # Between steps 3 and 6, a call with other data under the same id has replaced a held replay.
            return await self._answer(targets, reuse_replays=False)

    async def _answer(self, targets: dict[int, Origin], *, reuse_replays: bool) -> dict[int, ForecastResult]:
        fanout = self.fanout
        order = self.order
        lineup = self.lineup
        origins: Sequence[Origin] = sorted(set(targets.values()))

        # Step 3.
        assignments = await assign(order, lineup, self.fingerprints, origins)
        await add_new_replays(fanout, order, assignments, reuse=reuse_replays)

        # Step 4.
        starts = [starts_to_fill(order, one.model, one.targets, one.new_replays) for one in assignments]
        fills, outage_notes = await impute_before(fanout, order, lineup, set().union(*starts))
        own_fills = [{start: fills[start] for start in own & fills.keys()} for own in starts]
        if outage_notes and order.record:  # Their fingerprints would not tell these replays from proper ones.
            order = replace(order, record=replace(order.record, writable=False))

        # Step 5.
        with keeping_time_back(_TIME_KEPT_FOR_BLENDING if lineup.is_auto else 0):
            predictions = await together(*map(partial(predict, fanout, order, self.fits), assignments, own_fills))
        contributions = list(map(Contribution, assignments, predictions))

        # Step 6.
        blends = await blend(fanout, order, contributions, origins)

        # Step 7.
        results = {}
        for issued, target in targets.items():
            await take_turn()
            results[issued] = present(order, lineup, contributions, issued, target, blends.get(target))
            if target.start in fills and results[issued].HasField("forecast"):
                results[issued].forecast.notes.extend(outage_notes)
        return results
