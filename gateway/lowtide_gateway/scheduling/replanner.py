"""Moving waiting jobs as new forecasts arrive, by the rule in `replan_rule`."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.serving.database import Database
from lowtide.serving.tasks import gather_or_cancel
from lowtide.serving.workers import run_in_worker
from lowtide.v1 import scheduling_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting import end_of
from lowtide_gateway.scheduling.demands import demand_of
from lowtide_gateway.scheduling.jobs import abridged
from lowtide_gateway.scheduling.planner import Curve, Demand, place
from lowtide_gateway.scheduling.pools import Pools
from lowtide_gateway.scheduling.pricing import is_priced, uses_stored_prices
from lowtide_gateway.scheduling.ranking import Candidate, curve_of, objective, rank, slots_of
from lowtide_gateway.scheduling.replan_rule import PROXY_AGE, newer_ranks_better, promises_less, soonest_move
from lowtide_gateway.scheduling.scheduler import Scheduler, StoredCandidates, with_stored_prices
from lowtide_gateway.store import forecasts, jobs, observations, suspects
from lowtide_gateway.store.paging import pages

_Locations: TypeAlias = tuple[str, ...]  # Those that a job names.
_Ranker: TypeAlias = Callable[[Sequence[Candidate], pb.JobSpec, Demand], pb.Schedule]

_JOBS_AT_ONCE = 200
_GRIDS_AT_ONCE = 64


@dataclass(frozen=True)
class _Movable:
    """A waiting job that the rule lets move."""

    job: pb.Job
    is_plan_valid: bool  # False if its forecast was deleted, or its grid has gone stale. Then any new plan is taken.


@dataclass
class _Cache:
    """What the jobs of one re-planning share, so that each thing is read or worked out once."""

    stored: dict[_Locations, StoredCandidates] = field(default_factory=dict)
    may_move: dict[tuple[str, int, str, bool], bool | None] = field(default_factory=dict)
    extended: set[str] = field(default_factory=set)


class Replanner:
    """Re-plans the stored jobs. Replicas may do so at once: a job that changed meanwhile is left alone."""

    def __init__(self, database: Database, scheduler: Scheduler, pools: Pools) -> None:
        self._database = database
        self._scheduler = scheduler
        self._pools = pools
        self._extended: dict[str, tuple[Forecast, Forecast]] = {}  # By grid: a current forecast, and its extension.

    async def replan(self, grids: Collection[str] | None = None) -> None:
        """Move each waiting job that the newest forecasts can place better: of all, or of those that follow `grids`."""
        cache = _Cache()
        waiting = await self._database.read(partial(jobs.waiting_ids, now=soonest_move(), grids=grids))
        for ids in pages(waiting, _JOBS_AT_ONCE):
            movable = await self._database.read(partial(self._find_movable, ids=ids, cache=cache), bulk=True)
            for locations, alike in movable.items():
                await self._move_all(alike, cache.stored[locations], cache)
        if grids is None:
            self._extended = {grid: made for grid, made in self._extended.items() if grid in cache.extended}

    async def _move_all(self, movable: Sequence[_Movable], stored: StoredCandidates, cache: _Cache) -> None:
        """These jobs name the same grids."""
        deadline = max(one.job.spec.deadline_time.seconds for one in movable)
        prefilter = _Prefilter(await self._extend(deadline, stored, cache))
        if any(uses_stored_prices(one.job.spec) for one in movable):
            add_prices = partial(
                with_stored_prices, candidates=list(prefilter.candidates.values()), since=soonest_move()
            )
            prefilter.candidates = {one.location: one for one in await self._database.read(add_prices, bulk=True)}
        by_pool: dict[str, list[_Movable]] = {}
        for one in movable:
            by_pool.setdefault(one.job.spec.pool, []).append(one)
        for one in by_pool.pop("", ()):
            if moved := await run_in_worker(_moved, one, prefilter, rank):
                await self._database.write(partial(_move, seen=one.job, moved=moved))
        for pooled in by_pool.values():
            await self._database.write(partial(self._move_in_pool, movable=pooled, prefilter=prefilter))

    def _move_in_pool(self, connection: sa.Connection, movable: Sequence[_Movable], prefilter: "_Prefilter") -> None:
        """Each in turn, into the room that the others leave."""
        try:
            pool = self._pools.locked(connection, movable[0].job.spec)
        except InvalidInputError:
            return  # The configuration has changed, so their plans stand.
        current = jobs.some(connection, [one.job.id for one in movable])
        for one in movable:
            if current.get(one.job.id) == one.job:
                pool.remove(one.job.id)
                moved = _moved(one, prefilter, pool.rank)
                pool.add(moved if moved and _move(connection, one.job, moved) else one.job)

    def _find_movable(
        self, connection: sa.Connection, ids: Collection[str], cache: _Cache
    ) -> dict[_Locations, list[_Movable]]:
        now = math.ceil(times.now())
        movable: dict[_Locations, list[_Movable]] = {}
        for job in jobs.some(connection, ids).values():
            plan = job.schedule.plan
            if job.state == pb.JOB_STATE_CANCELLED or job.HasField("run"):
                continue
            if plan.slots[0].start_time.seconds <= soonest_move():
                continue
            locations = tuple(job.spec.grids)
            behind = (plan.grid, plan.forecast_issue_time.seconds, plan.model.id, not locations)
            if behind not in cache.may_move:
                cache.may_move[behind] = self._may_move(connection, *behind)
            if cache.may_move[behind] is not False or uses_stored_prices(job.spec):  # New prices are news as well.
                if locations not in cache.stored:
                    cache.stored[locations] = self._scheduler.stored_candidates(connection, locations, now)
                movable.setdefault(locations, []).append(_Movable(job, cache.may_move[behind] is not None))
        return movable

    def _may_move(self, connection: sa.Connection, grid: str, issued: int, model: str, any_grid: bool) -> bool | None:
        """Whether a newer forecast has ranked the observed hours better than this one. None if its plan is invalid."""
        if any_grid and self._scheduler.is_stale(connection, grid, math.ceil(times.now())):
            return None
        planned_on = forecasts.latest(connection, grid, issued, issued, model)
        if not planned_on:
            return None
        extent = observations.find(connection, grid)
        if not extent:
            return False
        until = min(extent.stop, int(times.now()))
        proxy = forecasts.latest(connection, grid, issued + 1, until - PROXY_AGE)
        if not proxy:
            return False
        since = proxy.start_time.seconds
        until = min(until, end_of(proxy))
        observed = suspects.trusted(connection, extent, since, until, screening=self._scheduler.screens(grid))
        return newer_ranks_better(curve_of(planned_on), curve_of(proxy), observed)

    async def _extend(self, deadline: int, stored: StoredCandidates, cache: _Cache) -> StoredCandidates:
        """The candidates with a longer forecast wherever the current one ends before the deadline."""
        too_short = await run_in_worker(_too_short, stored, deadline)
        extended: dict[str, Forecast] = {}
        for grids in pages(too_short, _GRIDS_AT_ONCE):
            made = await gather_or_cancel(*(self._extension(*too_short[grid]) for grid in grids))
            extended.update(zip(grids, made, strict=True))
        cache.extended.update(extended)
        newest = {location: (grid, extended.get(grid, own)) for location, (grid, own) in stored.current.items()}
        return replace(stored, current=newest)

    async def _extension(self, current: Forecast, until: int) -> Forecast:
        # Another grid's news brings a job here too, so this one's work is often done.
        earlier = self._extended.get(current.grid)
        if earlier and earlier[0] == current and end_of(earlier[1]) >= until:
            return earlier[1]
        extended = await self._scheduler.extended(current, until)
        self._extended[current.grid] = (current, extended)
        return extended


class _Prefilter:
    """Tells whether any grid could improve on a plan, at a fraction of the cost of ranking them all."""

    def __init__(self, stored: StoredCandidates) -> None:
        self.stored = stored
        self.candidates = {
            location: Candidate(location, forecast or NotFoundError("it has no current forecast"))
            for location, (_, forecast) in stored.current.items()
        }
        self._curves: dict[bool, list[tuple[float, Curve]]] = {}

    def could_improve(self, present_mean: float, demand: Demand, upper: bool) -> bool:
        for lowest, curve in self._cleanest_first(upper):
            if not promises_less(present_mean, lowest):
                break
            with suppress(LowtideError):
                if promises_less(present_mean, curve.mean(place(curve, demand))):
                    return True
        return False

    def _cleanest_first(self, upper: bool) -> list[tuple[float, Curve]]:
        """Each grid's lowest value, which no plan on it can beat, and its curve."""
        if upper not in self._curves:
            held = (forecast for _, forecast in self.stored.current.values() if forecast)
            curves = [curve_of(forecast, upper) for forecast in held if forecast.interval.upper or not upper]
            by_lowest = [(float(np.fmin.reduce(curve.values, initial=np.inf)), curve) for curve in curves]
            self._curves[upper] = sorted(by_lowest, key=lambda pair: pair[0])
        return self._curves[upper]


