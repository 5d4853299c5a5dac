"""What every task would pay on every grid if it were alone, for many tasks in one array operation.

This is `planner.cheapest_slots` without the slots: setting prices needs it a hundred times for each task and grid.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide_gateway.scheduling.packing.capacity import POWER, RUNNING
from lowtide_gateway.scheduling.packing.problem import Task
from lowtide_gateway.scheduling.planner import Curve

# For a grid, [RUNNING or POWER, step of its curves]: what a second of one job, and of one kW, costs on top.
Prices: TypeAlias = Mapping[str, Floats]

LEAST_POWER = 1e-12  # Stands in for none, so that a price per job can be given per kW.
_MOST_ENTRIES = 500_000  # In one cost table, to bound memory.


@dataclass(frozen=True, slots=True)
class DualPrices:
    """Prices on the grids' room, and what each task pays at least with them."""

    prices: Prices
    lower_bounds: Floats  # [task, n]: of its mean intensity with the prices, on its nth grid.

    def curve(self, task: Task, grid: str) -> Curve:
        """The task's curve with the prices added."""
        curve = task.curves[grid]
        if grid not in self.prices:
            return curve
        prices = self.prices[grid][:, : len(curve.values)]
        extra = prices[POWER] + prices[RUNNING] / max(task.power, LEAST_POWER)
        return Curve(curve.start, curve.step, curve.values + extra)


@dataclass(frozen=True, slots=True)
class TaskGroup:
    """Tasks that can share a cost table: they have one grid and curve, one kind, and windows of about one width."""

    grid: str
    curve: Curve
    interruptible: bool
    width: int  # No task has more choices than this.
    indices: Ints
    positions: Ints  # Where each task names the grid.

    @property
    def size(self) -> int:
        """How many numbers its cost table holds at most, which is also a measure of the work in it."""
        return self.width * len(self.indices)


