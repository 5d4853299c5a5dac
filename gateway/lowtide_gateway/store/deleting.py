"""Deleting a grid, its covariates or a range of either, with all that was derived from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.series import Ints
from lowtide.data.times import format_time
from lowtide.errors import NotFoundError
from lowtide.serving.database import lock
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.store import (
    blocks,
    cache_keys,
    fetches,
    finer_values,
    jobs,
    observations,
    refreshes,
    suspects,
    tables,
)
from lowtide_gateway.store.blocks import INTENSITY
from lowtide_gateway.store.extents import Extent

_PLAN_NOTE = "the forecast behind this plan was deleted; the job is planned again once its grids have new ones"


@dataclass(frozen=True)
class Target:
    """A grid, and unless all of it is to go, the range in which the steps begin."""

    grid: str
    period: tuple[int, int] | None
    reach: int = 0  # How many seconds of history a forecast of the grid reads.
    covariates: bool = False  # Its runs go instead of its observations, and the range is of their issue times.


@dataclass
class DeletionReport:
    """What a deletion removes, and what it leaves behind."""

    observations: int = 0
    forecasts: int = 0
    covariate_runs: int = 0
    fits: int = 0
    sent_series: int = 0
    default_model: str = ""
    waiting_jobs: int = 0  # Those whose plan rests on one of the forecasts.
    empties_grid: bool = False
    was_fetched_by_name: bool = False

    @property
    def is_nothing(self) -> bool:
        return self == DeletionReport(empties_grid=True)


def delete(connection: sa.Connection, target: Target, *, dry_run: bool) -> DeletionReport:
    """Reports what was removed. A `dry_run` gives the same, and needs only a reading transaction."""
    grid = target.grid
    if not dry_run:
        lock_grids(connection, grid)
    if target.covariates:
        return _delete_covariates(connection, target, dry_run=dry_run)
    extent = observations.find(connection, grid)
    report = DeletionReport(empties_grid=True, was_fetched_by_name=fetches.is_by_name(connection, grid))
    steps: Ints = np.zeros(0, np.int64)
    if target.period:
        extent = observations.require(connection, grid)
        steps, report.observations = _steps_in(connection, extent, *target.period)
        report.empties_grid = report.observations == extent.observed + extent.future
    else:
        report.observations = extent.observed + extent.future if extent else 0
        report.covariate_runs = _count(connection, tables.covariates.c.grid == grid)
        report.default_model = connection.scalar(sa.select(tables.default_models.c.model).filter_by(grid=grid)) or ""

    read_steps = None if report.empties_grid else steps
    issued = {
        table: _dependent_forecasts(connection, table, target, read_steps)
        for table in (tables.forecasts, tables.what_ifs)
    }
    _delete_derived(connection, grid, issued, report, dry_run=dry_run)
    if dry_run:
        return report

    if extent and not report.empties_grid:
        _erase(connection, extent, steps)
        suspects.update_summary(connection, observations.require(connection, grid), extent.trusted_stop, 0)
        refreshes.reset(connection, grid)
        fetches.make_history_due(connection, grid)
    else:
        kept = (tables.covariates, tables.default_models, tables.prices) if target.period else ()
        for table in tables.OF_A_GRID:
            if table not in kept:
                connection.execute(table.delete().where(table.c.grid == grid))
    return report


def lock_grids(connection: sa.Connection, *grids: str) -> None:
    """Keep off all who would write to these grids, in the order in which they take their own locks."""
    lock(connection, *(f"grid {grid}" for grid in grids))
    lock(connection, "refreshes")
    connection.execute(sa.select(tables.grids.c.grid).where(tables.grids.c.grid.in_(grids)).with_for_update())


def delete_by_key(connection: sa.Connection, table: sa.Table, keys: list[dict[str, Any]]) -> None:
    """Delete the rows with these primary keys."""
    if keys:
        matches = [column == sa.bindparam(column.name) for column in table.primary_key]
        connection.execute(table.delete().where(*matches), keys)


def _delete_covariates(connection: sa.Connection, target: Target, *, dry_run: bool) -> DeletionReport:
    grid = target.grid
    issue_time = tables.covariates.c.issued
    chosen = tables.covariates.c.grid == grid
    count, first, last = _issued(connection, chosen)
    if not count:
        raise NotFoundError(f"no covariates are stored for {grid!r}")
    if target.period:
        held = f"its runs were issued from {format_time(first)} to {format_time(last)}"
        chosen &= (target.period[0] <= issue_time) & (issue_time < target.period[1])
        count, first, last = _issued(connection, chosen)
        if not count:
            raise NotFoundError(f"grid {grid!r} has no covariates issued in that range; {held}")

    report = DeletionReport(covariate_runs=count, was_fetched_by_name=fetches.is_by_name(connection, grid))
    issued = {}
    for table in (tables.forecasts, tables.what_ifs):
        # However late it was issued, a forecast of a stale grid reads the runs behind its last observations.
        query = sa.select(*table.primary_key).where(table.c.grid == grid, table.c.issued >= first)
        issued[table] = [dict(row) for row in connection.execute(query).mappings()]
    _delete_derived(connection, grid, issued, report, dry_run=dry_run)
    if not dry_run:
        connection.execute(tables.covariates.delete().where(chosen))
        refreshes.reset(connection, grid)
        if not target.period:
            fetches.forget_covariates(connection, grid)
    return report


def _issued(connection: sa.Connection, runs: sa.ColumnElement[bool]) -> tuple[int, int, int]:
    """How many of these covariate runs there are, and their first and last issue time."""
    issue_time = tables.covariates.c.issued
    query = sa.select(sa.func.count(), sa.func.min(issue_time), sa.func.max(issue_time)).where(runs)
    count, first, last = connection.execute(query).one()
    return count, first, last


def _delete_derived(
    connection: sa.Connection,
    grid: str,
    issued: dict[sa.Table, list[dict[str, Any]]],
    report: DeletionReport,
    *,
    dry_run: bool,
) -> None:
    """Delete the forecasts with these keys and what is under the id's cache keys, and count them in `report`."""
    report.forecasts = sum(map(len, issued.values()))
    job_ids = _jobs_planned_on(connection, grid, {key["issued"] for key in issued[tables.forecasts]})
    report.waiting_jobs = len(job_ids)
    # Fits and hindcasts are made again when they are needed, so all of the id's go.
    keys = cache_keys.of_grid(tables.cache.ending_with(connection, cache_keys.suffix_of(grid)), grid)
    report.fits = _count(connection, tables.artefacts.c.record.in_(keys))
    report.sent_series = _count(connection, tables.sent_series.c.record.in_(keys))
    if not dry_run:
        tables.cache.delete(connection, keys)
        _note_in_plans(connection, job_ids)
        for table, rows in issued.items():
            delete_by_key(connection, table, rows)


