"""The ScheduleJobs RPC: many jobs on shared forecasts, under each grid's limits."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import UNIT
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, OverloadedError, about, summarised
from lowtide.serving.calls import this_call
from lowtide.serving.workers import raise_if_cancelled, run_in_pool, run_in_worker
from lowtide.v1 import batches_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide.v1.scheduling_pb2 import JobSpec, Plan, ScheduleRequest
from lowtide_gateway.scheduling.demands import check_not_pooled, check_spec, demand_of
from lowtide_gateway.scheduling.packing import Limit, Placement, Task, pack
from lowtide_gateway.scheduling.planner import Curve, Demand, place
from lowtide_gateway.scheduling.pricing import is_priced
from lowtide_gateway.scheduling.ranking import (
    Candidate,
    check_same_basis,
    curve_to_plan_on,
    expected_curve,
    have_means,
    notes_for_job,
    plan_message,
    rank,
    shared_basis,
)
from lowtide_gateway.scheduling.scheduler import Scheduler, default_start

_MOST_JOBS = 10_000
_MOST_CHOICES = 500_000  # Of a job and a grid that it may run on.
_PACKING_SECONDS = 30.0
_packing_pool = ThreadPoolExecutor(1, "packing")  # Its own, as a batch keeps it for many seconds.


@dataclass(frozen=True)
class _Job:
    spec: JobSpec
    demand: Demand
    locations: Sequence[str] = ()  # Where it may run. Its saving is against the first.


class BatchScheduler:
    """Plans a batch once, and stores nothing about it."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    async def schedule(self, request: pb.ScheduleJobsRequest) -> pb.ScheduleJobsResponse:
        """A bad job fails alone. Raises if the request is invalid or too large, or if no job can be placed."""
        _check_batch(request)
        now = math.ceil(times.now())
        shared = ScheduleRequest(inputs=request.inputs, forecasts=request.forecasts, options=request.options)
        shared.job.grids.extend(request.grids)
        shared.job.use_upper_bound = any(entry.job.use_upper_bound for entry in request.jobs)
        jobs, failures = await run_in_worker(_read_jobs, request, await default_start(shared, now))
        if not jobs:
            raise _none_placed(failures)
        earliest = min(job.demand.earliest for job in jobs.values())
        deadline = max(job.demand.deadline for job in jobs.values())

        shared_count = len(request.grids) + len(request.inputs) + len(request.forecasts)
        _check_choices(sum(len(job.spec.grids) or shared_count for job in jobs.values()))  # Again once all are known.

        candidates: list[Candidate] = []
        if request.grids or request.inputs or request.forecasts or not all(job.spec.grids for job in jobs.values()):
            candidates = await self._scheduler.candidates(shared, earliest, deadline, now)
        everywhere = list(dict.fromkeys(candidate.location for candidate in candidates))
        jobs = {job_id: replace(job, locations=job.spec.grids or everywhere) for job_id, job in jobs.items()}
        named = dict.fromkeys(name for job in jobs.values() for name in job.spec.grids)
        known = set(everywhere)
        if further := [name for name in named if name not in known]:
            stored = ScheduleRequest(options=request.options, job=JobSpec(grids=further))
            stored.job.use_upper_bound = shared.job.use_upper_bound
            candidates += await self._scheduler.candidates(stored, earliest, deadline, now)

        _check_choices(sum(len(job.locations) for job in jobs.values()))
        return await run_in_pool(_packing_pool, lambda: _plan(request, jobs, failures, _Grids(candidates)))


