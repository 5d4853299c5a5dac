"""Giving a grid, with all that belongs to it, another id."""

import copy

import sqlalchemy as sa

from lowtide.errors import NotReadyError
from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide.v1.scheduling_pb2 import Job
from lowtide_gateway.store import cache_keys, jobs, observations, tables
from lowtide_gateway.store.deleting import lock_grids
from lowtide_gateway.store.paging import pages

_ROWS_AT_ONCE = 256


def rename(connection: sa.Connection, grid: str, new_grid: str) -> None:
    """Raises `NotFoundError` if nothing is stored under `grid`, and `NotReadyError` if anything is under the new id."""
    lock_grids(connection, grid, new_grid)
    if not _is_taken(connection, grid):
        raise observations.not_stored(grid)
    if _is_taken(connection, new_grid):
        raise NotReadyError(f"{new_grid!r} already has observations, covariates or a default model; delete it first")
    for table in tables.OF_A_GRID:
        connection.execute(table.delete().where(table.c.grid == new_grid))  # What a fetch that gave nothing has left.
        connection.execute(table.update().where(table.c.grid == grid).values(grid=new_grid))
    for table in (tables.forecasts, tables.what_ifs):
        _rename_inside_forecasts(connection, table, new_grid)
    # A refresh that is under way goes by the old id, and is not stored.
    refreshing = (tables.refreshes.c.grid == new_grid) & tables.refreshes.c.leased_until.is_not(None)
    connection.execute(tables.refreshes.update().where(refreshing).values(leased_until=None, due=0))

    keys = tables.cache.ending_with(connection, cache_keys.suffix_of(grid))
    tables.cache.rename(connection, cache_keys.renamed(keys, grid, new_grid))
    concerned = [job.id for job in jobs.each(connection) if _rename_inside_job(job, grid, new_grid)]
    for job_id in concerned:
        for job in jobs.some(connection, [job_id], for_update=True).values():
            _rename_inside_job(job, grid, new_grid)
            jobs.update(connection, job)


def _is_taken(connection: sa.Connection, grid: str) -> bool:
    holders = (tables.grids, tables.covariates, tables.default_models)
    return any(connection.scalar(sa.select(sa.exists().where(table.c.grid == grid))) for table in holders)


def _rename_inside_forecasts(connection: sa.Connection, table: sa.Table, grid: str) -> None:
    own = table.c.grid == grid
    issue_times = connection.scalars(sa.select(table.c.issued).where(own).distinct()).all()
    for some in pages(issue_times, _ROWS_AT_ONCE):
        query = table.select().where(own, table.c.issued.in_(some))
        rows = [dict(row) for row in connection.execute(query).mappings()]
        for row in rows:
            forecast = Forecast.FromString(row["forecast"])
            forecast.grid = grid
            row["forecast"] = forecast.SerializeToString()
        put(connection, table, rows)


def _rename_inside_job(job: Job, grid: str, new_grid: str) -> bool:
    """Gives whether it named the grid. A region that stood for it no longer does, so that is replaced too."""
    before = copy.deepcopy(job)
    schedule = job.schedule
    plans = [plan for plan in (schedule.plan, schedule.run_now, *schedule.runners_up) if plan.grid == grid]
    names = {grid, *(plan.location for plan in plans)}
    for plan in plans:
        plan.grid = new_grid
        plan.location = new_grid
    for error in schedule.errors:
        if error.location in names:
            error.location = new_grid
    for run in (*job.earlier_runs, job.run):
        if run.grid == grid:
            run.grid = new_grid
    for table in job.spec.prices:
        if table.grid in names:
            table.grid = new_grid
    job.spec.grids[:] = [new_grid if name in names else name for name in job.spec.grids]
    return job != before
