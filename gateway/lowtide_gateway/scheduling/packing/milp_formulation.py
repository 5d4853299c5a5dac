"""The packing problem as a time-indexed mixed-integer linear program (MILP), and its answer as placements."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lowtide.data.series import Floats, Ints
from lowtide.data.slots import Slots, joined
from lowtide_gateway.scheduling.packing.capacity import POWER
from lowtide_gateway.scheduling.packing.milp_discretisation import Discretisation, TaskOnGrid
from lowtide_gateway.scheduling.packing.problem import Placement

_MOST_NODES = 100  # Of the branch-and-bound tree.
_MOST_VARIABLES = 5_500
_MOST_TERMS = 30_000
_MOST_OVERLAPS = 2_000_000  # Of one task's starts with the cells, to bound memory.


class TooLargeError(Exception):
    """The program would take the solver too long."""


@dataclass(frozen=True, slots=True)
class _Choices:
    """A task's variables on one grid, each for the stretch that begins at its start."""

    index: int
    variables: Ints
    starts: Ints
    seconds: int  # Of running, for each unit of a variable.
    ends: Ints | None = None  # Of the cells, for an interruptible task, which may run anywhere in them.


class Formulation:
    """A program in which each task is on at most one grid, and the limits hold in every cell.

    A continuous task has a binary variable for each start, and an interruptible one a count of ticks for each cell.
    A tick is the longest time that divides every cell and duration.
    """

    def __init__(self, task_count: int, least_placed: int) -> None:
        self.program = Program()
        self.assignment_variables: list[int] = []  # For each task and grid: 1 if the task runs there.
        self._task_rows = self.program.add_rows(np.full(task_count, least_placed == task_count), 1)
        self._count_row = self.program.add_rows(least_placed, np.inf)
        self._unlimited: dict[int, tuple[int, Placement]] = {}
        self._choices: dict[str, list[_Choices]] = {}

    def add_unlimited(self, index: int, placement: Placement, cost: float) -> None:
        """Let the task take a placement that no limit applies to."""
        self._unlimited[self._add_assignment_variable(index, cost)] = (index, placement)

    def add_grid(self, grid: str, tasks: Mapping[int, TaskOnGrid], times: Discretisation) -> None:
        """Let the tasks run on a limited grid. Raises TooLargeError."""
        program = self.program
        lengths = np.diff(times.edges)
        tick = int(np.gcd.reduce([*lengths, *(on_grid.task.demand.duration for on_grid in tasks.values())]))
        # Among continuous jobs, the load can pass the room only where one starts or the room changes.
        constrained = np.ones(len(lengths), dtype=bool)
        if len(times.starts) == len(tasks) and not times.relaxed:
            constrained = np.isin(times.edges[:-1], np.concatenate(list(times.starts.values())))
            constrained[1:] |= (times.room[:, 1:] != times.room[:, :-1]).any(0)
        rows = np.full(times.room.shape, -1)
        limited = constrained & np.isfinite(times.room)
        rows[limited] = program.add_rows(-np.inf, times.room[limited])
        self._choices[grid] = []
        for index, on_grid in tasks.items():
            if index in times.starts:
                choices = self._add_windows(index, on_grid, times, rows)
            else:
                choices = self._add_cells(index, on_grid, times, rows, tick)
            # What the task runs here is all of its duration or nothing.
            link = program.add_rows(0, 0)
            program.add_terms(link, choices.variables)
            units = on_grid.task.demand.duration // choices.seconds
            program.add_terms(link, self._add_assignment_variable(index), -units)
            self._choices[grid].append(choices)
            if program.variable_count > _MOST_VARIABLES or program.term_count > _MOST_TERMS:
                raise TooLargeError

    def placements(self, values: Floats) -> dict[int, Placement]:
        """The placement of each task that has one, given values of the variables and no relaxed discretisation."""
        units = values.round().astype(np.int64)
        found = dict(choice for variable, choice in self._unlimited.items() if units[variable])
        for grid, all_choices in self._choices.items():
            filled: dict[int, int] = {}
            for choices in all_choices:
                if slots := _slots(choices, units[choices.variables], filled):
                    found[choices.index] = Placement(grid, slots)
        return found

    def _add_assignment_variable(self, index: int, cost: float = 0) -> int:
        variable = int(self.program.add_variables(cost)[0])
        self.program.add_terms([self._task_rows[index], self._count_row[0]], variable)
        self.assignment_variables.append(variable)
        return variable

    def _add_windows(self, index: int, on_grid: TaskOnGrid, times: Discretisation, rows: Ints) -> _Choices:
        """A variable for each start of a continuous task."""
        task = on_grid.task
        starts = times.starts[index]
        ends = starts + task.demand.duration
        cells = np.flatnonzero((rows >= 0).any(0))
        if len(starts) * len(cells) > _MOST_OVERLAPS:
            raise TooLargeError
        variables = self.program.add_variables(task.power * on_grid.sums(starts, ends), integer=not times.relaxed)
        overlaps = np.minimum(ends[:, None], times.edges[cells + 1]) - np.maximum(starts[:, None], times.edges[cells])
        window, cell = np.nonzero(overlaps > 0)
        shares = overlaps[window, cell] / np.diff(times.edges)[cells[cell]]
        self._add_load(rows[:, cells[cell]], variables[window], shares, task.power)
        return _Choices(index, variables, starts, task.demand.duration)

    def _add_cells(self, index: int, on_grid: TaskOnGrid, times: Discretisation, rows: Ints, tick: int) -> _Choices:
        """A variable for how many ticks an interruptible task runs in each cell."""
        program = self.program
        power = on_grid.task.power
        sums = on_grid.sums(times.edges[:-1], times.edges[1:])
        cells = np.flatnonzero(~np.isnan(sums))
        ticks = np.diff(times.edges)[cells] // tick
        variables = program.add_variables(power * sums[cells] / ticks, ticks, integer=not times.relaxed)
        # Jobs can take turns in a cell if only their number counts. Under a limit on power, each books all of it.
        booked = (rows[POWER, cells] >= 0) & (ticks > 1) & (not times.relaxed)
        self._add_load(rows[:, cells[~booked]], variables[~booked], 1 / ticks[~booked], power)
        bookings = program.add_variables(np.zeros(booked.sum()))
        links = program.add_rows(-np.inf, np.zeros(len(bookings)))
        program.add_terms(links, variables[booked], 1 / ticks[booked])
        program.add_terms(links, bookings, -1)
        self._add_load(rows[:, cells[booked]], bookings, np.ones(len(bookings)), power)
        return _Choices(index, variables, times.edges[cells], tick, times.edges[cells + 1])

    def _add_load(self, rows: Ints, variables: Ints, shares: Floats, power: float) -> None:
        """Count each variable for a share of its cell. `rows` is [RUNNING or POWER, variable], and -1 for no limit."""
        for own, amount in zip(rows, (1, power), strict=True):
            self.program.add_terms(own[own >= 0], variables[own >= 0], amount * shares[own >= 0])


