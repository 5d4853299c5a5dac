"""From rows, in any order and with any missing, to series and covariate runs on a regular axis."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lowtide.data.covariates import Run
from lowtide.data.mix import SOURCES, emission_factors, intensity
from lowtide.data.padding import Padding
from lowtide.data.series import Accounting, Basis, Floats, Ints, Scope, Series, check_step
from lowtide.data.times import DAY, HOUR, WEEK, format_duration, format_time
from lowtide.errors import InvalidInputError, concerning

UNNAMED_GRID = "grid"
# Optional columns of covariates, which tell apart the runs of one issue time.
RUN_NUMBER = "run_number"
RUN_STEP = "run_step_seconds"
_ACCOUNTINGS: dict[str, Accounting] = {
    "consumption": "consumption",
    "generation": "generation",
    "true": "consumption",  # Electricity Maps' `flowTraced`.
    "false": "generation",
}
_COMMON_SPACING = 0.05  # A spacing is common if it occurs at least this share as often as the commonest.
# The direct factors explain a series if their error is below both of these shares:
_DIRECT_ERROR_OF_VALUES = 0.02
_DIRECT_ERROR_OF_LIFECYCLE_ERROR = 0.25


def to_seconds(times: Any) -> Ints:
    """Datetimes or ISO 8601 texts as whole seconds since the epoch. Times without a zone are UTC."""
    try:
        index = pd.DatetimeIndex(pd.to_datetime(times, utc=True, format="ISO8601"))
    except (ValueError, TypeError) as error:
        cause = str(error).splitlines()[0].removesuffix(" You might want to try:")
        raise InvalidInputError(f"a time cannot be read: {cause}") from None
    if index.hasnans:
        raise InvalidInputError("a row has no time")
    return index.round("s").as_unit("s").tz_localize(None).to_numpy().astype(np.int64)


def to_times(seconds: Ints) -> pd.DatetimeIndex:
    """Seconds since the epoch as UTC times."""
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC")


def step_of(times: Ints) -> int:
    """The step of sorted, distinct times, in seconds: the shortest spacing that is common, or an hour for one time.

    A time that is off that step raises `InvalidInputError`.
    """
    spacings, counts = np.unique(np.diff(times), return_counts=True)
    if not len(spacings):
        return HOUR
    step = int(spacings[counts >= _COMMON_SPACING * counts.max()][0])
    if ((times - times[0]) % step).any():
        phases, slots = np.unique(times % step, return_inverse=True)
        stray = times[times % step != phases[np.bincount(slots).argmax()]][0]
        raise InvalidInputError(
            f"the time {format_time(int(stray))} is off the {format_duration(step)} spacing of the rest"
        )
    return step


@dataclass(frozen=True)
class AlignedRows:
    """Rows, each with its position on a regular axis. The axis itself costs nothing until `to_arrays` is called."""

    start: int
    step: int
    positions: Ints
    columns: Mapping[str, Floats]
    has_repeats: bool = False

    def to_arrays(self) -> dict[str, Floats]:
        """Each column with NaN for the missing rows. Repeated rows must agree."""
        arrays = {}
        for name, values in self.columns.items():
            known = ~np.isnan(values)
            arrays[name] = np.full(self.positions.max() + 1, np.nan, values.dtype)
            arrays[name][self.positions[known]] = values[known]
            if self.has_repeats and (clashes := known & (arrays[name][self.positions] != values)).any():
                when = format_time(self.start + self.step * int(self.positions[clashes][0]))
                raise InvalidInputError(f"it has two different values of {name} at {when}")
        return arrays


def align(times: Ints, columns: Mapping[str, Floats], step: int | None, padding: Padding) -> AlignedRows:
    """`step` is one that all of the times are known to lie on. Without it, the step is found from their spacing.

    Align all of a table's series, with one `padding`, before any `to_arrays`: a refusal then costs little.
    """
    distinct = np.unique(times)
    start, step = int(distinct[0]), step or step_of(distinct)
    padding.allow(start, int(distinct[-1]), step, len(distinct), len(columns))
    return AlignedRows(start, step, (times - start) // step, columns, len(distinct) < len(times))


def regular(
    times: Ints, columns: Mapping[str, Floats], step: int | None = None, padding: Padding | None = None
) -> tuple[int, int, dict[str, Floats]]:
    """The start, the step and the columns of one series."""
    aligned = align(times, columns, step, padding or Padding())
    return aligned.start, aligned.step, aligned.to_arrays()


def check_finer_step(several: Iterable[Series], step: int) -> None:
    """Raise `InvalidInputError` unless `at_step` can take each of these series, and all of them together."""
    padding = Padding()
    for series in several:
        columns = [values for values in (series.values, *series.mix.values()) if len(values)]
        count = max(map(len, columns), default=0)
        with concerning(series.grid):
            if step <= 0 or (series.step % step and count != 1):
                raise InvalidInputError(f"its rows are not whole steps of {format_duration(step)} apart")
            check_step(step)
            if columns and step < series.step:
                rows = max(int(np.count_nonzero(~np.isnan(values))) for values in columns)
                padding.allow(series.start, series.start + (count - 1) * series.step, step, rows, len(columns))


def at_step(series: Series, step: int) -> Series:
    """The series on a finer `step`, in seconds, with gaps between its values.

    It is for rows that are only some of a grid's steps, and so seemed to be further apart than they are.
    """
    check_finer_step([series], step)
    factor = max(1, series.step // step)

    def spread(values: Floats) -> Floats:
        spaced = np.full(max(0, (len(values) - 1) * factor + 1), np.nan, np.float32)
        spaced[::factor] = values
        return spaced

    estimated = None if series.estimated is None else spread(series.estimated.astype(np.float32)) > 0
    mix = {source: spread(amounts) for source, amounts in series.mix.items()}
    return replace(series, step=step, values=spread(series.values), mix=mix, estimated=estimated, step_is_stated=True)


def basis_in(labels: Iterable[str]) -> Basis:
    """The basis that labels such as `direct` or `lifecycle marginal` name. They must all name the same one."""
    found = {frozenset(label.lower().split()) - {"lifecycle", "average"} for label in labels}
    if len(found) != 1 or not all(words <= {"direct", "marginal"} for words in found):
        raise InvalidInputError("a series has one basis: lifecycle or direct, and average or marginal")
    [words] = found
    return Basis("direct" if "direct" in words else "lifecycle", "marginal" if "marginal" in words else "average")


def accounting_in(labels: Iterable[object]) -> Accounting | None:
    """The accounting that a series' rows state, if any does. They must all state the same one."""
    found = {_ACCOUNTINGS.get(str(label).strip().lower()) for label in labels} - {None}
    if len(found) > 1:
        raise InvalidInputError("a series has one accounting: consumption, which counts imports, or generation")
    return next(iter(found), None)


