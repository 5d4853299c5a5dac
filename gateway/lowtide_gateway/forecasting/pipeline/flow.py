"""The steps from a task to its forecasts. A forecast, a backtest and a refresh all take them.

This file does the waiting. The steps' own work is plain functions, which `client.compute` runs off the event loop.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lowtide.data.times import steps_in
from lowtide.errors import NotFoundError
from lowtide.modelling.past import Origin
from lowtide.serving.calls import keeping_time_back
from lowtide.serving.database import Database
from lowtide.serving.tasks import Background, gather_or_cancel
from lowtide.v1.pipeline_pb2 import ForecastResult
from lowtide_gateway.backends import Backends
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.catalog import Catalog
from lowtide_gateway.forecasting.fallbacks import add_fallbacks
from lowtide_gateway.forecasting.pipeline.blending import MemberForecasts, blend
from lowtide_gateway.forecasting.pipeline.fingerprints import Fingerprints
from lowtide_gateway.forecasting.pipeline.fitting import BackgroundFitter, Fits
from lowtide_gateway.forecasting.pipeline.hindcasts import add_missing_hindcasts, least_hindcast_steps, plan_members
from lowtide_gateway.forecasting.pipeline.imputing import impute_before, starts_to_fill
from lowtide_gateway.forecasting.pipeline.model_selection import ModelSelection, select_models
from lowtide_gateway.forecasting.pipeline.origins import no_history, origin_for
from lowtide_gateway.forecasting.pipeline.predicting import predict
from lowtide_gateway.forecasting.pipeline.presenting import failure, present
from lowtide_gateway.forecasting.pipeline.screening import screened
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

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

    def client(self) -> BatchingClient:
        """A client for one call. The tasks that run on it at once share their batches."""
        return BatchingClient(self._backends, self._database)

    async def forecast(self, client: BatchingClient, task: ForecastTask) -> list[ForecastResult]:
        """One result per issue time of the task. Raises only what is wrong with all of them."""
        return [result async for results in self.forecast_in_rounds(client, task) for result in results]

    async def forecast_in_rounds(
        self, client: BatchingClient, task: ForecastTask
    ) -> AsyncGenerator[list[ForecastResult], None]:
        """The same results, for so many issue times at a time that memory stays bounded however long a backtest is."""
        task = await client.compute(screened, task)  # Step 0.
        selection = select_models(await self._catalog.forecasters(naming=task.options.model), task)  # Step 1.
        fingerprints = Fingerprints(task, await self._imputer_version(task))
        later_steps = _LaterSteps(client, task, selection, fingerprints, Fits(task, fingerprints, client, self._fitter))

        size = _round_size(task)
        for first in range(0, len(task.issue_times), size):
            issue_times = task.issue_times[first : first + size]
            task.progress.begin_round(first / len(task.issue_times), len(issue_times) / len(task.issue_times))
            groups = await client.compute(_targets_in_groups, task, issue_times)  # Step 2.
            results: dict[int, ForecastResult] = {}
            for answered in await gather_or_cancel(*map(later_steps.answer, groups)):
                results |= answered
            yield [
                results.get(issued) or failure(task.series.grid, no_history(issued, task.series.step))
                for issued in issue_times
            ]

    async def _imputer_version(self, task: ForecastTask) -> str:
        """Empty where it cannot matter, so that a series without gaps does not wait for the imputation service."""
        if task.cache and np.isnan(task.series.values).any():
            return await self._catalog.imputer_version(task.options.imputer)
        return ""


def _round_size(task: ForecastTask) -> int:
    """Each round makes its hindcasts anew, so it is as large as memory allows."""
    steps = steps_in(task.options.horizon.seconds, task.series.step) + _FILLED_DAYS * task.period
    return max(1, min(_MOST_TARGETS, _MOST_STEPS // steps))


def _targets_in_groups(task: ForecastTask, issue_times: Sequence[int]) -> list[dict[int, Origin]]:
    """The origin of each issue time that has one. Those of a group can share their hindcasts."""
    groups: dict[int, dict[int, Origin]] = defaultdict(dict)
    for issued in issue_times:
        if target := origin_for(task, issued):
            groups[least_hindcast_steps(task, target)][issued] = target
    return list(groups.values())


@dataclass(frozen=True)
class _LaterSteps:
    """Steps 3 to 7 of one task."""

    client: BatchingClient
    task: ForecastTask
    selection: ModelSelection
    fingerprints: Fingerprints
    fits: Fits

    async def answer(self, targets: dict[int, Origin]) -> dict[int, ForecastResult]:
        """The results for these targets. Both are by issue time."""
        try:
            return await self._answer(targets, reuse_hindcasts=True)
        except NotFoundError:
            # Between steps 3 and 6, a call with other data under the same id has replaced a cached hindcast.
            return await self._answer(targets, reuse_hindcasts=False)

    async def _answer(self, targets: dict[int, Origin], *, reuse_hindcasts: bool) -> dict[int, ForecastResult]:
        client = self.client
        task = self.task
        selection = self.selection
        origins = sorted(set(targets.values()))

        # Step 3.
        plans = await client.compute(plan_members, task, selection, self.fingerprints, origins)
        await add_missing_hindcasts(client, task, plans, reuse=reuse_hindcasts)

        # Step 4.
        starts = [starts_to_fill(task, plan.model, plan.targets, plan.new_hindcasts) for plan in plans]
        fills, fallbacks = await impute_before(client, task, selection, set().union(*starts))
        own_fills = [{start: fills[start] for start in own & fills.keys()} for own in starts]
        if fallbacks and task.cache:  # Their fingerprints would not tell these hindcasts from proper ones.
            task = replace(task, cache=replace(task.cache, writable=False))

        # Step 5.
        with keeping_time_back(_TIME_KEPT_FOR_BLENDING if selection.is_auto else 0):
            predictions = await gather_or_cancel(*map(partial(predict, client, task, self.fits), plans, own_fills))
        members = list(map(MemberForecasts, plans, predictions))

        # Step 6.
        blends = await blend(client, task, members, origins)

        # Step 7.
        def present_all() -> dict[int, ForecastResult]:
            results = {}
            for issued, target in targets.items():
                results[issued] = present(task, selection, members, issued, target, blends.get(target))
                if target.start in fills and results[issued].HasField("forecast"):
                    add_fallbacks(results[issued].forecast, fallbacks)
            return results

        return await client.compute(present_all)
