"""Runs jobs against past forecasts and the truth, with the planner and the re-planning rule that serve."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from lowtide.data.series import Series
from lowtide.data.slots import Slots
from lowtide.errors import NotReadyError
from lowtide_gateway.scheduling.packing import Commitment, Limit, Placement, Task, pack
from lowtide_gateway.scheduling.planner import Curve, Demand, cheapest_slots, place
from lowtide_gateway.scheduling.replan_rule import PROXY_AGE, newer_ranks_better, promises_less

_CACHED_PLACEMENTS = 65_536
_PACKING_SECONDS = 600.0  # Ample, so that a result does not depend on the machine's speed.


@dataclass(frozen=True, slots=True)
class Job:
    """A job that arrives at its earliest start, and what it draws against a limit on power."""

    demand: Demand
    power: float = 1.0


@dataclass(frozen=True, slots=True)
class _Placement:
    grid: str
    slots: Slots
    cost: float
    issue: int  # Which of the issue times it was planned at.


class ForecastPolicy:
    """A policy that plans on one model's forecasts. `curves[grid][n]` was issued at `issue_times[n]`, or is None."""

    def __init__(
        self, issue_times: Sequence[int], curves: Mapping[str, Sequence[Curve | None]], truth: Mapping[str, Series]
    ) -> None:
        self._issue_times = issue_times
        self._curves = curves
        self._truth = truth
        self._place = lru_cache(_CACHED_PLACEMENTS)(self._place_on)
        self._may_move = cache(self._proxy_ranks_better)

    def realised(self, grids: Sequence[str], demand: Demand, *, replan: bool = False) -> float:
        """The true mean intensity of where the job ends up, or NaN if it cannot be placed or scored.

        It is planned on the last forecasts issued by its earliest start. With `replan`, each later issue may move
        it until it starts.
        """
        issue = bisect_right(self._issue_times, demand.earliest) - 1
        plan = self._best(grids, demand, issue) if issue >= 0 else None
        if not plan:
            return np.nan
        later_issues = range(issue + 1, len(self._issue_times)) if replan else range(0)
        for issue in later_issues:
            if self._issue_times[issue] >= plan.slots[0][0]:
                break  # The job has started.
            newest = self._curves[plan.grid][issue]
            if newest and self._may_move(plan.grid, plan.issue, issue):
                other = self._best(grids, replace(demand, earliest=self._issue_times[issue]), issue)
                if other and promises_less(newest.mean(plan.slots), other.cost):
                    plan = other
        return true_curve(self._truth[plan.grid]).mean(plan.slots)

    def limited(
        self, grids: Sequence[str], jobs: Sequence[Job], limit: Limit, *, replan: bool = False
    ) -> list[Placement | None]:
        """Where each job ends up if each grid has this limit, or None if it finds no room.

        Jobs that arrive together are packed together, on the last forecasts issued by then and around those planned
        before. With `replan`, each issue packs anew the waiting jobs that the rule lets move.
        """
        bookings = _Bookings(jobs, dict.fromkeys(grids, limit))
        arrivals = _arrivals(jobs)
        planned_at: dict[int, int] = {}
        for now in sorted({*arrivals, *(self._issue_times if replan else ())}):
            issue = bisect_right(self._issue_times, now) - 1
            if issue < 0:
                continue
            curves = {grid: curve for grid in grids if (curve := self._curves[grid][issue])}
            if replan and now == self._issue_times[issue]:
                movable = [
                    index
                    for index, plan in bookings.waiting(now).items()
                    if plan.grid in curves and self._may_move(plan.grid, planned_at[index], issue)
                ]
                planned_at |= dict.fromkeys(bookings.move(movable, curves, now), issue)
            if now in arrivals:
                bookings.add(arrivals[now], curves, now)
                planned_at |= dict.fromkeys(arrivals[now], issue)
        return bookings.placements

    def _best(self, grids: Sequence[str], demand: Demand, issue: int) -> _Placement | None:
        plans = filter(None, (self._place(grid, demand, issue) for grid in grids))
        return min(plans, key=lambda plan: (plan.cost, plan.slots[0][0]), default=None)

    def _place_on(self, grid: str, demand: Demand, issue: int) -> _Placement | None:
        curve = self._curves[grid][issue]
        if not curve:
            return None
        try:
            slots = place(curve, demand)
        except NotReadyError:
            return None
        return _Placement(grid, slots, curve.mean(slots), issue)

    def _proxy_ranks_better(self, grid: str, planned_at: int, issue: int) -> bool:
        now = self._issue_times[issue]
        proxy_issue = bisect_right(self._issue_times, now - PROXY_AGE) - 1
        planned_on = self._curves[grid][planned_at]
        proxy = self._curves[grid][proxy_issue]
        if proxy_issue <= planned_at or not (planned_on and proxy):
            return False
        return newer_ranks_better(planned_on, proxy, self._truth[grid].between(proxy.start, now))