def with_stated_accounting(basis: Basis, rows: pd.DataFrame) -> Basis:
    """The basis with the accounting of the rows' column of that name, unless it has its own."""
    if basis.accounting or "accounting" not in rows:
        return basis
    return replace(basis, accounting=accounting_in(rows["accounting"].unique()))


def scope_of(series: Series) -> Scope:
    """Direct if the series' first weeks are just what its mix gives under the direct factors, else lifecycle."""
    sample = series.trimmed().cut(0, 2 * WEEK // series.step + 1)
    if sample.mix and len(sample.values):
        direct_error, lifecycle_error = (
            np.nansum(np.abs(intensity(sample.mix, emission_factors(scope, {}), series.step) - sample.values))
            for scope in ("direct", "lifecycle")
        )
        tolerance = min(
            _DIRECT_ERROR_OF_VALUES * np.nansum(sample.values), _DIRECT_ERROR_OF_LIFECYCLE_ERROR * lifecycle_error
        )
        if direct_error < tolerance:
            return "direct"
    return "lifecycle"


def series_from_table(table: "pd.DataFrame | pd.Series[Any]", basis: Basis | None) -> list[Series]:
    """A series for each grid in a table of `time` (or a time index), `carbon_intensity` or generation, and `grid`.

    The `grid` column is optional. If `basis` is None it comes from the table's `basis` column, or else from
    `scope_of`.
    """
    if isinstance(table, pd.Series):
        named = {} if table.name in (None, "carbon_intensity") else {"grid": str(table.name)}
        table = table.to_frame("carbon_intensity").assign(**named)
    names = [name for name in ("carbon_intensity", *SOURCES) if name in table]
    if not names or table.empty:
        raise InvalidInputError("the table is empty" if names else "the table has no carbon_intensity or generation")
    if "imputed" in table and "carbon_intensity" in table:  # Imputed values never count as truth.
        table = table.assign(carbon_intensity=table["carbon_intensity"].mask(table["imputed"].eq(True)))
    if "estimated" in table:
        names.append("estimated")
    padding = Padding()
    waiting = []
    for grid, rows in by_grid(table):
        with concerning(grid or UNNAMED_GRID):
            aligned = align(times_in(rows, "time"), {name: numbers_in(rows, name) for name in names}, None, padding)
        stated = basis_in(map(str, rows["basis"].unique())) if "basis" in rows else None
        accounting = with_stated_accounting(basis or Basis(), rows).accounting
        waiting.append((grid or UNNAMED_GRID, aligned, stated, accounting))
    found = []
    while waiting:
        grid, aligned, stated, accounting = waiting.pop(0)  # So that its rows are freed.
        with concerning(grid):
            mix = aligned.to_arrays()
        estimated = mix.pop("estimated") > 0 if "estimated" in mix else None
        values = mix.pop("carbon_intensity", np.zeros(0, np.float32))
        mix = {source: amounts for source, amounts in mix.items() if not np.isnan(amounts).all()}
        series = Series(grid, aligned.start, aligned.step, values, mix=mix, estimated=estimated)
        own_basis = basis or stated or Basis(scope_of(series))
        found.append(replace(series, basis=replace(own_basis, accounting=accounting)))
    return found


def runs_from_table(table: pd.DataFrame) -> dict[str | None, list[Run]]:
    """Covariate runs by grid, or under None if the table has no `grid` and so applies to all."""
    names = [name for name in table.columns if name not in ("grid", "issue_time", "time", RUN_NUMBER, RUN_STEP)]
    if not names:
        raise InvalidInputError("the covariates have no column besides grid, issue_time and time")
    padding = Padding()
    waiting = []
    for grid, rows in by_grid(table):
        issued = times_in(rows, "issue_time")
        times = times_in(rows, "time")
        columns = {}
        for name in names:
            numbers = numbers_in(rows, name)
            if not np.isnan(numbers).all():
                columns[str(name)] = numbers
        if not columns:
            continue
        keys = np.stack([_run_labels(rows, RUN_STEP), _run_labels(rows, RUN_NUMBER), issued])
        order = np.lexsort(keys)
        run_starts = np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1
        for run in np.split(order, run_starts):
            step, number, issue_time = keys[:, run[0]].tolist()
            if step and ((times[run] - times[run[0]]) % step).any():
                raise InvalidInputError(f"the covariate run of {format_time(issue_time)} has times off its {RUN_STEP}")
            own = {name: values[run] for name, values in columns.items()}
            waiting.append((grid, issue_time, number, align(times[run], own, step, padding)))
    found: dict[str | None, list[Run]] = {}
    for grid, issue_time, number, aligned in waiting:
        variables = aligned.to_arrays()
        if number:  # The empty columns are those of other runs.
            variables = {name: row for name, row in variables.items() if not np.isnan(row).all()} or variables
        found.setdefault(grid, []).append(Run(issue_time, aligned.start, aligned.step, variables))
    return found


def _run_labels(rows: pd.DataFrame, name: str) -> Ints:
    """One of the columns that tell runs apart, with 0 where it says nothing."""
    if name not in rows:
        return np.zeros(len(rows), np.int64)
    numbers = numbers_in(rows, name)
    numbers = np.where(np.isnan(numbers), 0, numbers)
    if ((numbers < 0) | (numbers > DAY) | (numbers != numbers.round())).any():
        raise InvalidInputError(f"{name} must hold whole numbers from 0 to {DAY:,}")
    return numbers.astype(np.int64)


def by_grid(table: pd.DataFrame) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Each grid's id and rows, in order of appearance, or the whole table under None if it has no `grid`."""
    if "grid" not in table:
        yield None, table
    elif table["grid"].isna().any():
        raise InvalidInputError("a row has no grid")
    else:
        yield from ((str(grid), rows) for grid, rows in table.groupby("grid", sort=False, observed=True))


def times_in(rows: pd.DataFrame, name: str) -> Ints:
    """A column as seconds since the epoch. A time index stands in for a missing `time` column."""
    if name in rows:
        if pd.api.types.is_numeric_dtype(rows[name]):
            raise InvalidInputError(f"{name} holds numbers, not times")
        return to_seconds(rows[name])
    if name == "time" and isinstance(rows.index, pd.DatetimeIndex):
        return to_seconds(rows.index)
    raise InvalidInputError(f"the table has no {name} column")


def numbers_in(rows: pd.DataFrame, name: str) -> Floats:
    """A column as float32, or float64 if it is that already, with NaN for gaps."""
    try:
        with np.errstate(over="ignore"):
            return np.asarray(rows[name].to_numpy("f8" if rows[name].dtype == "f8" else "f4", na_value=np.nan))
    except (ValueError, TypeError):
        raise InvalidInputError(f"{name} holds something other than numbers") from None
