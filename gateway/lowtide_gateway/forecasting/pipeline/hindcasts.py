"""Step 3: which earlier forecasts the models are judged by, and which of those the conformal service holds.

Hindcasts start at midnight UTC, on each of the 75 days before a target. All the hours of a day share them, so a series
pays for 75 once and then for one a day. In `auto`, a slow member makes only some of them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from lowtide.data.arrays import round_up
from lowtide.data.times import steps_in
from lowtide.errors import UnavailableError
from lowtide.modelling.hindcasts import hindcast_starts, steps_into_cycle
from lowtide.modelling.past import Origin
from lowtide.v1 import common_pb2, conformal_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.pipeline.fingerprints import Fingerprints, model_key
from lowtide_gateway.forecasting.pipeline.fitting import fit_cutoff
from lowtide_gateway.forecasting.pipeline.imputing import imputer_reach
from lowtide_gateway.forecasting.pipeline.model_selection import ModelSelection
from lowtide_gateway.forecasting.pipeline.task import ForecastTask


@dataclass
class MemberPlan:
    """What one member has to forecast, and what it is judged by."""

    model: common_pb2.Model
    key: str
    targets: list[Origin]
    least_steps: int  # Of a hindcast that is cached.
    steps_to_make: int  # Of a new one.
    # Every hindcast that counts: its start, and its fingerprint. Without a cache key nothing is reused, and that is 0.
    hindcasts: dict[int, int]
    new_hindcasts: list[Origin] = field(default_factory=list)  # Those of them that are not cached.

    def make(self, starts: Iterable[int]) -> None:
        """Take on the hindcasts from these starts."""
        self.new_hindcasts = [Origin(start, start, self.steps_to_make) for start in starts]

    def hindcast_set(self, starts: Sequence[int]) -> conformal_pb2.ReplaySet:
        """Names the hindcasts from these starts to the conformal service."""
        return conformal_pb2.ReplaySet(
            model=self.key,
            start_unix_seconds=starts,
            fingerprints=[self.hindcasts[start] for start in starts],
            step_count=self.least_steps,
        )


def least_hindcast_steps(task: ForecastTask, target: Origin) -> int:
    """How long hindcasts have to be for a target: from midnight to its time of day, and then as long as it is."""
    return round_up(steps_into_cycle(target.start, task.series.step) + target.steps, task.period)


def plan_members(
    task: ForecastTask, selection: ModelSelection, fingerprints: Fingerprints, targets: Sequence[Origin]
) -> list[MemberPlan]:
    """A plan for each member that has a target, still without new hindcasts. All need one length of them."""
    least_steps = least_hindcast_steps(task, targets[0])
    steps_to_make = max(least_steps, _steps_for_any_hour(task)) if task.cache else least_steps
    reach = imputer_reach(task, selection)
    starts: set[int] = set()
    if task.wants_interval or selection.is_auto:
        starts.update(*{hindcast_starts(target.start, task.series.step) for target in targets})

    cycle = task.period * task.series.step
    plans = []
    for member in selection.members:
        model = member.model
        own_targets = [target for target in targets if member.takes(target.start)]
        if not own_targets:
            continue
        earliest = max(_earliest_hindcast(task, model), member.since)
        stride = model.auto_hindcast_stride if selection.is_auto else 0
        # By the calendar, so that tomorrow's forecast can use today's hindcasts.
        own_starts = sorted(start for start in starts if start >= earliest and start // cycle % (stride or 1) == 0)
        hindcasts = dict.fromkeys(own_starts, 0)
        if task.cache and hindcasts:
            marks = fingerprints.of_hindcasts(model, own_starts, reach, _cutoffs(task, model, own_starts))
            hindcasts = dict(zip(own_starts, marks.tolist(), strict=True))
        key = model_key(task, model)
        plans.append(MemberPlan(model, key, own_targets, least_steps, steps_to_make, hindcasts))
    return plans


async def add_missing_hindcasts(
    client: BatchingClient, task: ForecastTask, plans: Sequence[MemberPlan], *, reuse: bool
) -> None:
    """Give each plan its hindcasts to make. With `reuse`, not those that are cached with the same fingerprint."""
    if not (reuse and task.cache and any(plan.hindcasts for plan in plans)):
        for plan in plans:
            plan.make(plan.hindcasts)
        return
    wanted = [plan.hindcast_set(list(plan.hindcasts)) for plan in plans]
    try:
        result = await client.find_hindcasts(conformal_pb2.FindReplaysTask(record=task.cache.key, wanted=wanted))
    except UnavailableError:
        if task.needs_interval:
            raise
        return  # Nothing could be done with hindcasts either. Step 6 meets the same outage, and blends without them.
    is_held = iter(result.held[:])
    for plan in plans:
        plan.make(start for start in plan.hindcasts if not next(is_held))


def _cutoffs(task: ForecastTask, model: common_pb2.Model, starts: Sequence[int]) -> list[int]:
    """Of the fit for each start, or none for a model that is not fitted."""
    if not model.HasField("fit_window"):
        return []
    return [cutoff for start in starts if (cutoff := fit_cutoff(task, model, start)) is not None]


def _steps_for_any_hour(task: ForecastTask) -> int:
    """Hindcasts that are kept have a day to spare for the time of day, and another for data that comes late."""
    horizon = steps_in(task.options.horizon.seconds, task.series.step)
    return round_up(horizon, task.period) + 2 * task.period


def _earliest_hindcast(task: ForecastTask, model: common_pb2.Model) -> int:
    """A hindcast needs its own history, and must not lie in a period that the model was tuned on."""
    has_history = task.series.start + task.span(model.min_history.seconds)
    tuned_until = model.tuned_until_time.seconds if task.series.grid in model.tuned_grids else 0
    return max(has_history, tuned_until)
