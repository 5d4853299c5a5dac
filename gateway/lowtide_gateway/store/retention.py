"""Clearing out what is older than the configuration keeps. Replicas may do so at once: each step is idempotent."""

from collections.abc import Collection
from functools import partial

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.serving.database import Database, lock
from lowtide.settings import Retention
from lowtide.v1.common_pb2 import CovariateRun
from lowtide.v1.scheduling_pb2 import Job
from lowtide_gateway.store import jobs, tables
from lowtide_gateway.store.deleting import delete_by_key
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import covariates, forecasts, refreshes, what_ifs

_LONGEST_STRIDE = 32 * times.DAY  # As often as models are fitted anyway.


async def sweep(database: Database, retention: Retention) -> None:
    """Each grid has a transaction of its own, so that other writers get their turn."""
    now = times.now()
    await tables.cache.expire(database, retention.unused)
    if retention.forecasts:
        planned_on = await database.read(partial(_planned_on, now=now), bulk=True)
        for grid in await database.read(partial(_grids_in, table=tables.grids)):
            cutoff = int(now - retention.forecasts)
            await database.write(partial(_drop_forecasts, grid=grid, cutoff=cutoff, kept=planned_on.get(grid, ())))
    if retention.covariates:
        # Each run that goes has the fits and hindcasts that read it made again, so they go many at a time.
        stride = int(min(_LONGEST_STRIDE, retention.covariates / 4))
        cutoff = int(now - retention.covariates) // stride * stride
        for grid in await database.read(partial(_grids_in, table=covariates)):
            await database.write(partial(_drop_covariates, grid=grid, cutoff=cutoff))
    if retention.jobs:
        for ended in pages(await database.read(partial(_ended_jobs, cutoff=int(now - retention.jobs)), bulk=True)):
            await database.write(partial(jobs.delete, ids=ended))


def _grids_in(connection: sa.Connection, table: sa.Table) -> list[str]:
    return list(connection.scalars(sa.select(table.c.grid).distinct()))


def _planned_on(connection: sa.Connection, now: float) -> dict[str, set[int]]:
    """By grid, the issue times of the forecasts behind waiting jobs, which re-planning compares newer ones with."""
    issue_times: dict[str, set[int]] = {}
    for job in jobs.waiting(connection, now):
        issue_times.setdefault(job.schedule.plan.grid, set()).add(job.schedule.plan.forecast_issue_time.seconds)
    return issue_times


def _drop_forecasts(connection: sa.Connection, grid: str, cutoff: int, kept: Collection[int]) -> None:
    lock(connection, f"grid {grid}")
    current = sa.select(refreshes.c.issued).where(refreshes.c.grid == grid, refreshes.c.issued.is_not(None))
    columns = forecasts.c
    # Naming both kinds lets the primary key find the issue times.
    old = (columns.grid == grid) & columns.scheduled.in_([False, True]) & (columns.issued < cutoff)
    connection.execute(forecasts.delete().where(old, columns.issued.not_in(current), columns.issued.not_in(kept)))
    # A what-if's issue time may be any, so it goes by when it was made.
    connection.execute(what_ifs.delete().where(what_ifs.c.grid == grid, what_ifs.c.stored < cutoff))


def _drop_covariates(connection: sa.Connection, grid: str, cutoff: int) -> None:
    """Those that were issued before the cutoff, and say nothing about the time since."""
    lock(connection, f"grid {grid}")
    columns = covariates.c
    query = sa.select(columns.run).where(columns.grid == grid, columns.issued < cutoff)
    stored = connection.scalars(query.execution_options(yield_per=256))
    runs = (run for data in stored for run in wire.decode_runs([CovariateRun.FromString(data)]).runs)
    ended = (run for run in runs if run.end <= cutoff)
    keys = [{"grid": grid, "issued": run.issued, "start": run.start, "step": run.step} for run in ended]
    delete_by_key(connection, covariates, keys)


def _ended_jobs(connection: sa.Connection, cutoff: int) -> list[str]:
    """Those whose plan ended before the cutoff, or would have if they had not been cancelled, and their run too."""
    started = jobs.each(connection, tables.jobs.c.movable_until < cutoff)
    return [job.id for job in started if _last_moment(job) < cutoff]


def _last_moment(job: Job) -> int:
    slots = (*job.schedule.plan.slots, *job.run.slots)
    return max(max(slot.start_time.seconds, slot.end_time.seconds) for slot in slots)
