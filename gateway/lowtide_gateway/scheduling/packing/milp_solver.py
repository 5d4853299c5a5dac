"""Proves a solution the best, or finds a better one, with HiGHS.

Each goal takes up to two programs. The first gives placements, and a bound too if its discretisation is complete. If
it is not, a second with the limits relaxed gives the bound alone.
"""

import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.slots import seconds_in
from lowtide_gateway.scheduling.packing.cost_tables import DualPrices
from lowtide_gateway.scheduling.packing.milp_discretisation import TaskOnGrid, discretise, discretise_relaxed
from lowtide_gateway.scheduling.packing.milp_formulation import Formulation, TooLargeError
from lowtide_gateway.scheduling.packing.solution import Solution

_MOST_TASKS = 200
_MOST_PAIRS = 500  # Of a task and a grid.
_MOST_VARIABLES_UNPROVEN = 1_500  # In a program that cannot end in a proof. Larger ones are slow and gain little.
_SCALED_TOTAL = 1e4  # HiGHS's tolerances are absolute, so costs are scaled to about this total.
_PROVEN = 1e-8  # Relative. A total this near its bound is the best.


@dataclass(frozen=True, slots=True)
class Incumbent:
    """The best solution so far, and what is proven about all solutions."""

    solution: Solution
    most_placed: int
    least_total: float  # With at least as many tasks placed as this solution has.

    @property
    def places_most(self) -> bool:
        """Whether no solution places more tasks."""
        return self.solution.placed >= self.most_placed

    @property
    def is_cheapest(self) -> bool:
        """Whether no solution places as many for less."""
        total = self.solution.score.total
        return total - self.least_total <= _PROVEN * abs(total)


class MilpSolver:
    """Formulates the problem for HiGHS if it is small enough. `empty` is the solution with no task in it."""

    def __init__(self, empty: Solution, duals: DualPrices, deadline: float) -> None:
        self._empty = empty
        self._duals = duals
        self._deadline = deadline

    def place_more(self, incumbent: Incumbent) -> Incumbent:
        """The incumbent after a search for a solution that places more tasks."""
        cutoffs = np.full(len(self._empty.tasks), np.inf)
        for relaxed in (False, True):
            with suppress(TooLargeError):
                formulation, gives_bound = self._formulate(incumbent.solution.placed, cutoffs, relaxed)
                costs = np.zeros(formulation.program.variable_count)
                costs[formulation.assignment_variables] = -1
                result = formulation.program.minimise(costs, self._deadline)
                if not relaxed:
                    incumbent = self._adopt(incumbent, formulation, result.values)
                if gives_bound and result.bound > -math.inf:
                    return replace(incumbent, most_placed=min(incumbent.most_placed, math.floor(1e-4 - result.bound)))
            if incumbent.places_most:
                break
        return incumbent

    def cost_less(self, incumbent: Incumbent, cutoffs: Floats) -> Incumbent:
        """The incumbent after a search for a cheaper solution, in which no task's priced mean passes its cutoff."""
        scale = _SCALED_TOTAL / (abs(incumbent.solution.score.total) or 1)
        for relaxed in (False, True):
            with suppress(TooLargeError):
                formulation, gives_bound = self._formulate(incumbent.solution.placed, cutoffs, relaxed)
                result = formulation.program.minimise(scale * formulation.program.costs, self._deadline)
                if not relaxed:
                    incumbent = self._adopt(incumbent, formulation, result.values)
                if gives_bound:
                    return replace(incumbent, least_total=max(incumbent.least_total, result.bound / scale))
        return incumbent

    def _formulate(self, least_placed: int, cutoffs: Floats, relaxed: bool) -> tuple[Formulation, bool]:
        """The program, and whether its bound holds for the true problem. Raises TooLargeError.

        With `relaxed`, it always does: each grid that cannot be formulated completely is relaxed.
        """
        empty = self._empty
        lower_bounds = self._duals.lower_bounds
        promising = np.isfinite(lower_bounds) & (lower_bounds <= cutoffs[:, None])
        if len(empty.tasks) > _MOST_TASKS or promising.sum() > _MOST_PAIRS or time.monotonic() > self._deadline:
            raise TooLargeError
        formulation = Formulation(len(empty.tasks), least_placed)
        tasks: dict[str, dict[int, TaskOnGrid]] = defaultdict(dict)
        for index, position in np.argwhere(promising).tolist():
            task = empty.tasks[index]
            grid = list(task.curves)[position]
            found = empty.cheapest_on(index, grid, self._duals)
            if not found:
                continue
            if grid not in empty.profiles:
                formulation.add_unlimited(index, found[0], task.energy * found[1])
            elif demand := empty.profiles[grid].narrowed(task):
                tasks[grid][index] = TaskOnGrid(task, grid, demand, self._duals, cutoffs[index])
        gives_bound = True
        for grid, own in tasks.items():
            discretisation = discretise(own, empty.profiles[grid], len(own) / promising.sum())
            if relaxed and not discretisation.complete:
                discretisation = discretise_relaxed(own, empty.profiles[grid])
            gives_bound &= discretisation.complete or discretisation.relaxed
            formulation.add_grid(grid, own, discretisation)
            if not gives_bound and formulation.program.variable_count > _MOST_VARIABLES_UNPROVEN:
                raise TooLargeError
        return formulation, gives_bound

    def _adopt(self, incumbent: Incumbent, formulation: Formulation, values: Floats | None) -> Incumbent:
        """The incumbent with these values, if they are better. They are checked, since HiGHS has tolerances."""
        if values is None:
            return incumbent
        solution = self._empty.copy()
        for index, placement in formulation.placements(values).items():
            if seconds_in(placement.slots) == solution.tasks[index].demand.duration and solution.fits(index, placement):
                solution.put(index, placement)
        return replace(incumbent, solution=solution) if solution.score.beats(incumbent.solution.score) else incumbent
