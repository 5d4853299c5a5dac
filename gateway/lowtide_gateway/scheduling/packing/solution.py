"""A partial solution, which the search changes in place."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lowtide.data.series import Ints
from lowtide.errors import NotReadyError
from lowtide.serving.workers import raise_if_cancelled
from lowtide_gateway.scheduling.packing.capacity import CapacityProfile
from lowtide_gateway.scheduling.packing.cost_tables import DualPrices
from lowtide_gateway.scheduling.packing.problem import Placement, Task
from lowtide_gateway.scheduling.planner import Curve, cheapest_slots

_TIE = 1e-10  # Relative.
_BOUND_ERROR = 1e-6  # Relative. Lower bounds come from running sums, which round differently from a plan's own mean.


class Score(NamedTuple):
    """How good a solution is. Less is better."""

    left_out: int
    total: float

    def beats(self, other: "Score") -> bool:
        """Whether this is better by more than rounding."""
        return self < (other.left_out, other.total - _TIE * abs(other.total))


class Solution:
    """The tasks placed so far, and the capacity left on each grid that has a limit."""

    def __init__(self, tasks: Sequence[Task], profiles: Mapping[str, CapacityProfile]) -> None:
        self.tasks = tasks
        self.profiles = {grid: profile.copy() for grid, profile in profiles.items()}
        self.placements: list[Placement | None] = [None] * len(tasks)
        self.intensities = np.full(len(tasks), np.nan)  # Each task's mean, or NaN while it is not placed.
        self.work = 0  # Grids searched so far: a clock that reads the same on every machine.
        self._energies = np.array([task.energy for task in tasks], dtype=np.float64)
        self._spans = np.zeros((2, len(tasks)), dtype=np.int64)  # From each placed task's start to its end.
        self._is_on = {grid: np.zeros(len(tasks), dtype=bool) for grid in profiles}

    @property
    def score(self) -> Score:
        """How many tasks are left out, and the cost of the rest."""
        return Score(int(np.isnan(self.intensities).sum()), float(np.nansum(self.intensities * self._energies)))

    @property
    def placed(self) -> int:
        """How many tasks have a placement."""
        return len(self.tasks) - self.score.left_out

    def copy(self) -> "Solution":
        """A solution that can change without changing this one."""
        other = Solution(self.tasks, self.profiles)
        other.placements = self.placements.copy()
        other.intensities = self.intensities.copy()
        other._spans = self._spans.copy()
        other._is_on = {grid: own.copy() for grid, own in self._is_on.items()}
        return other

    def fits(self, index: int, placement: Placement) -> bool:
        """Whether the limits leave room for the task there."""
        profile = self.profiles.get(placement.grid)
        return profile is None or profile.fits(placement.slots, self.tasks[index].power)

    def put(self, index: int, placement: Placement | None) -> None:
        """Give a task that has no placement this one, if any."""
        if not placement:
            return
        task = self.tasks[index]
        self.placements[index] = placement
        self.intensities[index] = task.curves[placement.grid].mean(placement.slots)
        if placement.grid in self.profiles:
            self.profiles[placement.grid].add(placement.slots, task.power)
            self._spans[:, index] = (placement.slots[0][0], placement.slots[-1][1])
            self._is_on[placement.grid][index] = True

    def take(self, index: int) -> Placement | None:
        """Take the task out, and return where it was."""
        placement = self.placements[index]
        self.placements[index] = None
        self.intensities[index] = np.nan
        if placement and placement.grid in self.profiles:
            self.profiles[placement.grid].remove(placement.slots, self.tasks[index].power)
            self._is_on[placement.grid][index] = False
        return placement

    def neighbours(self, placement: Placement) -> Ints:
        """The tasks that share a limit with the placement, and run or pause during it or right beside it."""
        starts, ends = self._spans
        overlaps = (starts <= placement.slots[-1][1]) & (ends >= placement.slots[0][0])
        return np.flatnonzero(overlaps & self._is_on.get(placement.grid, False))

    def cheapest(self, index: int, duals: DualPrices, *, first_found: bool = False) -> Placement | None:
        """The task's best placement in the room that is left, counting the dual prices, or None if it has none.

        Ties to ten digits go to the earliest start, then to the grid named first, as in `ranking`. If `first_found`,
        the first grid with room is taken, starting from the most promising.
        """
        grids = list(self.tasks[index].curves)
        lower_bounds = duals.lower_bounds[index]
        best = None
        best_rank = (math.inf, 0, 0)
        for position in lower_bounds.argsort(kind="stable").tolist():
            lower_bound = lower_bounds[position]
            if lower_bound == math.inf or lower_bound - _BOUND_ERROR * (1 + abs(lower_bound)) > best_rank[0]:
                break
            found = self.cheapest_on(index, grids[position], duals)
            if found:
                placement, intensity = found
                if first_found:
                    return placement
                rank = (float(f"{intensity:.10g}"), placement.slots[0][0], position)
                if rank < best_rank:
                    best = placement
                    best_rank = rank
        return best

    def cheapest_on(self, index: int, grid: str, duals: DualPrices) -> tuple[Placement, float] | None:
        """The same on one grid, with its mean intensity at the dual prices."""
        return self._search(index, grid, duals.curve(self.tasks[index], grid))

    def soonest(self, index: int) -> Placement | None:
        """The placement in the room that is left with which the task ends first, or None if it has none."""
        found = (
            self._search(index, grid, Curve(curve.start, curve.step, np.where(np.isnan(curve.values), np.nan, 0)))
            for grid, curve in self.tasks[index].curves.items()
        )
        return min((one[0] for one in found if one), key=lambda placement: placement.slots[-1][1], default=None)

    def _search(self, index: int, grid: str, curve: Curve) -> tuple[Placement, float] | None:
        raise_if_cancelled()
        self.work += 1
        task = self.tasks[index]
        demand = self.profiles[grid].narrowed(task) if grid in self.profiles else task.demand
        if not demand:
            return None
        try:
            slots = cheapest_slots(curve, demand)
        except NotReadyError:
            return None
        return Placement(grid, slots), curve.mean(slots)
