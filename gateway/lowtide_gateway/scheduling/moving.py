"""Moving waiting jobs as new forecasts arrive, by the rule in `replanning`."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.errors import LowtideError, NotFoundError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.serving.database import Database
from lowtide.serving.tasks import gather_or_cancel
from lowtide.serving.turns import take_turn
from lowtide.serving.workers import run_in_worker
from lowtide.v1 import scheduling_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting import end_of
from lowtide_gateway.scheduling.demands import demand_of
from lowtide_gateway.scheduling.jobs import abridged
from lowtide_gateway.scheduling.planner import Curve, Demand, place
from lowtide_gateway.scheduling.ranking import Candidate, curve_of, rank, slots_of
from lowtide_gateway.scheduling.replanning import WITNESS_AGE, newer_ranks_better, promises_less
from lowtide_gateway.scheduling.scheduler import Holdings, Scheduler
from lowtide_gateway.store import forecasts, jobs, observations, suspects
from lowtide_gateway.store.paging import pages

_Locations: TypeAlias = tuple[str, ...]  # Those that a job names.

_JOBS_AT_ONCE = 200
_SETTLED_SECONDS = 5  # This close to its start a plan stands, whatever another replica's clock says.


@dataclass(frozen=True)
class _Movable:
    """A waiting job that the rule lets move."""

    job: pb.Job
    is_founded: bool  # False if its forecast was deleted, or its grid has gone stale: it has nothing to defend.


@dataclass
class _Known:
    """What the jobs of one re-planning share, so that each thing is read or worked out once."""

    holdings: dict[_Locations, Holdings] = field(default_factory=dict)
    verdicts: dict[tuple[str, int, str], bool | None] = field(default_factory=dict)  # By the forecast behind a plan.
    stale: dict[str, bool] = field(default_factory=dict)
    lengthened: set[str] = field(default_factory=set)


class Mover:
    """Re-plans the stored jobs. Replicas may do so at once: a job that changed meanwhile is left alone."""

    def __init__(self, database: Database, scheduler: Scheduler) -> None:
        self._database = database
        self._scheduler = scheduler
        self._lengthened: dict[str, tuple[Forecast, Forecast]] = {}  # By grid: a current forecast, and it made longer.

    async def replan(self, grids: Collection[str] | None = None) -> None:
        """Move each waiting job that the newest forecasts can place better: of all, or of those that follow `grids`."""
        known = _Known()
        waiting = await self._database.read(partial(jobs.waiting_ids, now=_soonest(), grids=grids))
        for ids in pages(waiting, _JOBS_AT_ONCE):
            movable = await self._database.read(partial(self._find_movable, ids=ids, known=known), bulk=True)
            for locations, alike in movable.items():
                await self._move_all(alike, known.holdings[locations], known)
        if grids is None:
            self._lengthened = {grid: made for grid, made in self._lengthened.items() if grid in known.lengthened}

    async def _move_all(self, movable: Sequence[_Movable], holdings: Holdings, known: _Known) -> None:
        """These jobs name the same grids."""
        deadline = max(one.job.spec.deadline_time.seconds for one in movable)
        prospects = _Prospects(await self._reaching(deadline, holdings, known))
        for one in movable:
            if moved := await run_in_worker(_moved, one, prospects):
                await self._database.write(partial(_move, seen=one.job, moved=moved))

    def _find_movable(
        self, connection: sa.Connection, ids: Collection[str], known: _Known
    ) -> dict[_Locations, list[_Movable]]:
        now = math.ceil(times.now())
        movable: dict[_Locations, list[_Movable]] = {}
        for job in jobs.some(connection, ids).values():
            plan = job.schedule.plan
            if job.state == pb.JOB_STATE_CANCELLED or job.HasField("run"):
                continue
            if plan.slots[0].start_time.seconds <= _soonest():
                continue
            behind = (plan.grid, plan.forecast_issue_time.seconds, plan.model.id)
            if behind not in known.verdicts:
                known.verdicts[behind] = self._may_move(connection, *behind)
            locations = tuple(job.spec.grids)
            if not locations and plan.grid not in known.stale:
                known.stale[plan.grid] = self._scheduler.is_stale(connection, plan.grid, now)
            is_founded = known.verdicts[behind] is not None and bool(locations or not known.stale[plan.grid])
            if known.verdicts[behind] or not is_founded:
                if locations not in known.holdings:
                    known.holdings[locations] = self._scheduler.holdings(connection, locations, now)
                movable.setdefault(locations, []).append(_Movable(job, is_founded))
        return movable

    def _may_move(self, connection: sa.Connection, grid: str, issued: int, model: str) -> bool | None:
        """Whether a newer forecast has ranked the observed hours better than this one. None if it was deleted."""
        planned_on = forecasts.latest(connection, grid, issued, issued, model)
        if not planned_on:
            return None
        extent = observations.find(connection, grid)
        if not extent:
            return False
        until = min(extent.stop, int(times.now()))
        witness = forecasts.latest(connection, grid, issued + 1, until - WITNESS_AGE)
        if not witness:
            return False
        since = witness.start_time.seconds
        until = min(until, end_of(witness))
        observed = suspects.trusted(connection, extent, since, until, screening=self._scheduler.screens(grid))
        return newer_ranks_better(curve_of(planned_on), curve_of(witness), observed)

    async def _reaching(self, deadline: int, holdings: Holdings, known: _Known) -> Holdings:
        """The holdings with a longer forecast wherever the current one ends before the deadline."""
        needed: dict[str, tuple[Forecast, int]] = {}
        for grid, current in holdings.current.values():
            await take_turn()
            if current and end_of(current) < (until := min(deadline, current.issue_time.seconds + MAX_HORIZON)):
                needed[grid] = (current, until)

        async def lengthen(current: Forecast, until: int) -> tuple[Forecast, Forecast]:
            await take_turn()
            # Another grid's news brings a job here too, so this one's work is often done.
            earlier = self._lengthened.get(current.grid)
            if earlier and earlier[0] == current and end_of(earlier[1]) >= until:
                return earlier
            return current, await self._scheduler.lengthened(current, until)

        made = await gather_or_cancel(*(lengthen(current, until) for current, until in needed.values()))
        self._lengthened.update(zip(needed, made, strict=True))
        known.lengthened.update(needed)
        newest = {
            location: (grid, self._lengthened[grid][1] if grid in needed else own)
            for location, (grid, own) in holdings.current.items()
        }
        return replace(holdings, current=newest)


class _Prospects:
    """Tells whether any grid could better a plan, at a fraction of the cost of ranking them all."""

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings
        self._curves: dict[bool, list[tuple[float, Curve]]] = {}

    def could_better(self, standing: float, demand: Demand, upper: bool) -> bool:
        for lowest, curve in self._cleanest_first(upper):
            if not promises_less(standing, lowest):
                break
            with suppress(LowtideError):
                if promises_less(standing, curve.mean(place(curve, demand))):
                    return True
        return False

    def _cleanest_first(self, upper: bool) -> list[tuple[float, Curve]]:
        """Each grid's lowest value, which no plan on it can beat, and its curve."""
        if upper not in self._curves:
            held = (forecast for _, forecast in self.holdings.current.values() if forecast)
            curves = [curve_of(forecast, upper) for forecast in held if forecast.interval.upper or not upper]
            floors = [(float(np.fmin.reduce(curve.values, initial=np.inf)), curve) for curve in curves]
            self._curves[upper] = sorted(floors, key=lambda floor: floor[0])
        return self._curves[upper]