def _too_short(stored: StoredCandidates, deadline: int) -> dict[str, tuple[Forecast, int]]:
    """By grid, each current forecast that ends before the deadline, and the later time that it could reach."""
    found = {}
    for grid, current in stored.current.values():
        if current and end_of(current) < (until := min(deadline, current.issue_time.seconds + MAX_HORIZON)):
            found[grid] = (current, until)
    return found


def _moved(one: _Movable, prefilter: _Prefilter, ranker: _Ranker) -> pb.Job | None:
    """The job with its new schedule, if it should move."""
    job = one.job
    try:
        demand = demand_of(job.spec, max(job.spec.earliest_start_time.seconds, soonest_move()))
        schedule = (_better if one.is_plan_valid else _afresh)(job, demand, prefilter, ranker)
    except LowtideError:
        return None  # No grid can take it now, so its plan stands.
    if not schedule:
        return None
    moved = pb.Job(id=job.id, spec=job.spec, state=job.state, create_time=job.create_time)
    moved.MergeFrom(pb.Job(schedule=schedule, move_count=job.move_count + 1))
    return abridged(moved)


def _better(job: pb.Job, demand: Demand, prefilter: _Prefilter, ranker: _Ranker) -> pb.Schedule | None:
    """A schedule on the current forecasts, or None unless it promises less than the job's plan does on them."""

    def promise_of(plan: pb.Plan) -> float:
        curve, _ = objective(prefilter.candidates[plan.location], job.spec, demand.earliest, demand.deadline)
        return curve.mean(slots_of(plan))

    if job.schedule.plan.location not in prefilter.candidates:
        return None
    present = promise_of(job.schedule.plan)
    if not (is_priced(job.spec) or prefilter.could_improve(present, demand, job.spec.use_upper_bound)):
        return None
    schedule = ranker(_candidates(job, prefilter), job.spec, demand)
    return schedule if promises_less(present, promise_of(schedule.plan)) else None


