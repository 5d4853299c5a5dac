"""The capacity that is left on one grid, second by second."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide.data.slots import Slots, first_fit
from lowtide_gateway.scheduling.packing.problem import Commitment, Limit, Task
from lowtide_gateway.scheduling.planner import Demand

_ROUNDING = 1e-9  # Relative. Three jobs of 0.1 kW must fit under 0.3 kW.
_FOREVER = 2**62

RUNNING, POWER = 0, 1  # The two things that a job takes up, as indices.


class CapacityProfile:
    """The room left on a grid: `room[RUNNING, n]` jobs and `room[POWER, n]` kW from `edges[n]` to `edges[n + 1]`."""

    def __init__(self, limit: Limit, committed: Sequence[Commitment] = ()) -> None:
        running = math.inf if limit.running is None else limit.running
        power = math.inf if limit.power is None else limit.power + _ROUNDING * (limit.power or 1)
        self.limits: Floats = np.array([running, power], dtype=np.float64)
        times = np.array([time for job in committed for slot in job.placement.slots for time in slot], dtype=np.int64)
        powers = np.array([job.power for job in committed for _ in job.placement.slots], dtype=np.float64)
        self.edges: Ints = np.union1d(times, [-_FOREVER, _FOREVER])
        at = self.edges.searchsorted(times)
        signs = np.tile([1.0, -1.0], len(powers))
        changes = [np.bincount(at, amounts, len(self.edges) - 1) for amounts in (signs, signs * powers.repeat(2))]
        self.room: Floats = self.limits[:, None] - np.cumsum(changes, axis=1)

    def copy(self) -> "CapacityProfile":
        """A profile that can change without changing this one."""
        other = copy(self)
        other.room = self.room.copy()  # The edges are only ever replaced.
        return other

    def add(self, slots: Slots, power: float) -> None:
        """Count a job in, whether or not it fits."""
        self._change(slots, -1, -power)

    def remove(self, slots: Slots, power: float) -> None:
        """Count out a job that was added."""
        self._change(slots, 1, power)
        # Without this, every placement ever tried would leave its edges behind.
        differs = (self.room[:, 1:] != self.room[:, :-1]).any(0)
        self.edges = self.edges[np.concatenate([[True], differs, [True]])]
        self.room = self.room[:, np.concatenate([[True], differs])]

    def fits(self, slots: Slots, power: float) -> bool:
        """Whether one more job of this power can run in the slots."""
        return all(self._free(start, end, power) == ((start, end),) for start, end in slots)

    def narrowed(self, task: Task) -> Demand | None:
        """The task's demand, allowed only where there is room for it, or None if it does not fit there."""
        demand = task.demand
        free = tuple(slot for start, end in task.stretches for slot in self._free(start, end, task.power))
        if not first_fit(free, demand.duration, interruptible=demand.interruptible):
            return None
        return Demand(demand.duration, free[0][0], free[-1][1], demand.interruptible, free if len(free) > 1 else None)

    def room_at(self, times: Ints) -> Floats:
        """The room at each time, as [RUNNING or POWER, time]. It is infinite without a limit, and never negative."""
        return np.maximum(self.room[:, self.edges.searchsorted(times, side="right") - 1], 0)

    def _free(self, start: int, end: int, power: float) -> Slots:
        """The stretches of [start, end) with room for one more job of this power."""
        first, stop = self.edges.searchsorted((start + 1, end)).tolist()
        first -= 1
        has_room = np.zeros(stop - first + 2, dtype=bool)
        has_room[1:-1] = (self.room[RUNNING, first:stop] >= 1) & (self.room[POWER, first:stop] >= power)
        switches = self.edges[first : stop + 1][has_room[1:] != has_room[:-1]].tolist()
        if not switches:
            return ()
        switches[0] = max(switches[0], start)
        switches[-1] = min(switches[-1], end)
        return tuple(zip(switches[::2], switches[1::2], strict=True))

    def _change(self, slots: Slots, running: int, power: float) -> None:
        for start, end in slots:
            first = self._split(start)
            stop = self._split(end)
            self.room[RUNNING, first:stop] += running
            self.room[POWER, first:stop] += power

    def _split(self, time: int) -> int:
        """The index of an edge at this time, which is made if there is none."""
        index = int(self.edges.searchsorted(time))
        if self.edges[index] != time:
            self.edges = np.concatenate([self.edges[:index], [time], self.edges[index:]])
            self.room = np.concatenate([self.room[:, :index], self.room[:, index - 1 :]], axis=1)
        return index
