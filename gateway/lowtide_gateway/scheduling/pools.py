"""Named limits that stored jobs share. All of a pool's planning is done under its lock in the store."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, Reason
from lowtide.serving.database import lock
from lowtide.settings import PoolSettings
from lowtide.v1 import scheduling_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.scheduling.demands import demand_of
from lowtide_gateway.scheduling.packing import CapacityProfile, Commitment, Limit, Placement, Task, pack
from lowtide_gateway.scheduling.planner import Demand
from lowtide_gateway.scheduling.ranking import Candidate, objective, plan_message, rank, slots_of
from lowtide_gateway.scheduling.replan_rule import soonest_move
from lowtide_gateway.scheduling.scheduler import with_stored_prices
from lowtide_gateway.store import jobs
from lowtide_gateway.store.regions import Regions

_MOST_REPACKED = 50
_PACKING_SECONDS = 1.0  # Other writers wait meanwhile.


class Pools:
    """The configured pools."""

    def __init__(self, settings: Mapping[str, PoolSettings], regions: Regions) -> None:
        self._settings = settings
        self._regions = regions

    def settings_for(self, spec: pb.JobSpec) -> PoolSettings:
        """Raises InvalidInputError if the job's pool does not exist, or could not count it."""
        if spec.pool not in self._settings:
            known = ", ".join(self._settings) or "none"
            raise InvalidInputError(f"there is no pool {spec.pool!r}; the gateway's configuration has {known}")
        settings = self._settings[spec.pool]
        if settings.max_kw and not spec.HasField("power_kw"):
            raise InvalidInputError(f"pool {spec.pool!r} limits the power, so a job must state its own")
        return settings

    def locked(self, connection: sa.Connection, spec: pb.JobSpec) -> "Pool":
        """The job's pool as it stands. No other gateway can plan in it until the transaction ends."""
        settings = self.settings_for(spec)
        stored = self._regions.stored_for(connection, [settings.grid, *spec.grids])
        grid = self._regions.resolve(settings.grid, stored)
        if all(self._regions.resolve(name, stored) != grid for name in spec.grids):
            raise InvalidInputError(f"pool {spec.pool!r} is on {settings.grid}, which the job does not name")
        lock(connection, f"pool {spec.pool}")
        return Pool(connection, spec.pool, grid, Limit(settings.max_running, settings.max_kw))


