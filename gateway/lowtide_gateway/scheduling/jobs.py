"""Stored jobs: created with a plan, watched until they start, and told how they ran."""

import math
import secrets
from collections.abc import AsyncIterator
from contextlib import aclosing

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import MAX_GRID_ID_LENGTH
from lowtide.errors import InvalidInputError, NotFoundError
from lowtide.serving.database import Database
from lowtide.serving.tasks import Background
from lowtide.v1 import scheduling_pb2 as pb
from lowtide_gateway.scheduling.demands import check_spec, demand_of
from lowtide_gateway.scheduling.pools import Pools
from lowtide_gateway.scheduling.runs import RUN_ID_PREFIX, add_report, check_report, has_ended, unplanned_job
from lowtide_gateway.scheduling.scheduler import Scheduler
from lowtide_gateway.store import jobs
from lowtide_gateway.store.regions import Regions
from lowtide_gateway.store.watching import Watcher

_PAGE = 100
_LARGEST_PAGE = 1000
_KEPT_OTHERS = 10
_MOST_PRICES = 100_000


class JobHandler:
    """The job RPCs. Each job is returned with its present state."""

    def __init__(
        self, database: Database, regions: Regions, scheduler: Scheduler, pools: Pools, background: Background
    ) -> None:
        self._database = database
        self._regions = regions
        self._scheduler = scheduler
        self._pools = pools
        self.watcher = Watcher(database, background, jobs.some)

    async def create(self, request: pb.CreateJobRequest) -> pb.Job:
        """Plan a job and store it, under a random id if it has none.

        Repeating a request returns the stored job. Raises InvalidInputError if a different job has the id.
        """
        job_id = _checked(request.id or secrets.token_hex(8))
        asked = request.job
        check_spec(asked)
        if earlier := await self._database.read(lambda connection: jobs.repeated(connection, job_id, asked)):
            return _with_state(earlier)
        now = math.ceil(times.now())
        earliest = wire.instant(asked.earliest_start_time) or now
        job = pb.Job(id=job_id, spec=asked, state=pb.JOB_STATE_PLANNED, create_time=wire.timestamp(now))
        job.spec.deadline_time.seconds = demand_of(asked, earliest).deadline
        job.spec.earliest_start_time.seconds = max(earliest, now)
        if sum(len(table.values) for table in asked.prices) > _MOST_PRICES:
            raise InvalidInputError(f"a stored job holds at most {_MOST_PRICES:,} prices; store them for its grids")
        if asked.pool:
            return _with_state(await self._create_in_pool(job, asked, now))
        job.schedule.CopyFrom(await self._scheduler.schedule(pb.ScheduleRequest(job=job.spec)))
        job = abridged(job)
        return _with_state(await self._database.write(lambda connection: jobs.create(connection, job, asked)))

    async def _create_in_pool(self, job: pb.Job, asked: pb.JobSpec, now: int) -> pb.Job:
        spec = job.spec
        pool_grid = self._pools.settings_for(spec).grid
        spec.grids[:] = spec.grids or [pool_grid]
        demand = demand_of(spec, spec.earliest_start_time.seconds)
        request = pb.ScheduleRequest(job=spec)
        candidates = await self._scheduler.candidates(request, demand.earliest, demand.deadline, now)

        def create(connection: sa.Connection) -> pb.Job:
            pool = self._pools.locked(connection, spec)
            if earlier := jobs.repeated(connection, job.id, asked):
                return earlier
            pool.make_room(candidates, spec, demand)
            job.schedule.CopyFrom(pool.rank(candidates, spec, demand))
            return jobs.create(connection, job, asked)

        return await self._database.write(create)

    async def get(self, job_id: str) -> pb.Job:
        """The stored job. Raises NotFoundError if there is none."""
        return _with_state(await self._database.read(lambda connection: jobs.get(connection, _checked(job_id))))

    async def page(self, request: pb.ListJobsRequest) -> pb.ListJobsResponse:
        """One page of jobs in order of id, without their runners-up."""
        size = page_size(request.page_size, request.page_token)

        def read(connection: sa.Connection) -> pb.ListJobsResponse:
            waiting_at = int(times.now()) if request.planned_only else None
            found, next_token = jobs.page(connection, request.page_token, size, request.labels, waiting_at)
            for job in found:
                job.schedule.ClearField("runners_up")
                job.spec.ClearField("prices")
            return pb.ListJobsResponse(jobs=map(_with_state, found), next_page_token=next_token)

        return await self._database.read(read)

    async def cancel(self, job_id: str) -> pb.Job:
        """Cancel a job and return it. A finished job stays finished."""

        def cancel(connection: sa.Connection) -> pb.Job:
            job = _with_state(jobs.get(connection, _checked(job_id), for_update=True))
            # `lowtide run` records its runs. So if there is none, it may yet wake up, however late it is.
            may_yet_run = job.id.startswith(RUN_ID_PREFIX) and not job.run.slots
            if job.state != pb.JOB_STATE_FINISHED or may_yet_run:
                job.state = pb.JOB_STATE_CANCELLED
                jobs.update(connection, job)
            return job

        return await self._database.write(cancel)

    async def watch(self, job_id: str) -> AsyncIterator[pb.WatchJobResponse]:
        """The job as it stands, and again on each change, until it is no longer waiting to start."""
        sent = await self.get(job_id)
        yield pb.WatchJobResponse(job=sent)
        async with aclosing(self.watcher.snapshots([job_id])) as snapshots:
            while sent.state == pb.JOB_STATE_PLANNED:
                snapshot = await anext(snapshots)
                job = _with_state(snapshot.get(job_id, sent))
                if job != sent:
                    sent = job
                    yield pb.WatchJobResponse(job=job)

    async def record(self, request: pb.RecordRunRequest) -> pb.Job:
        """Note how a job ran, and return it. Raises NotFoundError if it is neither stored nor described."""
        job_id = _checked(request.id)
        check_report(request)

        def record(connection: sa.Connection) -> pb.Job:
            stored = self._regions.stored_for(connection, [request.run.grid, *request.job.grids[:1]])
            try:
                job = jobs.get(connection, job_id, for_update=True)
            except NotFoundError:
                if not (request.HasField("job") and request.run.slots):
                    raise
                job = unplanned_job(job_id, request.job, request.run, lambda name: self._regions.resolve(name, stored))
                jobs.create(connection, job, request.job)
            if request.run.grid:
                request.run.grid = self._regions.resolve(request.run.grid, stored)
            add_report(job, request)
            jobs.update(connection, job)
            return _with_state(job)

        return await self._database.write(record)


