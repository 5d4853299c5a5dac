"""A caller's covariates as runs, including those that do not say when they were issued."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from lowtide.data.covariates import Run
from lowtide.data.frames import runs_from_table, to_times
from lowtide.data.times import DAY, HOUR
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.tables import Table, covariate_table, is_table, kind_of

CovariateTables: TypeAlias = "Table | Sequence[Table] | None"

_UNDATED_NOTE = (
    "covariates without an issue_time were taken as known in advance; "
    "if their past values are measurements and not forecasts, intervals and scores look better than they are"
)
_SPARE = 2 * DAY  # Beyond the horizon: for the time of day, and for data that comes late.


def covariate_tables(covariates: CovariateTables) -> list[pd.DataFrame]:
    """Each of the caller's tables in pandas, with plain column names. What is no table raises `InvalidInputError`."""
    if covariates is None:
        return []
    several = isinstance(covariates, Iterable) and not (is_table(covariates) or isinstance(covariates, str | Mapping))
    given: list[object] = list(covariates) if several else [covariates]  # type: ignore[arg-type]
    if not all(map(is_table, given)):
        stranger = next(one for one in given if not is_table(one))
        raise InvalidInputError(
            "covariates are pandas, polars or Arrow tables with `time`, a column for each variable, "
            f"and optionally `issue_time` and `grid`, not {kind_of(stranger)}"
        )
    return list(map(covariate_table, given))


def covariate_notes(tables: Sequence[pd.DataFrame]) -> list[str]:
    """What an answer has to say about these `covariate_tables`: nothing, unless one has no issue times."""
    return [] if all("issue_time" in table for table in tables) else [_UNDATED_NOTE]


def runs_by_grid(covariates: CovariateTables, *, horizon: int | None = None) -> dict[str | None, list[Run]]:
    """The covariate runs of all the tables by grid. Those under None apply to every grid.

    A table without issue times is refused, unless it is for forecasts of `horizon` seconds.
    """
    merged: dict[str | None, list[Run]] = {}
    for table in covariate_tables(covariates):
        if "issue_time" in table:
            found = runs_from_table(table)
        elif horizon is None:
            raise InvalidInputError("the covariates have no issue_time column, so a backtest could see the future")
        else:
            whole = runs_from_table(table.assign(issue_time=to_times(np.zeros(len(table), np.int64))))
            found = {grid: [part for run in runs for part in _daily(run, horizon)] for grid, runs in whole.items()}
        for grid, runs in found.items():
            merged.setdefault(grid, []).extend(runs)
    return merged


def _daily(run: Run, horizon: int) -> Iterator[Run]:
    """The run's values as if issued anew each midnight, since models learn only from a history of runs."""
    run.check()
    first_hour = run.start // HOUR * HOUR
    for issued in range(run.start // DAY * DAY, run.end, DAY):
        start = max(issued, first_hour)
        hours = slice((start - first_hour) // HOUR, (issued + max(horizon, 0) + _SPARE - first_hour) // HOUR)
        variables = {name: values[hours] for name, values in run.hourly.items()}
        if not all(np.isnan(values).all() for values in variables.values()):
            yield Run(issued, start, HOUR, variables)
