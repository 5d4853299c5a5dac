"""Prices on crowded steps, which tell each job what its room is worth to the others, and bound the total from below.

This is Lagrangian relaxation. With any prices that are not negative, let each job choose as if it were alone, sum what
they pay, and subtract the price of all the room there is: no plan within the limits costs less.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide.serving.workers import raise_if_cancelled
from lowtide_gateway.scheduling.packing.capacity import POWER, RUNNING, CapacityProfile
from lowtide_gateway.scheduling.packing.cost_tables import (
    LEAST_POWER,
    CostTable,
    DualPrices,
    Prices,
    TaskGroup,
    cost_tables,
    group_tasks,
)
from lowtide_gateway.scheduling.packing.problem import Task

_MOST_CHOICES = 50_000_000  # With more, even one pass over the cost tables is too slow, and there are no prices.
_SAMPLE_CHOICES = 1_200_000  # With more, prices are set on a sample of the tasks and as large a share of the room.
_ROUNDS = 100
_MOMENTUM = 0.7  # Many jobs switch together, so the last round's excess alone would make prices swing.
_PATIENCE = 4  # Rounds without a better bound before the steps shrink.
_SHRINK = 0.6
_LEAST_STEP_SCALE = 0.005
_MARGIN = 1e-6  # Relative. Rounding must not rule out the best plan.


class LagrangianRelaxation:
    """The problem with its limits replaced by prices."""

    def __init__(self, tasks: Sequence[Task], profiles: Mapping[str, CapacityProfile]) -> None:
        self._tasks = tasks
        self._profiles = profiles
        self._groups = group_tasks(tasks)
        self._choices = sum(group.size for group in self._groups)
        self._powers = np.array([task.power for task in tasks], dtype=np.float64)
        self._durations = np.array([task.demand.duration for task in tasks])
        self._energies: Floats = np.maximum(self._powers, LEAST_POWER) * self._durations

    def duals(self, prices: Prices) -> DualPrices:
        """The prices with their lower bounds, which ignore the limits."""
        lower_bounds = self._infinite_bounds()
        if self._choices <= _MOST_CHOICES:
            self._choose(cost_tables(self._groups, self._tasks), prices, lower_bounds)
        else:
            for group in self._groups:
                lower_bounds[group.indices, group.positions] = np.fmin.reduce(group.curve.values, initial=np.inf)
        return DualPrices(prices, lower_bounds)

    def bound(self, duals: DualPrices, count: int) -> float:
        """A total below which no plan places `count` tasks or more."""
        costs = self.costs(duals)
        return float(costs[_cheapest(costs, count)].sum()) - self._price_of_room(duals.prices)

    def costs(self, duals: DualPrices) -> Floats:
        """The least that each task can cost with the dual prices, which is infinite if no grid takes it."""
        return np.asarray(self._allowed(duals.lower_bounds).min(1) * self._energies)

    def cutoffs(self, duals: DualPrices, count: int, total: float) -> Floats:
        """For each task, a mean intensity with prices that it cannot pass in a plan of `count` tasks for `total`.

        This is reduced-cost fixing: what a task pays above its own least comes on top of the bound, so it is at most
        the gap.
        """
        costs = self.costs(duals)
        counted = costs[_cheapest(costs, count)]
        spare = total - self.bound(duals, count) + _MARGIN * (abs(total) + np.abs(counted).sum())
        # A task that the bound does not count would take the place of the dearest that it does.
        return np.asarray((np.minimum(costs, counted.max(initial=0)) + spare) / self._energies)

    def best_prices(self, count: int, total: float, deadline: float) -> Prices:
        """Prices that give a high bound for `count` tasks, which are known to fit for `total`."""
        if self._choices > _MOST_CHOICES or not self._room:
            return {}
        every = -(-self._choices // _SAMPLE_CHOICES)
        sample = np.sort(np.random.default_rng(0).permutation(len(self._tasks))[::every])
        tasks = [self._tasks[index] for index in sample]
        sampled = self if every == 1 else LagrangianRelaxation(tasks, self._profiles)
        share = self._durations[sample].sum() / self._durations.sum()
        room = {grid: share * self._room[grid] for grid in self._room}
        return sampled._subgradient_ascent(room, count * len(sample) // len(self._tasks), share * total, deadline)

    @cached_property
    def _room(self) -> dict[str, Floats]:
        return _room_by_step(self._tasks, self._groups, self._profiles)

    def _subgradient_ascent(self, room: Mapping[str, Floats], count: int, target: float, deadline: float) -> Prices:
        """Raise prices where more is wanted than there is room for, by subgradient steps of Polyak's length."""
        tables = list(cost_tables(self._groups, self._tasks))
        lower_bounds = self._infinite_bounds()
        barred = self._allowed(np.zeros_like(lower_bounds))
        ends = np.cumsum([own.shape[1] for own in room.values()])

        def by_grid(joined: Floats) -> dict[str, Floats]:
            return dict(zip(room, np.split(joined, ends[:-1], axis=1), strict=True))

        capacity = np.concatenate(list(room.values()), axis=1)
        limited = np.isfinite(capacity)
        capacity[~limited] = 0
        # In these units, a step is as long for the price of a job as for that of its kW.
        units = np.array([[1.0], [max(self._powers.mean(), LEAST_POWER)]])
        prices = best = direction = np.zeros_like(capacity)
        highest = -np.inf
        step_scale = 1.0
        stalled = 0
        for _ in range(_ROUNDS):
            raise_if_cancelled()
            self._choose(tables, by_grid(prices), lower_bounds)
            costs = (lower_bounds + barred) * self._energies[:, None]
            positions = costs.argmin(1)
            costs = costs.min(1)
            taken = _cheapest(costs, count)
            bound = costs[taken].sum() - (prices * capacity).sum()
            if bound > highest:
                highest = bound
                best = prices
                stalled = 0
            elif (stalled := stalled + 1) % _PATIENCE == 0:
                step_scale *= _SHRINK
            chosen = np.full(len(costs), -1)
            chosen[taken] = positions[taken]
            usage = np.zeros_like(capacity)
            _add_usage(tables, chosen, by_grid(usage))
            direction = _MOMENTUM * direction + (1 - _MOMENTUM) * limited * (usage - capacity) / units
            direction[(prices == 0) & (direction < 0)] = 0
            has_converged = highest >= target or step_scale < _LEAST_STEP_SCALE or not direction.any()
            if has_converged or time.monotonic() > deadline:
                break
            length = step_scale * (1 - _MOMENTUM) * (target - highest) / np.square(direction).sum()
            prices = np.maximum(prices + length * direction / units, 0)
        return by_grid(best)

    def _allowed(self, lower_bounds: Floats) -> Floats:
        """The lower bounds, but infinite on a grid whose limit the task would break even alone."""
        lower_bounds = lower_bounds.copy()
        for group in self._groups:
            if group.grid in self._profiles:
                limits = self._profiles[group.grid].limits
                barred = (self._powers[group.indices] > limits[POWER]) | (limits[RUNNING] < 1)
                lower_bounds[group.indices[barred], group.positions[barred]] = np.inf
        return lower_bounds

    def _infinite_bounds(self) -> Floats:
        return np.full((len(self._tasks), max([1, *(len(task.curves) for task in self._tasks)])), np.inf)

    def _price_of_room(self, prices: Prices) -> float:
        return sum(float(own[own > 0] @ self._room[grid][own > 0]) for grid, own in prices.items())

    @staticmethod
    def _choose(tables: Iterable[CostTable], prices: Prices, lower_bounds: Floats) -> None:
        for table in tables:
            group = table.group
            lower_bounds[group.indices, group.positions] = table.choose(prices.get(group.grid))


