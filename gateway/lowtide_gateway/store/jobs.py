"""Stored jobs."""

from collections.abc import Collection, Iterator, Mapping

import sqlalchemy as sa

from lowtide.data.slots import Slots, joined
from lowtide.errors import InvalidInputError, NotFoundError, Reason
from lowtide.serving.database import lock
from lowtide.v1.scheduling_pb2 import JOB_STATE_CANCELLED, Job, JobSpec
from lowtide_gateway.store.observations import could_be_grid_id
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import job_grids, jobs

_ROWS_AT_ONCE = 1000


def create(connection: sa.Connection, job: Job, request: JobSpec) -> Job:
    """The job as stored: this one, or the one that the same request made before."""
    lock(connection, f"job {job.id}")
    if earlier := repeated(connection, job.id, request):
        return earlier
    connection.execute(jobs.insert().values(id=job.id, request=request.SerializeToString(), **_columns(job)))
    _note_grids(connection, job)
    return job


def repeated(connection: sa.Connection, job_id: str, request: JobSpec) -> Job | None:
    row = connection.execute(jobs.select().where(jobs.c.id == job_id)).first()
    if row and JobSpec.FromString(row.request) != request:
        raise InvalidInputError(f"another job already has the id {job_id!r}")
    return Job.FromString(row.job) if row else None


def get(connection: sa.Connection, job_id: str, *, for_update: bool = False) -> Job:
    if for_update:
        lock(connection, f"job {job_id}")
    if job := some(connection, [job_id], for_update=for_update).get(job_id):
        return job
    raise NotFoundError(f"there is no job {job_id!r}", reason=Reason.JOB_NOT_FOUND)


def some(connection: sa.Connection, ids: Collection[str], *, for_update: bool = False) -> dict[str, Job]:
    query = sa.select(jobs.c.id, jobs.c.job).where(jobs.c.id.in_(ids))
    rows = connection.execute(query.order_by(jobs.c.id).with_for_update() if for_update else query)
    return {row.id: Job.FromString(row.job) for row in rows}


def update(connection: sa.Connection, job: Job) -> None:
    connection.execute(jobs.update().where(jobs.c.id == job.id).values(_columns(job)))
    _note_grids(connection, job)


def delete(connection: sa.Connection, ids: Collection[str]) -> None:
    connection.execute(jobs.delete().where(jobs.c.id.in_(ids)))
    connection.execute(job_grids.delete().where(job_grids.c.job.in_(ids)))


def each(connection: sa.Connection, *conditions: sa.ColumnElement[bool]) -> Iterator[Job]:
    """Every job that meets the conditions, without holding them all at once."""
    query = sa.select(jobs.c.job).where(*conditions).execution_options(yield_per=256)
    return map(Job.FromString, connection.scalars(query))


def page(
    connection: sa.Connection, after: str, size: int, labels: Mapping[str, str], waiting_at: int | None = None
) -> tuple[list[Job], str]:
    """The next jobs in order of id, and the `after` of the next page if there is one.

    They have all the `labels`, and had yet to start at `waiting_at`, if that is given.
    """
    query = sa.select(jobs.c.job).order_by(jobs.c.id).limit(_ROWS_AT_ONCE if labels else size + 1)
    if waiting_at is not None:
        query = query.where(jobs.c.movable_until > waiting_at)
    found: list[Job] = []
    while len(found) <= size and (rows := connection.scalars(query.where(jobs.c.id > after)).all()):
        read = [Job.FromString(stored) for stored in rows]
        found += [job for job in read if all(job.spec.labels.get(key) == value for key, value in labels.items())]
        after = read[-1].id
    return found[:size], found[size - 1].id if len(found) > size else ""


def in_pool(connection: sa.Connection, pool: str, now: int) -> list[Job]:
    """Those that take up room now or later."""
    return list(each(connection, jobs.c.pool == pool, jobs.c.busy_until > now))


def busy_slots(job: Job) -> Slots:
    """When it runs, as far as is known. Once it has begun, it is taken to need what is left of its duration."""
    if not job.run.slots:
        planned = () if job.state == JOB_STATE_CANCELLED else job.schedule.plan.slots
        return tuple((slot.start_time.seconds, slot.end_time.seconds) for slot in planned)
    *done, last = job.run.slots
    if last.HasField("end_time"):
        return ()
    start = last.start_time.seconds
    left = job.spec.duration.seconds - sum(slot.end_time.seconds - slot.start_time.seconds for slot in done)
    planned = job.schedule.plan.slots
    if len(planned) == 1:
        return joined([(start, start + left)])
    return joined((max(start, slot.start_time.seconds), slot.end_time.seconds) for slot in planned)


def waiting(connection: sa.Connection, now: float) -> Iterator[Job]:
    return each(connection, jobs.c.movable_until > int(now))


def waiting_ids(connection: sa.Connection, now: int, grids: Collection[str] | None = None) -> list[str]:
    """Of the jobs that have yet to start: all, or those whose schedule has one of these grids."""
    if grids is None:
        return sorted(connection.scalars(sa.select(jobs.c.id).where(jobs.c.movable_until > now)))
    columns = job_grids.c
    query = sa.select(columns.job).where(columns.movable_until > now)
    return sorted(
        {job for some in pages(grids) for job in connection.scalars(query.where(columns.candidate.in_(some)))}
    )


def _movable_until(job: Job) -> int:
    is_settled = job.state == JOB_STATE_CANCELLED or job.HasField("run")
    return 0 if is_settled else job.schedule.plan.slots[0].start_time.seconds


def _columns(job: Job) -> dict[str, object]:
    return {
        "movable_until": _movable_until(job),
        "job": job.SerializeToString(),
        "pool": job.spec.pool or None,
        "busy_until": max((end for _, end in busy_slots(job)), default=0),
    }


def _note_grids(connection: sa.Connection, job: Job) -> None:
    connection.execute(job_grids.delete().where(job_grids.c.job == job.id))
    if until := _movable_until(job):
        schedule = job.schedule
        grids = {plan.grid for plan in (schedule.plan, *schedule.runners_up)}
        grids.update(failed.location for failed in schedule.errors if could_be_grid_id(failed.location))
        rows = [{"job": job.id, "candidate": grid, "movable_until": until} for grid in grids]
        connection.execute(job_grids.insert(), rows)