def abridged(job: pb.Job) -> pb.Job:
    """The job to store. If it names no grid, it keeps only its best runners-up and its first errors."""
    schedule = job.schedule
    for kind, others in (("runners-up", schedule.runners_up), ("errors", schedule.errors)):
        if not job.spec.grids and len(others) > _KEPT_OTHERS:
            schedule.notes.append(f"of its {len(others):,} {kind}, a stored job keeps the first {_KEPT_OTHERS}")
            del others[_KEPT_OTHERS:]
    return pb.Job.FromString(job.SerializeToString())  # A message holds on to the memory of what it has dropped.


def page_size(asked: int, token: str) -> int:
    """How many jobs a page holds. Raises InvalidInputError for a size or a token that cannot be."""
    if asked < 0 or not token.isprintable():
        raise InvalidInputError("the page size or the page token is not valid")
    return min(asked or _PAGE, _LARGEST_PAGE)


def _with_state(job: pb.Job) -> pb.Job:
    """A copy, with the state that its run gives it, or else the clock."""
    current = pb.Job()
    current.CopyFrom(job)
    slots = job.schedule.plan.slots
    now = times.now()
    if has_ended(job.run):
        current.state = pb.JOB_STATE_FINISHED
    elif job.state == pb.JOB_STATE_CANCELLED:
        pass
    elif job.run.slots:
        current.state = pb.JOB_STATE_STARTED
    elif now >= slots[0].start_time.seconds:
        current.state = pb.JOB_STATE_FINISHED if now >= slots[-1].end_time.seconds else pb.JOB_STATE_STARTED
    return current


def _checked(job_id: str) -> str:
    if not job_id or len(job_id) > MAX_GRID_ID_LENGTH or not job_id.isprintable():
        raise InvalidInputError(f"a job id is 1 to {MAX_GRID_ID_LENGTH} printable characters")
    return job_id
