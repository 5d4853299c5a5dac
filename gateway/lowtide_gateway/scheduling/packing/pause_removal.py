"""Taking the pauses that save next to nothing out of a finished solution."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lowtide.data.slots import Slots, first_fit, joined, seconds_in
from lowtide.serving.workers import raise_if_cancelled
from lowtide_gateway.scheduling.packing.problem import Placement
from lowtide_gateway.scheduling.packing.solution import Solution
from lowtide_gateway.scheduling.pauses import pause_price, slots_from
from lowtide_gateway.scheduling.planner import place

_MOST_SWAPS = 40_000  # Pairs of tasks that are tried.
_MANY_NEIGHBOURS = 20
_TIE = 1e-10  # Relative.


def remove_pauses(solution: Solution, seconds: float) -> Solution:
    """A copy in which each task that pauses was re-planned in the room left, and swapped times with its neighbours."""
    deadline = time.monotonic() + seconds
    solution = solution.copy()
    swaps_left = _MOST_SWAPS
    changed = True
    while changed:
        changed = False
        for index in _pausing(solution, deadline):
            changed |= _adopt(solution, {index: _replanned(solution, index)})
        for index in _pausing(solution, deadline):
            for other in islice(_swap_partners(solution, index), swaps_left):
                swaps_left -= 1
                changed |= any(_adopt(solution, swap) for swap in _swaps(solution, index, other))
        changed &= bool(solution.profiles) and swaps_left > 0
    return solution


def _pausing(solution: Solution, deadline: float) -> Iterator[int]:
    for index, placement in enumerate(solution.placements):
        raise_if_cancelled()
        if placement and len(placement.slots) > 1 and time.monotonic() < deadline:
            yield index


def _swap_partners(solution: Solution, index: int) -> Iterator[int]:
    """The tasks beside this one. Among many, only those that start just as it pauses, or stop just as it resumes."""
    beside = [other for other in solution.neighbours(_placed(solution, index)).tolist() if other != index]
    for other in beside:
        own = _placed(solution, index).slots
        stops, resumptions = {end for _, end in own[:-1]}, {start for start, _ in own[1:]}
        takes_turns = any(start in stops or end in resumptions for start, end in _placed(solution, other).slots)
        if takes_turns or len(beside) < _MANY_NEIGHBOURS:
            yield other


def _replanned(solution: Solution, index: int) -> Slots:
    task = solution.tasks[index]
    placement = solution.take(index)
    assert placement
    demand = solution.profiles[placement.grid].narrowed(task) if placement.grid in solution.profiles else task.demand
    solution.put(index, placement)
    return place(task.curves[placement.grid], demand) if demand else placement.slots


def _swaps(solution: Solution, one: int, other: int) -> Iterator[dict[int, Slots]]:
    """Of the time in which just one of two tasks runs, either takes the earlier part, and leaves the rest."""
    slots = {index: _placed(solution, index).slots for index in (one, other)}
    pool = _symmetric_difference(slots[one], slots[other])
    shared = _symmetric_difference(joined(slots[one] + slots[other]), pool)
    for first, second in ((one, other), (other, one)):
        earlier = joined(first_fit(pool, seconds_in(slots[first]) - seconds_in(shared), interruptible=True))
        yield {first: joined(shared + earlier), second: joined(shared + _symmetric_difference(pool, earlier))}


def _symmetric_difference(some: Slots, others: Slots) -> Slots:
    """The time that is in just one of the two."""
    return slots_from(np.setxor1d(np.array(some, np.int64), np.array(others, np.int64)))


def _adopt(solution: Solution, plans: dict[int, Slots]) -> bool:
    """Give tasks these slots on their grids, if they may have them and that spares pauses at less than their price.

    Shorter pauses at no cost are taken too, so that a task's slots can close up past several others.
    """
    old = {index: _placed(solution, index) for index in plans}
    if _pause_score(list(plans.values())) >= _pause_score([placement.slots for placement in old.values()]):
        return False
    gain = 0.0
    for index, slots in plans.items():
        task = solution.tasks[index]
        may_pause = task.demand.interruptible
        if (len(slots) > 1 and not may_pause) or joined(task.stretches + slots) != joined(task.stretches):
            return False
        cost = task.energy * solution.intensities[index]
        gain += cost * (1 + _TIE) - task.energy * task.curves[old[index].grid].mean(slots)
        gain += pause_price(cost, old[index].slots) * (len(old[index].slots) - len(slots))
    if not gain >= 0:  # NaN where a curve has no value.
        return False
    new = {index: Placement(old[index].grid, slots) for index, slots in plans.items()}
    if _put_all(solution, new):
        return True
    _put_all(solution, old)
    return False


def _pause_score(plans: list[Slots]) -> tuple[int, int]:
    """Less with fewer pauses, or else with shorter ones."""
    return sum(map(len, plans)), sum(slots[-1][1] - slots[0][0] for slots in plans)


def _put_all(solution: Solution, placements: dict[int, Placement]) -> bool:
    """Move the tasks there, and say whether the limits hold."""
    for index in placements:
        solution.take(index)
    fit = True
    for index, placement in placements.items():
        fit &= solution.fits(index, placement)
        solution.put(index, placement)
    return fit


def _placed(solution: Solution, index: int) -> Placement:
    placement = solution.placements[index]
    assert placement
    return placement
