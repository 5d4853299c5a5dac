"""Step 6: the members' forecasts become one, with an interval.

The conformal service does the arithmetic (`lowtide_conformal/blending.py`), as it holds the hindcasts. It gets the
members' forecasts, the hindcasts that were just made, the names of those that it holds, and the true values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowtide import wire
from lowtide.errors import InvalidInputError, LowtideError, UnavailableError
from lowtide.modelling.hindcasts import hindcast_starts
from lowtide.modelling.past import Origin
from lowtide.serving.tasks import gather_or_cancel
from lowtide.v1 import conformal_pb2, forecasting_pb2
from lowtide.v1.conformal_pb2 import BlendedForecast
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.fallbacks import fallback
from lowtide_gateway.forecasting.pipeline.hindcasts import MemberPlan
from lowtide_gateway.forecasting.pipeline.predicting import Predictions
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

_TARGETS_PER_TASK = 128


@dataclass(frozen=True)
class MemberForecasts:
    """What came of one member's plan."""

    plan: MemberPlan
    predictions: Predictions

    def at(self, origin: Origin) -> forecasting_pb2.Prediction | None:
        """The member's prediction from this origin, unless it failed or was not asked."""
        made = self.predictions.get(origin)
        return None if isinstance(made, LowtideError) else made

    @cached_property
    def lost_hindcasts(self) -> list[LowtideError]:
        """A hindcast that the data does not allow is no loss. One that a service failed to make is."""
        outcomes = [self.predictions[hindcast] for hindcast in self.plan.new_hindcasts]
        return [one for one in outcomes if isinstance(one, LowtideError) and not isinstance(one, InvalidInputError)]


@dataclass(frozen=True)
class Blend:
    """For one target. The weights of `forecast` are in the order of the members that answered."""

    forecast: BlendedForecast
    fallbacks: Sequence[LowtideError] = ()


async def blend(
    client: BatchingClient, task: ForecastTask, members: Sequence[MemberForecasts], targets: Sequence[Origin]
) -> dict[Origin, Blend]:
    """A blend for each target that any member answered. Raises `NotFoundError` if a cached hindcast has gone since."""
    answered = [target for target in targets if any(member.at(target) for member in members)]
    has_hindcasts = any(member.plan.hindcasts for member in members)
    if not (task.wants_interval or has_hindcasts):
        return await client.compute(_plain_means, members, answered)

    parts = [answered[first : first + _TARGETS_PER_TASK] for first in range(0, len(answered), _TARGETS_PER_TASK)]

    async def blend_part(part: Sequence[Origin]) -> conformal_pb2.BlendResult:
        return await client.blend(await client.compute(_message, task, members, part))

    try:
        results = await gather_or_cancel(*map(blend_part, parts))
    except UnavailableError as outage:
        if task.needs_interval:
            raise
        how = "with equal weights and no interval" if task.wants_interval else "with equal weights"
        return await client.compute(_plain_means, members, answered, fallback(how, outage))
    forecasts = [forecast for result in results for forecast in result.forecasts]
    return {target: Blend(forecast) for target, forecast in zip(answered, forecasts, strict=True)}


def _message(
    task: ForecastTask, members: Sequence[MemberForecasts], targets: Sequence[Origin]
) -> conformal_pb2.BlendTask:
    since = hindcast_starts(targets[0].start, task.series.step)[0]
    until = targets[-1].start
    message = conformal_pb2.BlendTask(
        observed=wire.encode_series(task.series.between(since, until), mix=False),
        members=[_member(forecasts, since, until) for forecasts in members],
        coverage=task.options.coverage,
        method=task.options.interval_method,
        include_quantiles=task.options.include_quantiles or task.is_backtest,
    )
    if task.cache:
        message.record = task.cache.key
        message.keep = task.cache.writable
    for target in targets:
        added = message.targets.add(start_time=wire.timestamp(target.start))
        for member in members:
            if prediction := member.at(target):
                added.forecasts.add(name=member.plan.key, values=prediction.values)
                if not added.expected_errors:
                    added.expected_errors.extend(prediction.expected_errors)
    return message


def _member(forecasts: MemberForecasts, since: int, until: int) -> conformal_pb2.BlendMember:
    """The member's hindcasts that start from `since` to `until`, less those that failed."""
    plan = forecasts.plan
    member = conformal_pb2.BlendMember(expected_error=plan.model.auto_expected_error)
    failed = set()
    for hindcast in plan.new_hindcasts:
        prediction = forecasts.at(hindcast)
        if not prediction:
            failed.add(hindcast.start)
        elif since <= hindcast.start <= until:
            member.new_replays.add(start_time=wire.timestamp(hindcast.start), values=prediction.values)
    starts = [start for start in plan.hindcasts if since <= start <= until and start not in failed]
    member.replays.CopyFrom(plan.hindcast_set(starts))
    return member


def _plain_means(
    members: Sequence[MemberForecasts], targets: Sequence[Origin], *fallbacks: LowtideError
) -> dict[Origin, Blend]:
    return {target: Blend(_plain_mean(members, target), fallbacks) for target in targets}


def _plain_mean(members: Sequence[MemberForecasts], target: Origin) -> BlendedForecast:
    """For one model alone, and for members that have no hindcasts to be told apart by."""
    forecasts = [wire.floats(made.values) for member in members if (made := member.at(target))]
    mean = BlendedForecast(values=wire.listed(np.mean(forecasts, axis=0)))
    for _ in forecasts:
        mean.weights.add(values=[1 / len(forecasts)] * target.steps)
    return mean