class Pool:
    """The room that a pool's jobs leave on its grid."""

    def __init__(self, connection: sa.Connection, name: str, grid: str, limit: Limit) -> None:
        self._connection = connection
        self._name = name
        self._grid = grid
        self._limit = limit
        self._jobs = {job.id: job for job in jobs.in_pool(connection, name, int(times.now())) if self._is_here(job)}
        self._room = CapacityProfile(limit, list(map(_commitment, self._jobs.values())))

    def add(self, job: pb.Job) -> None:
        if self._is_here(job):
            self._jobs[job.id] = job
            self._room.add(jobs.busy_slots(job), job.spec.power_kw)

    def remove(self, job_id: str) -> None:
        if job := self._jobs.pop(job_id, None):
            self._room.remove(jobs.busy_slots(job), job.spec.power_kw)

    def rank(self, candidates: Sequence[Candidate], spec: pb.JobSpec, demand: Demand) -> pb.Schedule:
        """The job's schedule in the room that is left. Its other grids have no limit."""
        return rank(candidates, spec, demand, partial(self._demand_on, spec, demand))

    def make_room(self, candidates: Sequence[Candidate], spec: pb.JobSpec, demand: Demand) -> None:
        """If a new job has no room, move waiting jobs so that all fit, if they can. They stay on the pool's grid."""
        here = [one for one in candidates if isinstance(one.forecast, Forecast) and one.forecast.grid == self._grid]
        if not here or self._room.narrowed(Task(demand, {}, spec.power_kw)):
            return
        [candidate] = with_stored_prices(self._connection, here[:1], soonest_move())
        try:
            task = self._task(spec, demand, candidate)
        except LowtideError:
            return  # Ranking it then says why.
        movable = self._in_the_way(demand, candidate)
        fixed = [_commitment(job) for job in self._jobs.values() if job.id not in movable]
        tasks = [*movable.values(), task]
        *placements, own = pack(tasks, {self._grid: self._limit}, seconds=_PACKING_SECONDS, committed=fixed).placements
        if not (own and all(placements)):
            return
        moves = [
            (self._jobs[job_id], placement)
            for job_id, placement in zip(movable, placements, strict=True)
            if placement and placement.slots != jobs.busy_slots(self._jobs[job_id])
        ]
        current = jobs.some(self._connection, [job.id for job, _ in moves], for_update=True)
        if all(current.get(job.id) == job for job, _ in moves):  # A run or a cancellation does not take our lock.
            for job, placement in moves:
                self._move(job, placement, candidate)

    def _in_the_way(self, demand: Demand, candidate: Candidate) -> dict[str, Task]:
        """By id, the waiting jobs that take up any of a new job's time. Of many, those that can wait longest."""
        soonest = soonest_move() + math.ceil(_PACKING_SECONDS)
        tasks = {}
        for job in sorted(self._jobs.values(), key=lambda job: (-job.spec.deadline_time.seconds, job.id)):
            slots = slots_of(job.schedule.plan)
            is_waiting = not job.HasField("run") and slots[0][0] > soonest
            if is_waiting and slots[0][0] < demand.deadline and slots[-1][1] > demand.earliest:
                with suppress(LowtideError):
                    own = demand_of(job.spec, max(job.spec.earliest_start_time.seconds, soonest))
                    tasks[job.id] = self._task(job.spec, own, replace(candidate, location=job.schedule.plan.location))
            if len(tasks) == _MOST_REPACKED:
                break
        return tasks

    def _task(self, spec: pb.JobSpec, demand: Demand, candidate: Candidate) -> Task:
        curve, _ = objective(candidate, spec, demand.earliest, demand.deadline)
        # Prices may be negative, and the packing's costs may not. The same sum on every step changes no choice.
        curve = replace(curve, values=curve.values - np.fmin.reduce(curve.values, initial=0))
        return Task(demand, {self._grid: curve}, spec.power_kw if spec.HasField("power_kw") else 1.0)

    def _move(self, job: pb.Job, placement: Placement, candidate: Candidate) -> None:
        self.remove(job.id)
        schedule, forecast, slots = job.schedule, candidate.forecast, placement.slots
        assert isinstance(forecast, Forecast)
        location = schedule.plan.location
        _, pricing = objective(replace(candidate, location=location), job.spec, slots[0][0], slots[-1][1])
        baseline = schedule.run_now.mean_intensity if schedule.HasField("run_now") else math.nan
        schedule.plan.CopyFrom(
            plan_message(location, forecast, slots, job.spec, baseline, bool(forecast.mean), pricing)
        )
        job.move_count += 1
        jobs.update(self._connection, job)
        self.add(job)

    def _demand_on(self, spec: pb.JobSpec, demand: Demand, grid: str) -> Demand:
        if grid != self._grid:
            return demand
        if self._limit.power and spec.power_kw > self._limit.power:
            raise InvalidInputError(f"pool {self._name!r} takes at most {self._limit.power:g} kW")
        if narrowed := self._room.narrowed(Task(demand, {}, spec.power_kw)):
            return narrowed
        raise NotReadyError(f"pool {self._name!r} has no room before the deadline", reason=Reason.POOL_FULL)

    def _is_here(self, job: pb.Job) -> bool:
        return (job.run.grid or job.schedule.plan.grid) == self._grid


def _commitment(job: pb.Job) -> Commitment:
    return Commitment(Placement(job.run.grid or job.schedule.plan.grid, jobs.busy_slots(job)), job.spec.power_kw)
