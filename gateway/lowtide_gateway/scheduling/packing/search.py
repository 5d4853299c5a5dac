"""The heuristics: greedy construction, then ruin-and-recreate local search."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from lowtide.data.series import Floats
from lowtide_gateway.scheduling.packing.cost_tables import DualPrices
from lowtide_gateway.scheduling.packing.problem import Placement, Task
from lowtide_gateway.scheduling.packing.solution import Solution

Order: TypeAlias = Callable[[Task], tuple[float, ...]]

_MOST_WORK = 10_000  # Grids searched while moving jobs.
_MOVES_PER_TASK = 10  # In a row without gain, after which more are unlikely to help.
_MOST_EVICTED = 4
_MOST_RESTARTS = 5
# Shares of the moves. Prices say best where a job belongs, but among fixed neighbours its own cost is what counts.
_PRICED_TARGETS = 0.7
_PRICED_MOVES = 0.3
_EVEN_ODDS = 0.5


def highest_power_first(task: Task) -> tuple[float, ...]:
    """Without prices, the cleanest hours should go to the jobs that draw most."""
    return (-task.power, -task.demand.duration)


def largest_first(task: Task) -> tuple[float, ...]:
    """With prices, what is left is to fit the jobs together, and small or interruptible ones fill the gaps."""
    return (task.demand.interruptible, -task.energy, -task.demand.duration)


def smallest_first(task: Task) -> tuple[float, ...]:
    """When not all fit, one large job should not keep out several small ones."""
    return (task.demand.duration, task.power)


def most_urgent_first(task: Task) -> tuple[float, ...]:
    """Jobs with few choices should have them before the others do."""
    return (len(task.curves), task.demand.deadline, -task.demand.duration)


def greedy(empty: Solution, order: Order, duals: DualPrices, deadline: float = math.inf) -> Solution:
    """A solution in which each task in turn got the cheapest room left. `empty` is the one with no task in it.

    Every task gets its turn, but after the deadline it takes the first grid with room.
    """
    solution = empty.copy()
    for index in _in_order(empty.tasks, order):
        solution.put(index, solution.cheapest(index, duals, first_found=time.monotonic() > deadline))
    return solution


def greedy_earliest_finish(empty: Solution, order: Order, deadline: float) -> Solution:
    """Each task gets the room in which it ends soonest. That ignores the cost, but wastes little room."""
    return _placed_in_order(empty, _in_order(empty.tasks, order), Solution.soonest, deadline)


def greedy_priced(
    empty: Solution, priced: DualPrices, unpriced: DualPrices, by_cost: Sequence[int], count: int, deadline: float
) -> Solution:
    """Greedy at the dual prices. It aims at the first `count` tasks of `by_cost`, and gives the rest what is left.

    While any of those finds no room, it starts again with them first.
    """
    sequence = sorted(by_cost[:count], key=lambda index: largest_first(empty.tasks[index]))
    best = empty
    for _ in range(_MOST_RESTARTS):
        solution = _placed_in_order(
            empty, [*sequence, *by_cost[count:]], partial(Solution.cheapest, duals=priced), deadline
        )
        reinsert_each(solution, unpriced, deadline)
        best = better(best, solution)
        left_out = [index for index in sequence if not solution.placements[index]]
        if not left_out or time.monotonic() > deadline:
            break
        sequence = left_out + [index for index in sequence if solution.placements[index]]
    return best


def better(solution: Solution, other: Solution) -> Solution:
    """The one that places more tasks, or else costs less, or else the first."""
    return other if other.score.beats(solution.score) else solution


def reinsert_each(solution: Solution, duals: DualPrices, deadline: float) -> None:
    """Move each task in turn to the cheapest room that the others leave it."""
    for index in _in_order(solution.tasks, highest_power_first):
        if time.monotonic() > deadline:
            return
        solution.take(index)
        solution.put(index, solution.cheapest(index, duals))


def ruin_and_recreate(
    solution: Solution, empty: Solution, unpriced: DualPrices, priced: DualPrices, deadline: float
) -> None:
    """Again and again, give a badly placed task a better place, re-place those in its way, and undo it unless it helps.

    The draws are seeded, so the moves are the same every time.
    """
    random = np.random.default_rng(0)
    tasks = solution.tasks
    energies = np.array([task.energy for task in tasks])
    durations = np.array([task.demand.duration for task in tasks])
    ideal = unpriced.lower_bounds.min(1)
    placeable = np.isfinite(ideal)
    most_work = solution.work + empty.work + _MOST_WORK
    stalled = 0
    while stalled < _MOVES_PER_TASK * len(tasks) and solution.work + empty.work < most_work:
        if time.monotonic() > deadline:
            return
        left_out = placeable & np.isnan(solution.intensities)
        regrets = np.nan_to_num(solution.intensities - ideal).clip(0) * energies
        if left_out.any() and (random.random() < _EVEN_ODDS or not regrets.any()):
            weights = left_out / durations  # A short job is likelier to be squeezed in.
        else:
            weights = np.sqrt(regrets)
        if not weights.any():
            return
        index = _draw(weights, random)
        target = _target(empty, index, priced if random.random() < _PRICED_TARGETS else unpriced, random)
        duals = priced if random.random() < _PRICED_MOVES else unpriced
        gained = target is not None and _move(solution, index, target, duals, random)
        stalled = 0 if gained else stalled + 1


def _target(empty: Solution, index: int, duals: DualPrices, random: np.random.Generator) -> Placement | None:
    """Where the task would like to be: its best place on one of its better grids, or any place now and then."""
    lower_bounds = duals.lower_bounds[index]
    ranked = lower_bounds.argsort(kind="stable")[: np.isfinite(lower_bounds).sum()]
    position = ranked[(random.geometric(_EVEN_ODDS) - 1) % len(ranked)]
    grid = list(empty.tasks[index].curves)[position]
    found = empty.cheapest_on(index, grid, duals)
    if not found:
        return None
    if random.random() < _EVEN_ODDS:
        return found[0]
    demand = empty.tasks[index].demand
    start = int(random.integers(demand.earliest, demand.deadline - demand.duration + 1))
    return Placement(grid, ((start, start + demand.duration),))


def _move(solution: Solution, index: int, target: Placement, duals: DualPrices, random: np.random.Generator) -> bool:
    """Clear room around the target, and place the task and then those evicted. Returns whether that helped."""
    before = solution.score
    was = {index: solution.take(index)}
    for other in random.permutation(solution.neighbours(target))[: random.integers(1, _MOST_EVICTED + 1)].tolist():
        was[other] = solution.take(other)
    evicted = sorted(list(was)[1:], key=lambda other: largest_first(solution.tasks[other]))
    lost = 0
    for moved in (index, *evicted):
        solution.put(moved, solution.cheapest(moved, duals))
        lost += solution.placements[moved] is None
        if lost > (was[index] is None):
            break
    after = solution.score
    if after <= before:
        return after.beats(before)
    for moved in was:
        solution.take(moved)
    for moved, placement in was.items():
        solution.put(moved, placement)
    return False


def _placed_in_order(
    empty: Solution, sequence: Sequence[int], choose: Callable[[Solution, int], Placement | None], deadline: float
) -> Solution:
    solution = empty.copy()
    for index in sequence:
        if time.monotonic() > deadline:
            break
        solution.put(index, choose(solution, index))
    return solution


def _draw(weights: Floats, random: np.random.Generator) -> int:
    running = weights.cumsum()
    return int(running.searchsorted(random.random() * running[-1], side="right"))


def _in_order(tasks: Sequence[Task], order: Order) -> list[int]:
    return sorted(range(len(tasks)), key=lambda index: order(tasks[index]))
