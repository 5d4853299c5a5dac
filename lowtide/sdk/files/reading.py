"""The kinds of table that commands read: observations, covariates, forecasts, prices and flows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import click
import numpy as np
import pandas as pd

from lowtide.data.frames import RUN_NUMBER, basis_in, to_times
from lowtide.data.padding import Padding
from lowtide.data.series import Basis, Floats, Ints, Series
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.column_selection import observation_columns, with_unit
from lowtide.sdk.files.headers import UNITS, Column
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.observations import accounting_of, series_in
from lowtide.sdk.files.rows import path_in_errors, read_rows
from lowtide.sdk.files.table_profile import TableProfile
from lowtide.sdk.files.time_axis import on_axis
from lowtide.sdk.files.writing import TABLE_SUFFIXES

Flows: TypeAlias = dict[tuple[str, str], tuple[Ints, Floats]]  # By grid and neighbour: times, and MW exported.

_MAX_NOTES = 20
_PRICE_NAMES = "price|preis|prix|tariff|rate"
_HUNDREDTHS = r"\b((euro?)?(cents?|ct)|c|p|pence|snt|öre|øre|ore|rp|gr)\b"
_FLOW_COLUMNS = {"to_grid": "to_grid", "export_mw": "export_mw"}  # In other tables, these names mean nothing.


def read_series(
    path: Path, hints: Hints, grids: Sequence[str] = (), *, rename: bool = False, keep_empty: bool = False
) -> list[Series]:
    """The file's series in g/kWh, or only those in `grids`. A grid that it lacks raises `InvalidInputError`.

    If the file holds one series and `grids` one id, the series takes that id, provided that the file has no grid
    column or `rename` is set. A grid without values is left out with a note, unless it was named, all are so, or
    `keep_empty` is set.
    """
    with path_in_errors(path):
        rows = read_rows(path, hints, lambda profile: observation_columns(profile, hints))
        if rows.profile.layout.note and not (hints.unit or hints.basis or hints.signal):
            rows.notes.append(rows.profile.layout.note)
        found = series_in(rows, hints, grids, rename, keep_empty)
    print_notes(path, rows.notes)
    return found


def read_covariates(path: Path, hints: Hints, *, needs_issue_time: bool = True) -> pd.DataFrame:
    """A table of `issue_time`, `time`, `grid` if the file has one, and a column for each variable.

    Repeated rows are merged. If they differ, `hints.duplicates` has to say how. A file without issue times
    takes `hints.issued`. Without `needs_issue_time` it may lack both, and then the table has no such column.
    """

    def variables(profile: TableProfile) -> list[Column]:
        if needs_issue_time and hints.issued is None and not profile.with_role("issue_time"):
            cause = "covariates need an issue_time, or a forecast could see the future"
            advice = (
                "for a single run, pass --covariates-issued TIME; else name the column with --column NAME=issue_time"
            )
            raise at_line(profile.line, f"{cause}; {advice}")
        candidates = [column for column in profile.columns if _may_be_variable(column)]
        remarks = [column for column in candidates if profile.content(column) == "text"]
        profile.skip(remarks)
        return [replace(column, role="variable") for column in candidates if column not in remarks]

    with path_in_errors(path):
        rows = read_rows(path, hints, variables)
        print_notes(path, rows.notes)
        table = pd.DataFrame({"time": to_times(rows.times)})
        if rows.issue_times is not None:
            table.insert(0, "issue_time", to_times(rows.issue_times))
        elif hints.issued is not None:
            table.insert(0, "issue_time", to_times(np.full(len(table), hints.issued)))
        if "grid" in rows.labels:
            table["grid"] = rows.labels["grid"]
        keys = list(table.columns)
        table = table.assign(**{column.words.replace(" ", "_"): values for column, values in rows.numbers.items()})
        keys += [RUN_NUMBER] if RUN_NUMBER in table else []
        repeated = table.duplicated(keys)
        if not repeated.any():
            return table
        if not hints.duplicates:
            clashes = repeated & ~table.duplicated()
            if clashes.any():
                cause = "an earlier row has other values for the same run and time"
                raise at_line(rows.lines[clashes.argmax()], f"{cause}; pass --duplicates first, last or mean")
        return table.groupby(keys, as_index=False, observed=True, dropna=False).agg(hints.duplicates or "first")


def read_forecasts(path: Path, hints: Hints) -> pd.DataFrame:
    """A table of `grid`, `time`, `basis` and `forecast` in g/kWh, with `lower` and `upper` if the file has them."""

    def wanted(profile: TableProfile) -> list[Column]:
        forecasts = profile.with_role("forecast")
        forecasts = [column for column in forecasts if column.assigned or column.words == "forecast"] or forecasts
        if not forecasts and profile.layout.forecasts_as_intensity:
            forecasts = [replace(column, role="forecast") for column in profile.with_role("carbon_intensity")]
        if len(forecasts) != 1:
            raise at_line(profile.line, "it needs one `forecast` column; name it with --column NAME=forecast")
        return [with_unit(forecasts[0], profile, hints), *profile.with_role("lower", "upper")]

    with path_in_errors(path):
        rows = read_rows(path, hints, wanted)
        print_notes(path, rows.notes)
        scale = UNITS[next(iter(rows.numbers)).unit or "g/kWh"]
        parts = []
        for grid, positions in rows.groups("grid"):
            times, numbers = rows.distinct(positions, hints.duplicates)
            columns = {column.role: values * scale for column, values in numbers.items()}
            said = basis_in(label or "" for label, _ in rows.groups("basis", positions))
            if "basis" not in rows.labels:
                said = rows.profile.layout.basis(next(iter(numbers))) or said
            basis = str(Basis(hints.basis or said.scope, hints.signal or said.signal))
            accounting = accounting_of(rows, positions, next(iter(numbers)), hints)
            stated = {"basis": basis, "accounting": accounting} if accounting else {"basis": basis}
            parts.append(pd.DataFrame({"grid": grid or path.stem, "time": to_times(times), **stated, **columns}))
        return pd.concat(parts, ignore_index=True)


def read_prices(path: Path, hints: Hints) -> pd.DataFrame:
    """A table of `time`, `price` per MWh, and `grid` if the file has one."""
    with path_in_errors(path):
        rows = read_rows(path, hints, lambda profile: [profile.only("price", _PRICE_NAMES, unless="carbon|co2")])
        [column] = rows.numbers
        scale = 1
        if "kwh" in (unit := rows.profile.unit_words(column)):
            scale = 10 if re.search(_HUNDREDTHS, unit) else 1000
            rows.notes.append(f"{column.name!r} is per kWh, so it is multiplied by {scale}")
        parts = []
        padding = Padding()
        for grid, positions in rows.groups("grid"):
            axis = on_axis(*rows.distinct(positions, hints.duplicates), padding)
            rows.notes.extend(axis.notes)
            prices = axis.to_arrays()[column] * scale
            start = axis.start - axis.step * rows.profile.has_end_times
            part = pd.DataFrame({"time": to_times(start + axis.step * np.arange(len(prices))), "price": prices})
            parts.append(part if grid is None else part.assign(grid=grid))
    print_notes(path, list(dict.fromkeys(rows.notes)))
    return pd.concat(parts, ignore_index=True)


def read_flows(path: Path, hints: Hints) -> Flows:
    """A table of `time`, `grid`, `to_grid` and `export_mw`, as the flows that each grid reports."""

    def wanted(profile: TableProfile) -> list[Column]:
        for role in ("grid", *_FLOW_COLUMNS):
            if len(profile.with_role(role)) != 1:
                raise at_line(profile.line, f"flows need one `{role}` column; name it with --column NAME={role}")
        return profile.with_role("export_mw")

    flows: Flows = {}
    with path_in_errors(path):
        rows = read_rows(path, replace(hints, columns={**_FLOW_COLUMNS, **hints.columns}), wanted)
        print_notes(path, rows.notes)
        if (infinite := np.isinf(*rows.numbers.values())).any():
            raise at_line(rows.lines[infinite.argmax()], "its flow is infinite")
        for grid, own in rows.groups("grid"):
            for neighbour, positions in rows.groups("to_grid", own):
                if neighbour == grid:
                    raise at_line(rows.lines[positions[0]], f"it has a flow from {grid!r} to itself")
                times, numbers = rows.distinct(positions, hints.duplicates)
                [exports] = numbers.values()
                flows[str(grid), str(neighbour)] = (times, exports)
    return flows


def _may_be_variable(column: Column) -> bool:
    if column.role in ("time", "date", "time_zone", "issue_time", "grid") or (
        column.assigned and column.role == "ignore"
    ):
        return False
    return not re.fullmatch(r"|unnamed.*|index level \d+", column.words)


def print_notes(path: Path, notes: Sequence[str]) -> None:
    """Print what the user should know about how a file was read."""
    for note in notes[:_MAX_NOTES]:
        click.echo(f"note: {path}: {note}", err=True)
    if len(notes) > _MAX_NOTES:
        click.echo(f"note: {path}: and {len(notes) - _MAX_NOTES} more notes; --grid shows one grid's", err=True)


def is_file(source: str) -> bool:
    """Whether a text means a file, and not a grid. One that is named like a table but is missing is refused."""
    path = Path(source)
    with suppress(OSError):  # It is too long to be a path.
        if path.exists() and not path.is_dir():
            return True
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".tsv", ".txt", ".xlsx", ".json", ".jsonl", ".gz"):
        raise InvalidInputError(f"{source}: no such file")
    return False