def _cheapest(costs: Floats, count: int) -> Ints:
    """The cheapest set of `count` tasks or more."""
    return costs.argsort(kind="stable")[: min(max(count, (costs < 0).sum()), np.isfinite(costs).sum())]


def _add_usage(tables: Iterable[CostTable], chosen: Ints, usage: Mapping[str, Floats]) -> None:
    """Add what each task takes up on the grid at its `chosen` position."""
    for table in tables:
        group = table.group
        rows = np.flatnonzero(chosen[group.indices] == group.positions)
        if len(rows) and group.grid in usage:
            usage[group.grid][:, : len(group.curve.values)] += table.usage(rows)


def _room_by_step(
    tasks: Sequence[Task], groups: Sequence[TaskGroup], profiles: Mapping[str, CapacityProfile]
) -> dict[str, Floats]:
    """The job-seconds and kW-seconds in each step of each limited grid whose curves all have the same steps."""
    first = min((task.demand.earliest for task in tasks), default=0)
    last = max((task.demand.deadline for task in tasks), default=0)
    room = {}
    for grid, profile in profiles.items():
        curves = [group.curve for group in groups if group.grid == grid]
        if len({(curve.start, curve.step) for curve in curves}) != 1:
            continue
        curve = max(curves, key=lambda curve: curve.end)
        edges = np.arange(curve.start, curve.end + 1, curve.step)
        finer = np.union1d(edges, np.append(profile.edges, [first, last]).clip(curve.start, curve.end))
        seconds = np.diff(finer.clip(first, last))
        amounts = np.where(seconds > 0, profile.room_at(finer[:-1]), 0) * seconds
        room[grid] = np.add.reduceat(amounts, finer.searchsorted(edges[:-1]), axis=1)
    return room