def _count(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> int:
    return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()


def _steps_in(connection: sa.Connection, extent: Extent, start: int, end: int) -> tuple[Ints, int]:
    """The times in the range at which anything is stored, and how many have an intensity. Raises if there is none."""
    found = []
    intensities = 0
    for starts, columns in blocks.each(connection, extent, start, end):
        inside = (start <= starts) & (starts < end)
        found += starts[inside & ~np.isnan(list(columns.values())).all(0)].tolist()
        intensities += int((inside & ~np.isnan(columns[INTENSITY])).sum())
    if not found:
        held = f"it runs from {format_time(extent.start)} to {format_time(extent.stored_stop)}"
        raise NotFoundError(f"grid {extent.grid!r} has no observation in that range; {held}")
    return np.sort(found), intensities


def _erase(connection: sa.Connection, extent: Extent, steps: Ints) -> None:
    """Make gaps of these steps, which leave the grid some intensity."""
    blocks.erase(connection, extent, int(steps[0]), int(steps[-1]) + 1)
    finer_values.forget(connection, extent, steps)
    remaining = blocks.observed_times(connection, extent)
    summary = {"start": int(remaining[0]), "stop": int(remaining[-1]) + extent.step, "observed": len(remaining)}
    connection.execute(tables.grids.update().where(tables.grids.c.grid == extent.grid).values(summary))


def _dependent_forecasts(
    connection: sa.Connection, table: sa.Table, target: Target, steps: Ints | None
) -> list[dict[str, Any]]:
    """The keys of the grid's forecasts in this table whose history takes in any of these steps, or for None all."""
    query = sa.select(*table.primary_key).where(table.c.grid == target.grid)
    if steps is None:
        return [dict(row) for row in connection.execute(query).mappings()]
    first = int(steps[0])
    last = int(steps[-1])
    keys = []
    later = query.add_columns(table.c.forecast).where(table.c.issued > first)
    for row in connection.execute(later.execution_options(yield_per=256)).mappings():
        key = dict(row)
        data_end = Forecast.FromString(key.pop("forecast")).data_end_time.seconds
        if first < data_end <= last + target.reach:
            keys.append(key)
    return keys


def _jobs_planned_on(connection: sa.Connection, grid: str, issue_times: set[int]) -> list[str]:
    plans = ((job.id, job.schedule.plan) for job in jobs.waiting(connection, times.now()))
    return [job_id for job_id, plan in plans if plan.grid == grid and plan.forecast_issue_time.seconds in issue_times]


def _note_in_plans(connection: sa.Connection, job_ids: list[str]) -> None:
    """The jobs themselves stay: someone is waiting to run them."""
    for job in jobs.some(connection, job_ids, for_update=True).values():
        if _PLAN_NOTE not in job.schedule.notes:
            job.schedule.notes.append(_PLAN_NOTE)
            jobs.update(connection, job)
