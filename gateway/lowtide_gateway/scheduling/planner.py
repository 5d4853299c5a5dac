"""The cheapest way to fit a job into one forecast. Arrays only."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide.data.times import format_duration, format_time, steps_in
from lowtide.errors import NotReadyError

Slots: TypeAlias = tuple[tuple[int, int], ...]

_TIE = 1e-10  # Relative. Rounding must not make a later start look better.


@dataclass(frozen=True, slots=True)
class Curve:
    """An intensity that is constant within each step. NaN is a step without a value, which no job may touch."""

    start: int
    step: int
    values: Floats

    @property
    def end(self) -> int:
        return self.start + len(self.values) * self.step

    def pieces(self, start: int, end: int) -> tuple[Ints, Floats]:
        """The edges and the values of the steps in a range that the curve covers, cut to that range."""
        first = (start - self.start) // self.step
        stop = steps_in(end - self.start, self.step)
        edges = self.start + self.step * np.arange(first, stop + 1)
        edges[0] = start
        edges[-1] = end
        return edges, self.values[first:stop].astype(np.float64)

    def mean(self, slots: Slots) -> float:
        """Each step counts by its overlap. NaN unless the curve has a value throughout."""
        if slots[0][0] < self.start or slots[-1][1] > self.end:
            return np.nan
        total = 0.0
        for start, end in slots:
            edges, values = self.pieces(start, end)
            total += float((edges[1:] - edges[:-1]) @ values)
        return total / sum(end - start for start, end in slots)


@dataclass(frozen=True, slots=True)
class Demand:
    duration: int
    earliest: int
    deadline: int
    interruptible: bool = False

    @property
    def at_once(self) -> Slots:
        return ((self.earliest, self.earliest + self.duration),)


def place(curve: Curve, demand: Demand) -> Slots:
    """The true optimum, and of equals the earliest."""
    start = max(demand.earliest, curve.start)
    end = min(demand.deadline, curve.end)
    if end - start < demand.duration:
        raise NotReadyError(
            f"its forecast runs from {format_time(curve.start)} to {format_time(curve.end)}, which leaves no "
            f"{format_duration(demand.duration)} between {format_time(demand.earliest)} "
            f"and {format_time(demand.deadline)}"
        )
    slots = (_cheapest_steps if demand.interruptible else _cheapest_window)(*curve.pieces(start, end), demand.duration)
    if not slots:
        raise NotReadyError(f"gaps in its forecast leave no {format_duration(demand.duration)} before the deadline")
    return slots


def _cheapest_window(edges: Ints, values: Floats, duration: int) -> Slots:
    """The cost is linear in the start except where either end meets an edge, so the optimum is one of those starts."""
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
    if (best := costs.min()) == np.inf:
        return ()
    start = int(starts[costs <= best + _TIE * (1 + abs(best))].min())
    return ((start, start + duration),)


def _cheapest_steps(edges: Ints, values: Floats, duration: int) -> Slots:
    lengths = np.where(np.isnan(values), 0, edges[1:] - edges[:-1])
    order = np.argsort(values, kind="stable")
    if lengths.sum() < duration:
        return ()
    used = np.empty_like(lengths)
    used[order] = np.minimum(np.maximum(duration - (lengths[order].cumsum() - lengths[order]), 0), lengths[order])
    starts = edges[:-1][used > 0]
    ends = (edges[:-1] + used)[used > 0]
    pauses = starts[1:] > ends[:-1]
    firsts = [int(starts[0]), *starts[1:][pauses].tolist()]
    lasts = [*ends[:-1][pauses].tolist(), int(ends[-1])]
    return tuple(zip(firsts, lasts, strict=True))
