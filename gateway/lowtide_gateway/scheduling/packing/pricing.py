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
from lowtide_gateway.scheduling.packing.load import POWER, RUNNING, Load
from lowtide_gateway.scheduling.packing.menus import LEAST_POWER, Menu, Prices, Section, Tariff, menus_of, sections_of
from lowtide_gateway.scheduling.packing.problem import Task

_MOST_CHOICES = 50_000_000  # With more, even one pass over the menus is too slow, and there are no prices.
_SAMPLE_CHOICES = 1_200_000  # With more, prices are set on a sample of the tasks and as large a share of the room.
_ROUNDS = 100
_MOMENTUM = 0.7  # Jobs move in herds, so the last round's excess alone would make prices swing.
_PATIENCE = 4  # Rounds without a better bound before the steps shrink.
_SHRINK = 0.6
_LEAST_PACE = 0.005
_MARGIN = 1e-6  # Relative. Rounding must not rule out the best plan.


class Market:
    """The tasks, and the room that the limits leave for them."""

    def __init__(self, tasks: Sequence[Task], loads: Mapping[str, Load]) -> None:
        self._tasks = tasks
        self._loads = loads
        self._sections = sections_of(tasks)
        self._choices = sum(section.size for section in self._sections)
        self._powers = np.array([task.power for task in tasks], dtype=np.float64)
        self._durations = np.array([task.demand.duration for task in tasks])
        self._energies: Floats = np.maximum(self._powers, LEAST_POWER) * self._durations

    def tariff(self, prices: Prices) -> Tariff:
        """The prices with their floors, which ignore the limits."""
        floors = self._no_floors()
        if self._choices <= _MOST_CHOICES:
            self._choose(menus_of(self._sections, self._tasks), prices, floors)
        else:
            for section in self._sections:
                floors[section.indices, section.positions] = np.fmin.reduce(section.curve.values, initial=np.inf)
        return Tariff(prices, floors)

    def bound(self, tariff: Tariff, count: int) -> float:
        """A total below which no plan places `count` tasks or more."""
        costs = self.costs(tariff)
        return float(costs[_cheapest(costs, count)].sum()) - self._worth(tariff.prices)

    def costs(self, tariff: Tariff) -> Floats:
        """The least that each task can cost with the tariff's prices, which is infinite if no grid takes it."""
        return np.asarray(self._allowed(tariff.floors).min(1) * self._energies)

    def ceilings(self, tariff: Tariff, count: int, total: float) -> Floats:
        """For each task, a mean intensity with prices that it cannot pass in a plan of `count` tasks for `total`.

        Whatever a task pays above its floor comes on top of the bound, which leaves only the gap to spend.
        """
        costs = self.costs(tariff)
        counted = costs[_cheapest(costs, count)]
        spare = total - self.bound(tariff, count) + _MARGIN * (abs(total) + np.abs(counted).sum())
        # A task that the bound does not count would take the place of the dearest that it does.
        return np.asarray((np.minimum(costs, counted.max(initial=0)) + spare) / self._energies)

    def prices(self, count: int, total: float, deadline: float) -> Prices:
        """Prices that give a high bound for `count` tasks, which are known to fit for `total`."""
        if self._choices > _MOST_CHOICES or not self._room:
            return {}
        every = -(-self._choices // _SAMPLE_CHOICES)
        sample = np.sort(np.random.default_rng(0).permutation(len(self._tasks))[::every])
        market = self if every == 1 else Market([self._tasks[index] for index in sample], self._loads)
        share = self._durations[sample].sum() / self._durations.sum()
        room = {grid: share * self._room[grid] for grid in self._room}
        return market._ascend(room, count * len(sample) // len(self._tasks), share * total, deadline)

    @cached_property
    def _room(self) -> dict[str, Floats]:
        return _room_by_step(self._tasks, self._sections, self._loads)

    def _ascend(self, room: Mapping[str, Floats], count: int, target: float, deadline: float) -> Prices:
        """Raise prices where more is wanted than there is room for, by subgradient steps of Polyak's length."""
        menus = list(menus_of(self._sections, self._tasks))
        floors = self._no_floors()
        barred = self._allowed(np.zeros_like(floors))
        ends = np.cumsum([own.shape[1] for own in room.values()])

        def by_grid(joined: Floats) -> dict[str, Floats]:
            return dict(zip(room, np.split(joined, ends[:-1], axis=1), strict=True))

        supply = np.concatenate(list(room.values()), axis=1)
        limited = np.isfinite(supply)
        supply[~limited] = 0
        # In these units, a step is as long for the price of a job as for that of its kW.
        units = np.array([[1.0], [max(self._powers.mean(), LEAST_POWER)]])
        prices = best = direction = np.zeros_like(supply)
        highest = -np.inf
        pace = 1.0
        stalled = 0
        for _ in range(_ROUNDS):
            raise_if_cancelled()
            self._choose(menus, by_grid(prices), floors)
            costs = (floors + barred) * self._energies[:, None]
            positions = costs.argmin(1)
            costs = costs.min(1)
            taken = _cheapest(costs, count)
            bound = costs[taken].sum() - (prices * supply).sum()
            if bound > highest:
                highest = bound
                best = prices
                stalled = 0
            elif (stalled := stalled + 1) % _PATIENCE == 0:
                pace *= _SHRINK
            chosen = np.full(len(costs), -1)
            chosen[taken] = positions[taken]
            usage = np.zeros_like(supply)
            _add_usage(menus, chosen, by_grid(usage))
            direction = _MOMENTUM * direction + (1 - _MOMENTUM) * limited * (usage - supply) / units
            direction[(prices == 0) & (direction < 0)] = 0
            if highest >= target or pace < _LEAST_PACE or not direction.any() or time.monotonic() > deadline:
                break
            length = pace * (1 - _MOMENTUM) * (target - highest) / np.square(direction).sum()
            prices = np.maximum(prices + length * direction / units, 0)
        return by_grid(best)

    def _allowed(self, floors: Floats) -> Floats:
        """The floors, but infinite on a grid whose limit the task would break even alone."""
        floors = floors.copy()
        for section in self._sections:
            if section.grid in self._loads:
                limits = self._loads[section.grid].limits
                barred = (self._powers[section.indices] > limits[POWER]) | (limits[RUNNING] < 1)
                floors[section.indices[barred], section.positions[barred]] = np.inf
        return floors

    def _no_floors(self) -> Floats:
        return np.full((len(self._tasks), max([1, *(len(task.curves) for task in self._tasks)])), np.inf)

    def _worth(self, prices: Prices) -> float:
        """The price of all the room."""
        return sum(float(own[own > 0] @ self._room[grid][own > 0]) for grid, own in prices.items())

    @staticmethod
    def _choose(menus: Iterable[Menu], prices: Prices, floors: Floats) -> None:
        for menu in menus:
            section = menu.section
            floors[section.indices, section.positions] = menu.choose(prices.get(section.grid))


def _cheapest(costs: Floats, count: int) -> Ints:
    """The cheapest set of `count` tasks or more."""
    return costs.argsort(kind="stable")[: min(max(count, (costs < 0).sum()), np.isfinite(costs).sum())]


def _add_usage(menus: Iterable[Menu], chosen: Ints, usage: Mapping[str, Floats]) -> None:
    """Add what each task takes up on the grid at its `chosen` position."""
    for menu in menus:
        section = menu.section
        rows = np.flatnonzero(chosen[section.indices] == section.positions)
        if len(rows) and section.grid in usage:
            usage[section.grid][:, : len(section.curve.values)] += menu.usage(rows)


def _room_by_step(tasks: Sequence[Task], sections: Sequence[Section], loads: Mapping[str, Load]) -> dict[str, Floats]:
    """The job-seconds and kW-seconds in each step of each limited grid whose curves all have the same steps."""
    first = min((task.demand.earliest for task in tasks), default=0)
    last = max((task.demand.deadline for task in tasks), default=0)
    room = {}
    for grid, load in loads.items():
        curves = [section.curve for section in sections if section.grid == grid]
        if len({(curve.start, curve.step) for curve in curves}) != 1:
            continue
        curve = max(curves, key=lambda curve: curve.end)
        edges = np.arange(curve.start, curve.end + 1, curve.step)
        finer = np.union1d(edges, np.append(load.edges, [first, last]).clip(curve.start, curve.end))
        seconds = np.diff(finer.clip(first, last))
        amounts = np.where(seconds > 0, load.room_at(finer[:-1]), 0) * seconds
        room[grid] = np.add.reduceat(amounts, finer.searchsorted(edges[:-1]), axis=1)
    return room
