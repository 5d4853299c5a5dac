"""Covariate runs, kept as issued."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data.covariates import Run
from lowtide.data.series import take
from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError
from lowtide.serving.database import lock, put
from lowtide.v1.common_pb2 import CovariateRun
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import covariates

_ISSUES_IN_A_PAGE = 32
_MAX_PADDING = 250_000  # Values in one run: a year of hours for 28 variables.


def read(connection: sa.Connection, grid: str, first_issue: int, last_issue: int) -> list[CovariateRun]:
    """A grid's runs that were issued from `first_issue` to `last_issue`, inclusive. They were checked when written."""
    columns = covariates.c
    query = sa.select(columns.run).where(columns.grid == grid, columns.issued.between(first_issue, last_issue))
    stored = connection.scalars(query.order_by(columns.issued, columns.start, columns.step))
    return [CovariateRun.FromString(run) for run in stored.all()]


def page(connection: sa.Connection, grid: str, issued_after: int) -> list[CovariateRun]:
    """A grid's runs of the next few issue times."""
    columns = covariates.c
    later = sa.select(columns.issued).where(columns.grid == grid, columns.issued > issued_after)
    issue_times = connection.scalars(later.distinct().order_by(columns.issued).limit(_ISSUES_IN_A_PAGE)).all()
    return read(connection, grid, issue_times[0], issue_times[-1]) if issue_times else []


def write(connection: sa.Connection, runs_by_grid: Mapping[str, Sequence[Run]]) -> None:
    """A variable replaces the stored one of the same issue time, start and step. The others stay."""
    lock(connection, *(f"grid {grid}" for grid in runs_by_grid))
    for grid, runs in runs_by_grid.items():
        variables = {_key(run): dict(run.variables) for run in _issued_at(connection, grid, {r.issued for r in runs})}
        for run in runs:
            variables.setdefault(_key(run), {}).update(run.variables)
        merged = [_padded(Run(*key, variables[key])) for key in {_key(run) for run in runs}]
        rows = [
            {
                "grid": grid,
                "issued": run.issued,
                "start": run.start,
                "step": run.step,
                "run": message.SerializeToString(),
            }
            for run, message in zip(merged, wire.encode_runs(merged), strict=True)
        ]
        put(connection, covariates, rows)


def _key(run: Run) -> tuple[int, int, int]:
    return run.issued, run.start, run.step


def _issued_at(connection: sa.Connection, grid: str, issue_times: Collection[int]) -> Iterator[Run]:
    for some in pages(issue_times):
        query = sa.select(covariates.c.run).where(covariates.c.grid == grid, covariates.c.issued.in_(some))
        for stored in connection.scalars(query).all():
            yield from wire.decode_runs([CovariateRun.FromString(stored)]).runs


def _padded(run: Run) -> Run:
    """Two publishers may issue at one moment and reach differently far, so all variables are padded to the longest."""
    lengths = [len(values) for values in run.variables.values()]
    if max(lengths) * len(lengths) > _MAX_PADDING + sum(lengths):
        raise InvalidInputError(
            f"the covariate runs of {format_time(run.issued)} have from {min(lengths):,} to {max(lengths):,} steps, "
            "which is too uneven to keep them as one"
        )
    steps = np.arange(max(lengths))
    return replace(run, variables={name: take(values, steps) for name, values in run.variables.items()})
