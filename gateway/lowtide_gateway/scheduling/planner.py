"""The cheapest way to fit a job into one forecast. Arrays only."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lowtide.data.series import Floats, Ints, take
from lowtide.data.slots import Slots, first_fit
from lowtide.data.times import HOUR, format_duration, format_time, steps_in
from lowtide.errors import NotReadyError
from lowtide_gateway.scheduling.pauses import without_idle_pauses

RANKED_HOURS = 24
_TIE = 1e-10  # Relative. Rounding must not make a later start look better.


@dataclass(frozen=True, slots=True)
class Curve:
    """An intensity that is constant within each step. NaN is a step without a value, which no job may touch."""

    start: int
    step: int
    values: Floats

    @property
    def end(self) -> int:
        """The Unix time at which the last step ends."""
        return self.start + len(self.values) * self.step

    @property
    def times(self) -> Ints:
        """When each step begins."""
        return self.start + self.step * np.arange(len(self.values))

    def at(self, times: Ints) -> Floats:
        """The value of the step that holds each time, or NaN."""
        return take(self.values, (times - self.start) // self.step)

    def pieces(self, start: int, end: int) -> tuple[Ints, Floats]:
        """The n + 1 edges and the n values of the steps in [start, end), a range that the curve must cover.

        The outer edges are cut to the range.
        """
        first = (start - self.start) // self.step
        stop = steps_in(end - self.start, self.step)
        edges = self.start + self.step * np.arange(first, stop + 1)
        edges[0] = start
        edges[-1] = end
        return edges, self.values[first:stop].astype(np.float64)

    def mean(self, slots: Slots) -> float:
        """The mean intensity over the slots, each step counting by its overlap. NaN unless all have a value."""
        if slots[0][0] < self.start or slots[-1][1] > self.end:
            return np.nan
        total = 0.0
        for start, end in slots:
            edges, values = self.pieces(start, end)
            total += float((edges[1:] - edges[:-1]) @ values)
        return total / sum(end - start for start, end in slots)

    def mean_of_known(self, start: int, end: int) -> float:
        """The mean over the part of [start, end) that has values, or NaN if none has."""
        start, end = max(start, self.start), min(end, self.end)
        if start >= end:
            return np.nan
        edges, values = self.pieces(start, end)
        seconds = np.diff(edges) * ~np.isnan(values)
        return float(np.average(np.nan_to_num(values), weights=seconds)) if seconds.any() else np.nan


@dataclass(frozen=True, slots=True)
class Demand:
    """What a job needs: `duration` seconds of running between the Unix times `earliest` and `deadline`.

    `allowed` are the stretches between those two in which it may run, if it may not in all. It fits into them.
    """

    duration: int
    earliest: int
    deadline: int
    interruptible: bool = False
    allowed: Slots | None = None

    @property
    def at_once(self) -> Slots:
        """The slots of running as soon as it may."""
        if self.allowed is None:
            return ((self.earliest, self.earliest + self.duration),)
        return first_fit(self.allowed, self.duration, interruptible=self.interruptible)


def hour_rank(forecast: Curve, now: int) -> float:
    """One more than the number of hours of the coming day that are cleaner than this. NaN unless all have values."""
    edges = [now // HOUR * HOUR + hours * HOUR for hours in range(RANKED_HOURS + 1)]
    edges[0] = min(now, max(edges[0], forecast.start))
    means = np.array([forecast.mean((hour,)) for hour in pairwise(edges)])
    return np.nan if np.isnan(means).any() else 1 + int(np.count_nonzero(means < means[0]))


def usable_pieces(curve: Curve, demand: Demand) -> tuple[Ints, Floats]:
    """The edges and values of the curve between the job's earliest start and its deadline, NaN where it may not run.

    Raises NotReadyError if the curve has too little of that range.
    """
    start = max(demand.earliest, curve.start)
    end = min(demand.deadline, curve.end)
    if end - start < demand.duration:
        raise NotReadyError(
            f"its forecast runs from {format_time(curve.start)} to {format_time(curve.end)}, which leaves no "
            f"{format_duration(demand.duration)} between {format_time(demand.earliest)} "
            f"and {format_time(demand.deadline)}"
        )
    edges, values = curve.pieces(start, end)
    if demand.allowed is None:
        return edges, values
    switches = np.ravel(demand.allowed)
    finer = np.union1d(edges, switches.clip(start, end))
    is_allowed = np.searchsorted(switches, finer[:-1], side="right") % 2 == 1
    return finer, np.where(is_allowed, values[np.searchsorted(edges, finer[:-1], side="right") - 1], np.nan)


def place(curve: Curve, demand: Demand) -> Slots:
    """The job's plan: `cheapest_slots`, without the pauses that save next to nothing."""
    slots = cheapest_slots(curve, demand)
    if len(slots) == 1:
        return slots
    edges, values = usable_pieces(curve, demand)
    return without_idle_pauses(edges, values, slots, _cheapest_window(edges, values, demand.duration))


def cheapest_slots(curve: Curve, demand: Demand) -> Slots:
    """The slots with the lowest mean intensity, and of equals the earliest.

    Raises NotReadyError if the curve leaves no room for the job.
    """
    edges, values = usable_pieces(curve, demand)
    cheapest = _cheapest_steps if demand.interruptible else _cheapest_window
    slots = cheapest(edges, values, demand.duration)
    if not slots:
        causes = "gaps in its forecast" if demand.allowed is None else "its forecast and the allowed times"
        raise NotReadyError(f"{causes} leave no {format_duration(demand.duration)} before the deadline")
    return slots


def _cheapest_window(edges: Ints, values: Floats, duration: int) -> Slots:
    """The cheapest unbroken slot, or none if every one touches a gap.

    The cost is linear in the start except where either end meets an edge, so the optimum is one of those starts.
    """
    starts = np.concatenate([edges, edges - duration])
    starts = starts[(starts >= edges[0]) & (starts + duration <= edges[-1])]
    lengths = edges[1:] - edges[:-1]
    gaps = np.isnan(values)

    def over_window(rates: np.ndarray) -> Floats:
        running = np.concatenate([[0], (rates * lengths).cumsum()])
        return np.asarray(np.interp(starts + duration, edges, running) - np.interp(starts, edges, running))

    costs = over_window(np.where(gaps, 0, values))
    if gaps.any():
        costs[over_window(gaps) > 0.5] = np.inf
    best = costs.min()
    if best == np.inf:
        return ()
    start = int(starts[costs <= best + _TIE * (1 + abs(best))].min())
    return ((start, start + duration),)


def _cheapest_steps(edges: Ints, values: Floats, duration: int) -> Slots:
    """The cheapest steps that add up to the duration, joined into slots, or none if there are too few."""
    lengths = np.where(np.isnan(values), 0, edges[1:] - edges[:-1])
    order = np.argsort(values, kind="stable")
    if lengths.sum() < duration:
        return ()
    # Cheapest first, each step gives as many seconds as the cheaper ones left to find.
    available = lengths[order]
    still_needed = np.maximum(duration - (available.cumsum() - available), 0)
    used = np.empty_like(lengths)
    used[order] = np.minimum(still_needed, available)
    starts = edges[:-1][used > 0]
    ends = (edges[:-1] + used)[used > 0]
    pauses = starts[1:] > ends[:-1]
    firsts = [int(starts[0]), *starts[1:][pauses].tolist()]
    lasts = [*ends[:-1][pauses].tolist(), int(ends[-1])]
    return tuple(zip(firsts, lasts, strict=True))