def _soonest() -> int:
    return math.ceil(times.now()) + _SETTLED_SECONDS


def _moved(one: _Movable, prospects: _Prospects) -> pb.Job | None:
    """The job with its new schedule, if it should move."""
    job = one.job
    try:
        demand = demand_of(job.spec, max(job.spec.earliest_start_time.seconds, _soonest()))
        schedule = _better(job, demand, prospects) if one.is_founded else _afresh(job, demand, prospects.holdings)
    except LowtideError:
        return None  # No grid can take it now, so its plan stands.
    if not schedule:
        return None
    moved = pb.Job(id=job.id, spec=job.spec, state=job.state, create_time=job.create_time)
    moved.MergeFrom(pb.Job(schedule=schedule, move_count=job.move_count + 1))
    return abridged(moved)


def _better(job: pb.Job, demand: Demand, prospects: _Prospects) -> pb.Schedule | None:
    """A schedule on the current forecasts, or None unless it promises less than the job's plan does on them."""
    plan = job.schedule.plan
    upper = job.spec.use_upper_bound
    _, newest = prospects.holdings.current.get(plan.location, ("", None))
    if not newest:
        return None
    standing = curve_of(newest, upper).mean(slots_of(plan))
    if not prospects.could_better(standing, demand, upper):
        return None
    schedule = _ranked(job, demand, prospects.holdings)
    promised = schedule.plan.upper_intensity if upper else schedule.plan.mean_intensity
    return schedule if promises_less(standing, promised) else None


def _afresh(job: pb.Job, demand: Demand, holdings: Holdings) -> pb.Schedule | None:
    """A schedule on the current forecasts, or None while the plan's own grid is about to get one."""
    grid, newest = holdings.current.get(job.schedule.plan.location, ("", None))
    if grid in holdings.stored and not newest:
        return None
    return _ranked(job, demand, holdings)


def _ranked(job: pb.Job, demand: Demand, holdings: Holdings) -> pb.Schedule:
    basis = wire.decode_basis(job.schedule.basis)
    same_basis = []
    others = []
    for location, (_, forecast) in holdings.current.items():
        candidate = Candidate(location, forecast or NotFoundError("it has no current forecast"))
        if forecast and wire.decode_basis(forecast.basis) == basis:
            same_basis.append(candidate)
        else:
            others.append(candidate)
    # The first grid sets the ranking's basis, which has to stay the plan's.
    candidates = same_basis + others + holdings.left_out
    if not candidates:
        raise NotFoundError("no grid is stored")
    return rank(candidates, job.spec, demand)


def _move(connection: sa.Connection, seen: pb.Job, moved: pb.Job) -> None:
    """Store `moved`, unless another replica changed the job meanwhile or either plan's start has come."""
    starts = (job.schedule.plan.slots[0].start_time.seconds for job in (seen, moved))
    if jobs.get(connection, seen.id, for_update=True) == seen and min(starts) > times.now() + 1:
        jobs.update(connection, moved)