def _slots(choices: _Choices, units: Ints, filled: dict[int, int]) -> Slots:
    """The slots for these units of each choice. `filled` has the seconds given out so far in each cell, by its start.

    In a cell, each job starts where the last one stopped and wraps around at the end, which is McNaughton's rule: no
    more run together than their total time requires.
    """
    stretches = []
    for choice in np.flatnonzero(units):
        start = int(choices.starts[choice])
        seconds = int(units[choice]) * choices.seconds
        if choices.ends is None:
            return ((start, start + seconds),)
        end = int(choices.ends[choice])
        resume = start + filled.get(start, 0) % (end - start)
        filled[start] = filled.get(start, 0) + seconds
        stretches += [(resume, min(end, resume + seconds)), (start, start + resume + seconds - end)]
    return joined(stretches)


@dataclass(frozen=True, slots=True)
class MilpResult:
    """The best values that were found, if any, and a number below which the objective cannot be."""

    values: Floats | None
    bound: float


class Program:
    """Variables from 0 up to a maximum, and sums of them that must lie in a range."""

    def __init__(self) -> None:
        self.variable_count = 0
        self.term_count = 0
        self._row_count = 0
        self._variables: list[Floats] = []  # Each is [cost, maximum or whether integer, variable].
        self._rows: list[Floats] = []  # [least or most, row]
        self._terms: list[Floats] = []  # [row, variable or factor, term]

    @property
    def costs(self) -> Floats:
        """What a unit of each variable costs."""
        return np.concatenate([block[0] for block in self._variables])

    def add_variables(self, costs: ArrayLike, most: ArrayLike = 1, *, integer: bool = True) -> Ints:
        """A variable for each cost. Returns their numbers."""
        self._variables.append(_stacked(costs, most, integer))
        first = self.variable_count
        self.variable_count += self._variables[-1].shape[1]
        return np.arange(first, self.variable_count)

    def add_rows(self, least: ArrayLike, most: ArrayLike) -> Ints:
        """A sum, as yet empty, for each range. Returns their numbers."""
        self._rows.append(_stacked(least, most))
        first = self._row_count
        self._row_count += self._rows[-1].shape[1]
        return np.arange(first, self._row_count)

    def add_terms(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike = 1) -> None:
        """Add to each of the rows its factor times its variable."""
        self._terms.append(_stacked(rows, variables, factors))
        self.term_count += self._terms[-1].shape[1]

    def minimise(self, costs: Floats, deadline: float) -> MilpResult:
        """Solve for these costs, until a limit on nodes or the monotonic time `deadline`."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csc_array

        seconds = deadline - time.monotonic()
        if seconds <= 0:
            return MilpResult(None, -math.inf)
        _, maxima, integer = np.concatenate(self._variables, axis=1)
        least, most = np.concatenate(self._rows, axis=1)
        rows, variables, factors = np.concatenate(self._terms, axis=1)
        matrix = csc_array((factors, (rows.astype(np.int32), variables.astype(np.int32))), (len(least), len(maxima)))
        # SciPy passes `threads` on to HiGHS, but warns that it does. `catch_warnings` is not safe among threads.
        warnings.filterwarnings("ignore", r"Unrecognized options detected: \{'threads'\}")
        options = {"threads": 1, "presolve": False, "mip_rel_gap": 0, "node_limit": _MOST_NODES, "time_limit": seconds}
        result = milp(
            costs,
            integrality=integer.astype(np.int64),
            bounds=Bounds(0, maxima),
            constraints=LinearConstraint(matrix, least, most),
            options=options,  # type: ignore[arg-type]
        )
        return MilpResult(result.x, -math.inf if result.mip_dual_bound is None else result.mip_dual_bound)


def _stacked(*rows: ArrayLike) -> Floats:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, rows)), dtype=np.float64)
