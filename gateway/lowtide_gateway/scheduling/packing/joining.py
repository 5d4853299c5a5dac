"""Taking the pauses that save next to nothing out of a finished layout."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lowtide.data.slots import Slots, first_fit, joined, seconds_in
from lowtide.serving.workers import raise_if_cancelled
from lowtide_gateway.scheduling.packing.layout import Layout
from lowtide_gateway.scheduling.packing.problem import Placement
from lowtide_gateway.scheduling.pauses import pause_price, slots_from
from lowtide_gateway.scheduling.planner import place

_MOST_TRADES = 40_000  # Pairs of tasks that are tried.
_CROWD = 20
_TIE = 1e-10  # Relative.


def join_slots(layout: Layout, seconds: float) -> Layout:
    """A copy in which each task that pauses was re-planned in the room left, and traded times with its neighbours."""
    deadline = time.monotonic() + seconds
    layout = layout.copy()
    trades_left = _MOST_TRADES
    changed = True
    while changed:
        changed = False
        for index in _pausing(layout, deadline):
            changed |= _adopt(layout, {index: _replanned(layout, index)})
        for index in _pausing(layout, deadline):
            for other in islice(_partners(layout, index), trades_left):
                trades_left -= 1
                changed |= any(_adopt(layout, trade) for trade in _trades(layout, index, other))
        changed &= bool(layout.loads) and trades_left > 0
    return layout


def _pausing(layout: Layout, deadline: float) -> Iterator[int]:
    for index, placement in enumerate(layout.placements):
        raise_if_cancelled()
        if placement and len(placement.slots) > 1 and time.monotonic() < deadline:
            yield index


def _partners(layout: Layout, index: int) -> Iterator[int]:
    """The tasks beside this one. In a crowd, only those that start just as it pauses, or stop just as it resumes."""
    beside = [other for other in layout.in_way_of(_placed(layout, index)).tolist() if other != index]
    for other in beside:
        own = _placed(layout, index).slots
        stops, resumptions = {end for _, end in own[:-1]}, {start for start, _ in own[1:]}
        takes_turns = any(start in stops or end in resumptions for start, end in _placed(layout, other).slots)
        if takes_turns or len(beside) < _CROWD:
            yield other


def _replanned(layout: Layout, index: int) -> Slots:
    task = layout.tasks[index]
    placement = layout.take(index)
    assert placement
    demand = layout.loads[placement.grid].narrowed(task) if placement.grid in layout.loads else task.demand
    layout.put(index, placement)
    return place(task.curves[placement.grid], demand) if demand else placement.slots


def _trades(layout: Layout, one: int, other: int) -> Iterator[dict[int, Slots]]:
    """Of the time in which just one of two tasks runs, either takes the earlier part, and leaves the rest."""
    slots = {index: _placed(layout, index).slots for index in (one, other)}
    pool = _either(slots[one], slots[other])
    shared = _either(joined(slots[one] + slots[other]), pool)
    for first, second in ((one, other), (other, one)):
        earlier = joined(first_fit(pool, seconds_in(slots[first]) - seconds_in(shared), interruptible=True))
        yield {first: joined(shared + earlier), second: joined(shared + _either(pool, earlier))}


def _either(some: Slots, others: Slots) -> Slots:
    """The time that is in just one of the two."""
    return slots_from(np.setxor1d(np.array(some, np.int64), np.array(others, np.int64)))


def _adopt(layout: Layout, plans: dict[int, Slots]) -> bool:
    """Give tasks these slots on their grids, if they may have them and that spares pauses at less than their price.

    Shorter pauses at no cost are taken too, so that a task's slots can close up past several others.
    """
    old = {index: _placed(layout, index) for index in plans}
    if _pausing_of(list(plans.values())) >= _pausing_of([placement.slots for placement in old.values()]):
        return False
    gain = 0.0
    for index, slots in plans.items():
        task = layout.tasks[index]
        may_pause = task.demand.interruptible
        if (len(slots) > 1 and not may_pause) or joined(task.stretches + slots) != joined(task.stretches):
            return False
        cost = task.energy * layout.intensities[index]
        gain += cost * (1 + _TIE) - task.energy * task.curves[old[index].grid].mean(slots)
        gain += pause_price(cost, old[index].slots) * (len(old[index].slots) - len(slots))
    if not gain >= 0:  # NaN where a curve has no value.
        return False
    new = {index: Placement(old[index].grid, slots) for index, slots in plans.items()}
    if _put_all(layout, new):
        return True
    _put_all(layout, old)
    return False


def _pausing_of(plans: list[Slots]) -> tuple[int, int]:
    """Less with fewer pauses, or else with shorter ones."""
    return sum(map(len, plans)), sum(slots[-1][1] - slots[0][0] for slots in plans)


def _put_all(layout: Layout, placements: dict[int, Placement]) -> bool:
    """Move the tasks there, and say whether the limits hold."""
    for index in placements:
        layout.take(index)
    fit = True
    for index, placement in placements.items():
        fit &= layout.fits(index, placement)
        layout.put(index, placement)
    return fit


def _placed(layout: Layout, index: int) -> Placement:
    placement = layout.placements[index]
    assert placement
    return placement
