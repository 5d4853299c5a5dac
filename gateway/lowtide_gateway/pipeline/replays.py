"""Step 3: which earlier forecasts the models are judged by, and which of those the conformal service holds.

Replays start at midnight UTC, on each of the 75 days before a target. All the hours of a day share them, so a series
pays for 75 once and then for one a day.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from lowtide.data.arrays import round_up
from lowtide.data.times import steps_in
from lowtide.errors import UnavailableError
from lowtide.modelling.past import Origin
from lowtide.modelling.replays import replay_starts, steps_into_cycle
from lowtide.serving.turns import take_turn
from lowtide.v1 import common_pb2, conformal_pb2
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.pipeline.fingerprints import Fingerprints, model_key
from lowtide_gateway.pipeline.fitting import fit_cutoff
from lowtide_gateway.pipeline.imputing import imputer_reach
from lowtide_gateway.pipeline.lineup import Lineup
from lowtide_gateway.pipeline.order import Order


@dataclass
class Assignment:
    """What one member has to forecast, and what it is judged by."""

    model: common_pb2.Model
    key: str
    targets: list[Origin]
    least_steps: int  # Of a replay that is held.
    steps_to_make: int  # Of a new one.
    # Every replay that counts: its start, and its fingerprint. Without a record nothing is reused, and that is 0.
    replays: dict[int, int]
    new_replays: list[Origin] = field(default_factory=list)  # Those of them that are not held.

    def make(self, starts: Iterable[int]) -> None:
        """Take on the replays from these starts."""
        self.new_replays = [Origin(start, start, self.steps_to_make) for start in starts]

    def replay_set(self, starts: Sequence[int]) -> conformal_pb2.ReplaySet:
        """Names the replays from these starts to the conformal service."""
        return conformal_pb2.ReplaySet(
            model=self.key,
            start_unix_seconds=starts,
            fingerprints=[self.replays[start] for start in starts],
            step_count=self.least_steps,
        )


def least_replay_steps(order: Order, target: Origin) -> int:
    """How long replays have to be for a target: from midnight to its time of day, and then as long as it is."""
    return round_up(steps_into_cycle(target.start, order.series.step) + target.steps, order.period)


async def assign(
    order: Order, lineup: Lineup, fingerprints: Fingerprints, targets: Sequence[Origin]
) -> list[Assignment]:
    """An assignment for each member that has a target, still without new replays. All need one length of them."""
    least_steps = least_replay_steps(order, targets[0])
    steps_to_make = max(least_steps, _steps_for_any_hour(order)) if order.record else least_steps
    reach = imputer_reach(order, lineup)
    starts: set[int] = set()
    if order.wants_interval or lineup.is_auto:
        starts.update(*{replay_starts(target.start, order.series.step) for target in targets})

    assignments = []
    for member in lineup.members:
        model = member.model
        own_targets = [target for target in targets if member.takes(target.start)]
        if not own_targets:
            continue
        await take_turn()
        earliest = max(_earliest_replay(order, model), member.since)
        own_starts = sorted(start for start in starts if start >= earliest)
        replays = dict.fromkeys(own_starts, 0)
        if order.record and replays:
            marks = fingerprints.of_replays(model, own_starts, reach, _cutoffs(order, model, own_starts))
            replays = dict(zip(own_starts, marks.tolist(), strict=True))
        key = model_key(order, model)
        assignments.append(Assignment(model, key, own_targets, least_steps, steps_to_make, replays))
    return assignments


async def add_new_replays(fanout: Fanout, order: Order, assignments: Sequence[Assignment], *, reuse: bool) -> None:
    """Give each assignment its replays to make. With `reuse`, not those that are held with the same fingerprint."""
    if not (reuse and order.record and any(assignment.replays for assignment in assignments)):
        for assignment in assignments:
            assignment.make(assignment.replays)
        return
    wanted = [assignment.replay_set(list(assignment.replays)) for assignment in assignments]
    try:
        result = await fanout.find_replays(conformal_pb2.FindReplaysTask(record=order.record.key, wanted=wanted))
    except UnavailableError:
        if order.needs_interval:
            raise
        return  # Nothing could be done with replays either. Step 6 meets the same outage, and blends without them.
    is_held = iter(result.held[:])
    for assignment in assignments:
        assignment.make(start for start in assignment.replays if not next(is_held))


def _cutoffs(order: Order, model: common_pb2.Model, starts: Sequence[int]) -> list[int]:
    """Of the fit for each start, or none for a model that is not fitted."""
    if not model.HasField("fit_window"):
        return []
    return [cutoff for start in starts if (cutoff := fit_cutoff(order, model, start)) is not None]


def _steps_for_any_hour(order: Order) -> int:
    """Replays that are kept have a day to spare for the time of day, and another for data that comes late."""
    horizon = steps_in(order.options.horizon.seconds, order.series.step)
    return round_up(horizon, order.period) + 2 * order.period


def _earliest_replay(order: Order, model: common_pb2.Model) -> int:
    """A replay needs its own history, and must not lie in a period that the model was tuned on."""
    has_history = order.series.start + order.span(model.min_history.seconds)
    tuned_until = model.tuned_until_time.seconds if order.series.grid in model.tuned_grids else 0
    return max(has_history, tuned_until)