class _Grids:
    """A batch's candidates by location. Those on another basis than the first usable one count as failed."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self.forecasts: dict[str, Forecast] = {}
        self.errors: dict[str, LowtideError] = {}
        self.curve = cache(self._curve)
        for candidate in candidates:
            try:
                self._add(candidate)
            except LowtideError as error:
                self.errors[candidate.location] = about(candidate.location, error)
        self._use_mean = have_means(self.forecasts.values())

    def task(self, job: _Job) -> Task:
        """The job as `pack` takes it."""
        curves = {}
        for location in job.locations:
            if curve := self.curve(location, job.spec.use_upper_bound):
                curves[self.forecasts[location].grid] = curve
        return Task(job.demand, curves, job.spec.power_kw if job.spec.HasField("power_kw") else 1.0)

    def plan(self, job: _Job, placement: Placement) -> Plan:
        """A placement as a message."""
        location = next(name for name in job.locations if self._grid_at(name) == placement.grid)
        home = self.forecasts.get(job.locations[0])
        baseline = expected_curve(home, self._use_mean).mean(job.demand.at_once) if home else math.nan
        return plan_message(location, self.forecasts[location], placement.slots, job.spec, baseline, self._use_mean)

    def why_unplaced(self, job: _Job) -> LowtideError:
        """What the job would be told if it were alone, or else that the limits are the cause."""
        own = [Candidate(name, self.forecasts.get(name) or self.errors[name]) for name in job.locations]
        try:
            rank(own, job.spec, job.demand)
        except LowtideError as error:
            return error
        return NotReadyError("the limits leave no room for it before its deadline")

    def _grid_at(self, location: str) -> str | None:
        return self.forecasts[location].grid if location in self.forecasts else None

    def _add(self, candidate: Candidate) -> None:
        forecast = candidate.forecast
        if isinstance(forecast, LowtideError):
            raise forecast
        check_same_basis(forecast, next(iter(self.forecasts.values()), forecast))
        self.forecasts.setdefault(candidate.location, forecast)

    def _curve(self, location: str, upper: bool) -> Curve | None:
        forecast = self.forecasts.get(location)
        if not forecast or (upper and not forecast.interval.upper):
            return None
        return curve_to_plan_on(forecast, upper)


def _check_batch(request: pb.ScheduleJobsRequest) -> None:
    if len(request.jobs) > _MOST_JOBS:
        raise OverloadedError(f"a batch has at most {_MOST_JOBS:,} jobs, not {len(request.jobs):,}")
    if not request.jobs:
        raise InvalidInputError("the batch has no jobs")
    for job_id, count in Counter(entry.id for entry in request.jobs).items():
        if not job_id or count > 1:
            raise InvalidInputError(f"each job needs an id of its own, but {count} have the id {job_id!r}")
    for limit in (request.limit, *request.grid_limits.values()):
        if limit.running < 0 or not 0 <= limit.power_kw < math.inf:
            raise InvalidInputError("a limit must be finite and not negative")


def _check_choices(count: int) -> None:
    if count > _MOST_CHOICES:
        raise OverloadedError(f"a batch's jobs times their grids is at most {_MOST_CHOICES:,}, not {count:,}")


def _read_jobs(request: pb.ScheduleJobsRequest, start: int) -> tuple[dict[str, _Job], dict[str, LowtideError]]:
    """The sound jobs, and what is wrong with each other one. `start` is for those that have no earliest start."""
    limits_power = any(limit.HasField("power_kw") for limit in (request.limit, *request.grid_limits.values()))
    jobs = {}
    failures: dict[str, LowtideError] = {}
    for entry in request.jobs:
        spec = entry.job
        try:
            check_spec(spec)
            check_not_pooled(spec)
            if spec.min_saving_percent or spec.min_chance_percent:
                raise InvalidInputError("a job of a batch cannot have a least saving or chance")
            if is_priced(spec):
                raise InvalidInputError("a job of a batch is planned on carbon alone; for prices, store it in a pool")
            if limits_power and not spec.HasField("power_kw"):
                raise InvalidInputError("under a limit on power, a job must state its power")
            earliest = wire.instant(spec.earliest_start_time) if spec.HasField("earliest_start_time") else start
            jobs[entry.id] = _Job(spec, demand_of(spec, earliest))
        except LowtideError as error:
            failures[entry.id] = error
    return jobs, failures


def _limits(request: pb.ScheduleJobsRequest, grids: _Grids) -> dict[str, Limit]:
    """Each grid's limit, by its id."""
    merged = {forecast.grid: pb.GridLimit() for forecast in grids.forecasts.values()}
    for limit in merged.values():
        limit.CopyFrom(request.limit)
    for name, own in sorted(request.grid_limits.items()):
        grid = grids.forecasts[name].grid if name in grids.forecasts else name
        if grid in merged:
            merged[grid].MergeFrom(own)
        elif name not in grids.errors:
            raise InvalidInputError(f"there is a limit for {name!r}, which is not among the batch's grids")
    return {
        grid: Limit(
            limit.running if limit.HasField("running") else None, limit.power_kw if limit.HasField("power_kw") else None
        )
        for grid, limit in merged.items()
    }


def _plan(
    request: pb.ScheduleJobsRequest,
    jobs: Mapping[str, _Job],
    failures: Mapping[str, LowtideError],
    grids: _Grids,
) -> pb.ScheduleJobsResponse:
    seconds = min(_PACKING_SECONDS, this_call().time_left(math.inf) / 2)
    tasks = [grids.task(job) for job in jobs.values()]
    packing = pack(tasks, _limits(request, grids), seconds=seconds)
    plans = {}
    errors = dict(failures)
    for (job_id, job), placement in zip(jobs.items(), packing.placements, strict=True):
        raise_if_cancelled()
        if placement:
            plans[job_id] = grids.plan(job, placement)
        else:
            errors[job_id] = grids.why_unplaced(job)
    if not plans:
        raise _none_placed(errors)

    basis, notes = shared_basis(list(grids.forecasts.values()))
    response = pb.ScheduleJobsResponse(
        optimal=packing.method != "approximate",
        gap_percent=None if packing.gap is None else 100 * packing.gap,
        limit_cost_percent=_limit_cost(tasks, packing.placements),
        unit=UNIT,
        basis=wire.encode_basis(basis),
        notes=notes,
    )
    for entry in request.jobs:
        if entry.id in plans:
            response.results.add(id=entry.id, plan=plans[entry.id])
        else:
            response.results.add(id=entry.id, error=wire.encode_error(errors[entry.id]))
    for location, error in grids.errors.items():
        response.errors.add(location=location, error=wire.encode_error(error))
    last_deadline = max(job.demand.deadline for job in jobs.values())
    upper = any(entry.job.use_upper_bound for entry in request.jobs)
    for location in dict.fromkeys(plan.location for plan in plans.values()):
        notes = notes_for_job(grids.forecasts[location], last_deadline, upper)
        response.notes.extend(f"{location}: {note}" for note in notes)
    return response


def _limit_cost(tasks: Sequence[Task], placements: Sequence[Placement | None]) -> float | None:
    """The percentage by which the placed jobs emit more than they would each alone."""
    together = 0.0
    alone = 0.0
    for task, placement in zip(tasks, placements, strict=True):
        if placement:
            energy = task.power * task.demand.duration
            together += energy * task.curves[placement.grid].mean(placement.slots)
            alone += energy * min(_least_mean(curve, task.demand) for curve in task.curves.values())
    return max(0.0, 100 * (together / alone - 1)) if alone else None


def _least_mean(curve: Curve, demand: Demand) -> float:
    try:
        return curve.mean(place(curve, demand))
    except NotReadyError:
        return math.inf


def _none_placed(errors: Mapping[str, LowtideError]) -> LowtideError:
    return summarised([error.with_message(f"job {job_id!r}: {error}") for job_id, error in errors.items()])