class _Bookings:
    """The plans made so far under limits. Time only moves forward."""

    def __init__(self, jobs: Sequence[Job], limits: Mapping[str, Limit]) -> None:
        self.placements: list[Placement | None] = [None] * len(jobs)
        self._jobs = jobs
        self._limits = limits
        self._unfinished: dict[int, Commitment] = {}

    def waiting(self, now: int) -> dict[int, Placement]:
        """The plans of the jobs that have not started."""
        return {index: job.placement for index, job in self._unfinished.items() if job.placement.slots[0][0] > now}

    def add(self, indices: Sequence[int], curves: Mapping[str, Curve], now: int) -> None:
        """Plan new jobs around the others."""
        self._book(self._packed(indices, curves, now))

    def move(self, indices: Sequence[int], curves: Mapping[str, Curve], now: int) -> list[int]:
        """Plan waiting jobs anew, if all keep a place and the curves promise less in total. Returns those moved."""
        old = {index: self._unfinished[index].placement for index in indices}
        new = self._packed(indices, curves, now)
        if not new or len(new) < len(old):
            return []

        def mean(plans: Mapping[int, Placement]) -> float:
            energies = [self._jobs[index].power * self._jobs[index].demand.duration for index in plans]
            return float(np.average([curves[plan.grid].mean(plan.slots) for plan in plans.values()], weights=energies))

        if not promises_less(mean(old), mean(new)):
            return []
        self._book(new)
        return [index for index in indices if new[index] != old[index]]

    def _packed(self, indices: Sequence[int], curves: Mapping[str, Curve], now: int) -> dict[int, Placement]:
        self._unfinished = {index: job for index, job in self._unfinished.items() if job.placement.slots[-1][1] > now}
        tasks = [
            Task(replace(self._jobs[index].demand, earliest=now), curves, self._jobs[index].power) for index in indices
        ]
        others = [job for index, job in self._unfinished.items() if index not in indices]
        packing = pack(tasks, self._limits, seconds=_PACKING_SECONDS, committed=others)
        return {index: plan for index, plan in zip(indices, packing.placements, strict=True) if plan}

    def _book(self, plans: Mapping[int, Placement]) -> None:
        for index, plan in plans.items():
            self.placements[index] = plan
            self._unfinished[index] = Commitment(plan, self._jobs[index].power)


def queued(grids: Sequence[str], jobs: Sequence[Job], limit: Limit) -> list[Placement | None]:
    """Running now under a limit: each job in order of arrival takes the first room there is before its deadline."""
    bookings = _Bookings(jobs, dict.fromkeys(grids, limit))
    for now, indices in _arrivals(jobs).items():
        for index in indices:
            flat = Curve(now, jobs[index].demand.deadline - now, np.ones(1))
            bookings.add([index], dict.fromkeys(grids, flat), now)
    return bookings.placements


def limited_oracle(
    truth: Mapping[str, Series], grids: Sequence[str], jobs: Sequence[Job], limit: Limit
) -> list[Placement | None]:
    """The packing of all the jobs at once, with them and the truth known in advance. It need not be the best."""
    first = min(job.demand.earliest for job in jobs)
    last = max(job.demand.deadline for job in jobs)
    curves = {
        grid: true_curve(truth[grid].between(first - truth[grid].step, last + truth[grid].step)) for grid in grids
    }
    tasks = [Task(job.demand, curves, job.power) for job in jobs]
    return list(pack(tasks, dict.fromkeys(grids, limit), seconds=_PACKING_SECONDS).placements)


def true_curve(series: Series) -> Curve:
    """The observations as a curve, to plan on or to score a plan by."""
    return Curve(series.start, series.step, series.values)


def oracle(truth: Series, demand: Demand) -> float:
    """The lowest mean intensity that the job could have had, with the truth known in advance.

    NaN if it cannot be placed, or unless the truth spans its whole window: a job is scored for every policy or for
    none.
    """
    curve = true_curve(truth)
    if demand.earliest < curve.start or demand.deadline > curve.end:
        return np.nan
    try:
        return curve.mean(cheapest_slots(curve, demand))
    except NotReadyError:
        return np.nan


def _arrivals(jobs: Iterable[Job]) -> dict[int, list[int]]:
    """The jobs that arrive at each time, in order of time."""
    arrivals = defaultdict(list)
    for index, job in enumerate(jobs):
        arrivals[job.demand.earliest].append(index)
    return dict(sorted(arrivals.items()))
