"""The few times on a limited grid at which jobs need to start or stop.

Take any plan of continuous jobs, and slide a group of them that follow each other without a pause. The cost changes
linearly until one of them meets an edge or another job. So in some best plan, each job has an end on an edge, or is
chained to such a job through others. Those starts are all that the solver has to choose from, to the second.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide_gateway.scheduling.packing.capacity import POWER, RUNNING, CapacityProfile
from lowtide_gateway.scheduling.packing.cost_tables import DualPrices
from lowtide_gateway.scheduling.packing.problem import Task
from lowtide_gateway.scheduling.planner import Demand, usable_pieces

_MOST_TICKS = 300
_MOST_STARTS = 5_000
_MOST_STARTS_UNPROVEN = 1_000  # Fewer, since they cannot end in a proof.


class TaskOnGrid:
    """A task on one limited grid, with the times in which it has room there."""

    def __init__(self, task: Task, grid: str, demand: Demand, duals: DualPrices, cutoff: float) -> None:
        """A start is worth trying only if the mean intensity with the dual prices is at most `cutoff`."""
        self.task = task
        self.edges, self._values = usable_pieces(task.curves[grid], demand)
        self._priced = usable_pieces(duals.curve(task, grid), demand)[1]
        self._cutoff = cutoff

    def sums(self, starts: Ints, ends: Ints) -> Floats:
        """The intensity summed over the seconds of each stretch, or NaN if the task may not run in all of it."""
        return self._sums(self._values, starts, ends)

    def starts_among(self, starts: Ints, ends: Ints, *, promising: bool) -> Ints:
        """The possible, or only the promising, starts that are among `starts` or end the job at one of `ends`."""
        duration = self.task.demand.duration
        starts = np.union1d(starts, ends - duration)
        means = self._sums(self._priced, starts, starts + duration) / duration
        return starts[means <= (self._cutoff if promising else np.inf)]

    def _sums(self, values: Floats, starts: Ints, ends: Ints) -> Floats:
        def over_stretch(rates: Floats) -> Floats:
            running = np.concatenate([[0], (rates * np.diff(self.edges)).cumsum()])
            return np.asarray(np.interp(ends, self.edges, running) - np.interp(starts, self.edges, running))

        gaps = np.isnan(values)
        barred = (starts < self.edges[0]) | (ends > self.edges[-1]) | (over_stretch(gaps.astype(np.float64)) > 0.5)
        return np.where(barred, np.nan, over_stretch(np.where(gaps, 0, values)))


@dataclass(frozen=True, slots=True)
class Discretisation:
    """A grid cut into cells, in each of which neither an intensity nor the room changes."""

    edges: Ints
    room: Floats  # [RUNNING or POWER, cell]
    starts: Mapping[int, Ints]  # For each continuous task.
    relaxed: bool  # Whether limits hold only on average over each cell, which gives a bound instead of a plan.
    complete: bool = False  # Whether some best plan is certain to be among those that keep to these starts and cells.


def discretise_relaxed(tasks: Mapping[int, TaskOnGrid], profile: CapacityProfile) -> Discretisation:
    """For a bound: any start is, in its cost and its seconds in each cell, a mixture of two listed ones."""
    edges = _edges(tasks, profile)[0]
    starts = {
        index: on_grid.starts_among(edges, edges, promising=False) for index, on_grid in _continuous(tasks).items()
    }
    return Discretisation(edges, _room(tasks, profile, edges), starts, relaxed=True)


def discretise(tasks: Mapping[int, TaskOnGrid], profile: CapacityProfile, share: float) -> Discretisation:
    """For a plan: each job starts and ends on an edge. The grid may have this share of the solver's starts."""
    edges, has_ticks = _edges(tasks, profile)
    continuous = _continuous(tasks)
    starts, has_all_chains = _chained_starts(continuous, edges, share)
    edges = np.union1d(*_starts_and_ends(continuous, starts, edges))
    room = _room(tasks, profile, edges)
    if len(continuous) == len(tasks):
        complete = has_all_chains
    else:
        # Where only the number of jobs counts, interruptible ones are a network flow, whose optimum is integral.
        # With room for one job that also holds beside continuous ones. Otherwise a best plan may pause at any second.
        is_flow = not continuous or (has_ticks and room[RUNNING].max() <= 1)
        complete = is_flow and bool(np.isinf(room[POWER]).all())
    return Discretisation(edges, room, starts, relaxed=False, complete=complete)


def _chained_starts(tasks: Mapping[int, TaskOnGrid], edges: Ints, share: float) -> tuple[dict[int, Ints], bool]:
    """The starts in chains of any length and True, or if those are too many, the starts in short chains and False."""
    starts = short = {index: on_grid.starts_among(edges, edges, promising=True) for index, on_grid in tasks.items()}
    for _ in range(len(tasks) - 1):
        begun, ended = _starts_and_ends(tasks, starts, edges)
        longer = {index: on_grid.starts_among(ended, begun, promising=True) for index, on_grid in tasks.items()}
        if _count(longer) == _count(starts):
            break
        if _count(longer) > share * _MOST_STARTS:
            return short, False
        starts = longer
        if _count(starts) <= share * _MOST_STARTS_UNPROVEN:
            short = starts
    return starts, True


def _starts_and_ends(tasks: Mapping[int, TaskOnGrid], starts: Mapping[int, Ints], edges: Ints) -> tuple[Ints, Ints]:
    """When any job may start, and when any may end, each with the edges."""
    ends = (own + tasks[index].task.demand.duration for index, own in starts.items())
    return np.unique(np.concatenate([edges, *starts.values()])), np.unique(np.concatenate([edges, *ends]))


def _edges(tasks: Mapping[int, TaskOnGrid], profile: CapacityProfile) -> tuple[Ints, bool]:
    """Where an intensity or the room changes, and whether that was refined to even ticks that divide each duration."""
    edges = np.unique(np.concatenate([on_grid.edges for on_grid in tasks.values()]))
    edges = np.union1d(edges, profile.edges.clip(edges[0], edges[-1]))
    tick = np.gcd.reduce([*np.diff(edges), *(on_grid.task.demand.duration for on_grid in tasks.values())])
    if len(_continuous(tasks)) == len(tasks) or edges[-1] - edges[0] > tick * max(_MOST_TICKS, len(edges)):
        return edges, False
    return np.arange(edges[0], edges[-1] + 1, tick), True


def _room(tasks: Mapping[int, TaskOnGrid], profile: CapacityProfile, edges: Ints) -> Floats:
    """The room in each cell, with the limit on power given as one on the number of jobs where that says the same."""
    room = profile.room_at(edges[:-1])
    powers = np.sort([on_grid.task.power for on_grid in tasks.values()])
    at_best = powers.cumsum().searchsorted(room[POWER], side="right")
    at_worst = powers[::-1].cumsum().searchsorted(room[POWER], side="right")
    room[RUNNING] = np.minimum(room[RUNNING], at_best)
    # A task is never offered a cell in which it does not fit alone.
    room[POWER, room[RUNNING] <= np.maximum(at_worst, 1)] = np.inf
    return room


def _continuous(tasks: Mapping[int, TaskOnGrid]) -> dict[int, TaskOnGrid]:
    return {index: on_grid for index, on_grid in tasks.items() if not on_grid.task.demand.interruptible}


def _count(starts: Mapping[int, Ints]) -> int:
    return sum(map(len, starts.values()))