def group_tasks(tasks: Sequence[Task]) -> list[TaskGroup]:
    """Each pair of a task and one of its grids, in exactly one group."""
    distinct: dict[tuple[int, int, bytes], Curve] = {}
    same_as: dict[int, Curve] = {}  # By identity, so that a curve that tasks share is read once.
    rows_by_key = defaultdict(list)
    for index, task in enumerate(tasks):
        demand = task.demand
        window = demand.deadline - demand.earliest
        ends = 2 * len(task.stretches)
        for position, (grid, curve) in enumerate(task.curves.items()):
            if id(curve) not in same_as:
                same_as[id(curve)] = distinct.setdefault((curve.start, curve.step, curve.values.tobytes()), curve)
            width = min(window // curve.step, len(curve.values)) + ends
            if not demand.interruptible and demand.duration % curve.step:
                width *= 2
            key = (grid, id(same_as[id(curve)]), demand.interruptible, width.bit_length())
            rows_by_key[key].append((index, position, width))
    groups = []
    for (grid, curve_id, interruptible, _), rows in rows_by_key.items():
        indices, positions, widths = np.array(rows).T
        width = int(widths.max())
        count = max(1, _MOST_ENTRIES // max(1, width))
        for first in range(0, len(rows), count):
            part = slice(first, first + count)
            groups.append(TaskGroup(grid, same_as[curve_id], interruptible, width, indices[part], positions[part]))
    return groups


class CostTable(ABC):
    """The choices of a group's tasks, a row for each. Times count from the start of the curve."""

    def __init__(self, group: TaskGroup, tasks: Sequence[Task]) -> None:
        self.group = group
        own = [tasks[index] for index in group.indices.tolist()]
        curve = group.curve
        self._step = curve.step
        self._edges = curve.step * np.arange(len(curve.values) + 1)
        self._values = curve.values.astype(np.float64)
        self._durations = np.array([task.demand.duration for task in own])
        self._powers = np.array([max(task.power, LEAST_POWER) for task in own])
        stretches = np.array(
            [(row, start, end) for row, task in enumerate(own) for start, end in task.stretches], dtype=np.int64
        ).reshape(-1, 3)
        starts, ends = (stretches[:, 1:] - curve.start).clip(0, self._edges[-1]).T
        self._list_choices(stretches[:, 0], starts, ends)

    @abstractmethod
    def choose(self, prices: Floats | None) -> Floats:
        """Let each task make its cheapest choice, and return its mean intensity with the prices, or infinity."""

    @abstractmethod
    def usage(self, rows: Ints) -> Floats:
        """What the last choices of these rows take up, as [RUNNING or POWER, step], in job-seconds and kW-seconds."""

    @abstractmethod
    def _list_choices(self, rows: Ints, starts: Ints, ends: Ints) -> None:
        """Prepare for `choose`, given the stretches in which each row's task may run."""

    def _summed(self, steps: Ints, seconds: Ints | Floats, powers: Floats) -> Floats:
        """The seconds, and the kW-seconds, in each step of the curve."""
        count = len(self._values)
        return np.stack([np.bincount(steps.ravel(), own.ravel(), count)[:count] for own in (seconds, seconds * powers)])

    def _padded(self, rows: Ints, entries: Ints | Floats, padding: float) -> Floats:
        """A matrix with each entry in its row. `rows` is sorted."""
        columns = np.arange(len(rows)) - rows.searchsorted(np.arange(len(self._durations)))[rows]
        matrix = np.full((len(self._durations), columns.max(initial=0) + 1), padding, dtype=np.float64)
        matrix[rows, columns] = entries
        return matrix


class _ContinuousTable(CostTable):
    """Continuous tasks. A choice is a start at which either end meets an edge, or the end of a stretch."""

    def _list_choices(self, rows: Ints, starts: Ints, ends: Ints) -> None:
        long_enough = ends - starts >= self._durations[rows]
        rows = rows[long_enough]
        durations = self._durations[rows]
        first = starts[long_enough]
        last = ends[long_enough] - durations
        ragged = np.flatnonzero(durations % self._step)
        starting, on_edge = _edges_around(first, last, self._step)
        ending, off_edge = _edges_around((first + durations)[ragged], (last + durations)[ragged], self._step)
        stretch = np.concatenate([starting, ragged[ending]])
        times = np.concatenate([on_edge, off_edge - durations[ragged[ending]]]).clip(first[stretch], last[stretch])
        order = stretch.argsort(kind="stable")
        self._starts = self._padded(rows[stretch[order]], times[order], -1)
        self._ends = self._starts + self._durations[:, None]
        gaps = np.isnan(self._values)
        self._means = self._mean(np.where(gaps, 0, self._values))
        self._means[self._starts < 0] = np.inf
        if gaps.any():
            self._means[self._mean(gaps.astype(np.float64)) > 0] = np.inf

    def choose(self, prices: Floats | None) -> Floats:
        means = self._means
        if prices is not None and prices[RUNNING].any():
            means = means + self._mean(prices[RUNNING]) / self._powers[:, None]
        if prices is not None and prices[POWER].any():
            means = means + self._mean(prices[POWER])
        self._chosen = means.argmin(1)
        return np.asarray(means[np.arange(len(means)), self._chosen])

    def usage(self, rows: Ints) -> Floats:
        starts = self._starts[rows, self._chosen[rows]].astype(np.int64)
        ends = starts + self._durations[rows]
        window, edges = _edges_around(starts, ends - 1, self._step)
        seconds = (np.minimum(edges + self._step, ends[window]) - np.maximum(edges, starts[window])).clip(0)
        return self._summed(edges // self._step, seconds, self._powers[rows][window])

    def _mean(self, rates: Floats) -> Floats:
        """The mean of the rates over each choice."""
        running = np.concatenate([[0], rates[: len(self._values)].cumsum() * self._step])
        sums = np.interp(self._ends, self._edges, running) - np.interp(self._starts, self._edges, running)
        return np.asarray(sums / self._durations[:, None])


class _InterruptibleTable(CostTable):
    """Interruptible tasks. A choice is the part of a step that lies in a stretch, and a task takes several."""

    def _list_choices(self, rows: Ints, starts: Ints, ends: Ints) -> None:
        stretch, edges = _edges_around(starts, ends, self._step)
        seconds = np.minimum(edges + self._step, ends[stretch]) - np.maximum(edges, starts[stretch])
        steps = edges // self._step
        usable = (seconds > 0) & ~np.isnan(np.append(self._values, np.nan)[steps])
        rows = rows[stretch[usable]]
        self._steps = self._padded(rows, steps[usable], 0).astype(np.intp)
        self._seconds = self._padded(rows, seconds[usable], 0)
        self._rates = self._padded(rows, self._values[steps[usable]], 0)
        self._fits = self._seconds.sum(1) >= self._durations

    def choose(self, prices: Floats | None) -> Floats:
        rates = self._rates
        if prices is not None:
            rates = rates + prices[POWER][self._steps] + prices[RUNNING][self._steps] / self._powers[:, None]
        self._order = rates.argsort(1, kind="stable") + rates.shape[1] * np.arange(len(rates))[:, None]
        available = self._seconds.take(self._order)
        self._used = (self._durations[:, None] - available.cumsum(1) + available).clip(0, available)
        return np.where(self._fits, (self._used * rates.take(self._order)).sum(1) / self._durations, np.inf)

    def usage(self, rows: Ints) -> Floats:
        return self._summed(self._steps.take(self._order[rows]), self._used[rows], self._powers[rows, None])


def cost_tables(groups: Sequence[TaskGroup], tasks: Sequence[Task]) -> Iterator[CostTable]:
    """A cost table for each group, made only when it is asked for."""
    return ((_InterruptibleTable if group.interruptible else _ContinuousTable)(group, tasks) for group in groups)


def _edges_around(firsts: Ints, lasts: Ints, step: int) -> tuple[Ints, Ints]:
    """The multiples of `step` that just enclose each range from first to last: which range, and the multiple."""
    lowest = firsts // step
    counts = -(-lasts // step) - lowest + 1
    ranges = np.repeat(np.arange(len(firsts)), counts)
    return ranges, step * (np.arange(len(ranges)) - (counts.cumsum() - counts - lowest)[ranges])
