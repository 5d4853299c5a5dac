"""Stored jobs."""

from collections.abc import Collection

import sqlalchemy as sa

from lowtide.errors import InvalidInputError, NotFoundError
from lowtide.serving.database import lock
from lowtide.v1.scheduling_pb2 import JOB_STATE_CANCELLED, Job, JobSpec
from lowtide_gateway.store.tables import jobs


def create(connection: sa.Connection, job: Job, request: JobSpec) -> Job:
    """The job as stored: this one, or the one that the same request made before."""
    lock(connection, f"job {job.id}")
    if earlier := repeated(connection, job.id, request):
        return earlier
    connection.execute(jobs.insert().values(id=job.id, request=request.SerializeToString(), **_columns(job)))
    return job


def repeated(connection: sa.Connection, job_id: str, request: JobSpec) -> Job | None:
    row = connection.execute(jobs.select().where(jobs.c.id == job_id)).first()
    if row and JobSpec.FromString(row.request) != request:
        raise InvalidInputError(f"another job already has the id {job_id!r}")
    return Job.FromString(row.job) if row else None


def get(connection: sa.Connection, job_id: str, *, for_update: bool = False) -> Job:
    if for_update:
        lock(connection, f"job {job_id}")
    if job := some(connection, [job_id]).get(job_id):
        return job
    raise NotFoundError(f"there is no job {job_id!r}")


def some(connection: sa.Connection, ids: Collection[str]) -> dict[str, Job]:
    rows = connection.execute(sa.select(jobs.c.id, jobs.c.job).where(jobs.c.id.in_(ids)))
    return {row.id: Job.FromString(row.job) for row in rows}


def update(connection: sa.Connection, job: Job) -> None:
    connection.execute(jobs.update().where(jobs.c.id == job.id).values(_columns(job)))


def page(connection: sa.Connection, after: str, size: int) -> list[Job]:
    query = sa.select(jobs.c.job).where(jobs.c.id > after).order_by(jobs.c.id).limit(size)
    return [Job.FromString(stored) for stored in connection.scalars(query)]


def waiting(connection: sa.Connection, now: float) -> list[Job]:
    return [
        Job.FromString(stored) for stored in connection.scalars(sa.select(jobs.c.job).where(jobs.c.movable_until > now))
    ]


def _columns(job: Job) -> dict[str, object]:
    start = 0 if job.state == JOB_STATE_CANCELLED else job.schedule.plan.slots[0].start_time.seconds
    return {"movable_until": start, "job": job.SerializeToString()}