def _afresh(job: pb.Job, demand: Demand, prefilter: _Prefilter, ranker: _Ranker) -> pb.Schedule | None:
    """A schedule on the current forecasts, or None while the plan's own grid is about to get one."""
    stored = prefilter.stored
    grid, newest = stored.current.get(job.schedule.plan.location, ("", None))
    if grid in stored.existing and not newest:
        return None
    return ranker(_candidates(job, prefilter), job.spec, demand)


def _candidates(job: pb.Job, prefilter: _Prefilter) -> list[Candidate]:
    basis = wire.decode_basis(job.schedule.basis)
    same_basis = []
    others = []
    for candidate in prefilter.candidates.values():
        if isinstance(candidate.forecast, Forecast) and wire.decode_basis(candidate.forecast.basis) == basis:
            same_basis.append(candidate)
        else:
            others.append(candidate)
    # The first grid sets the ranking's basis, which has to stay the plan's.
    candidates = same_basis + others + prefilter.stored.left_out
    if not candidates:
        raise NotFoundError("no grid is stored")
    return candidates


def _move(connection: sa.Connection, seen: pb.Job, moved: pb.Job) -> bool:
    """Store `moved`, unless another replica changed the job meanwhile or either plan's start has come."""
    starts = (job.schedule.plan.slots[0].start_time.seconds for job in (seen, moved))
    may_move = jobs.get(connection, seen.id, for_update=True) == seen and min(starts) > times.now() + 1
    if may_move:
        jobs.update(connection, moved)
    return may_move
