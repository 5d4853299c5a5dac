"""The three kinds of table that commands read: observations, covariates and forecasts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from lowtide.data.frames import basis_in, regular, scope_of, to_times
from lowtide.data.mix import SOURCES, combine, entsoe_source
from lowtide.data.series import Basis, Floats, Ints, Series
from lowtide.errors import InvalidInputError, concerning
from lowtide.files.headers import UNITS, Column, words_of
from lowtide.files.hints import Hints, at_line
from lowtide.files.rows import FLAGS, Rows, naming, read_rows

_MOST_NAMES = 8  # In one message.


def read_series(path: Path, hints: Hints, grids: Sequence[str] = (), *, rename: bool = False) -> list[Series]:
    """The file's series in g/kWh, or only those in `grids`. A grid that it lacks raises `InvalidInputError`.

    If the file holds one series and `grids` one id, the series takes that id, provided that the file has no grid
    column or `rename` is set.
    """
    with naming(path):
        rows = read_rows(path, hints, lambda columns, line: _observation_columns(columns, line, hints))
        _tell(path, rows.notices)
        groups = {_grid_id(label, rows, path): positions for label, positions in rows.groups("grid")}
        if len(groups) == len(grids) == 1 and (rename or "grid" not in rows.labels):
            groups = dict(zip(grids, groups.values(), strict=True))
        if missing := [grid for grid in grids if grid not in groups]:
            raise InvalidInputError(f"it has no grid {missing[0]!r}, only {_some(list(groups))}")
        return [_series(grid, rows, groups[grid], path, hints) for grid in dict.fromkeys(grids or groups)]


def read_covariates(path: Path, hints: Hints) -> pd.DataFrame:
    """A table of `issue_time`, `time`, `grid` if the file has one, and a column for each variable.

    Repeated rows are merged. If they differ, `hints.duplicates` has to say how.
    """

    def variables(columns: list[Column], line: int) -> list[Column]:
        if not any(column.role == "issue_time" for column in columns):
            raise at_line(line, "covariates need an issue_time, or a forecast could see the future; see --column")
        labels = ("time", "date", "issue_time", "grid")
        left_out = {words_of(name) for name, role in hints.columns.items() if role == "ignore"} | {""}
        chosen = [
            replace(column, role="variable")
            for column in columns
            if column.role not in labels and column.words not in left_out
        ]
        return [column for column in chosen if not re.fullmatch(r"unnamed.*|index level \d+", column.words)]

    with naming(path):
        rows = read_rows(path, hints, variables)
        _tell(path, rows.notices)
        assert rows.issue_times is not None
        table = pd.DataFrame({"issue_time": to_times(rows.issue_times), "time": to_times(rows.times)})
        if "grid" in rows.labels:
            table["grid"] = rows.labels["grid"]
        keys = list(table.columns)
        table = table.assign(**{column.words.replace(" ", "_"): values for column, values in rows.numbers.items()})
        repeated = table.duplicated(keys)
        if not repeated.any():
            return table
        if not hints.duplicates:
            clashes = repeated & ~table.duplicated()
            if clashes.any():
                cause = "an earlier row has other values for the same run and time"
                raise at_line(rows.lines[clashes.argmax()], f"{cause}; pass --duplicates first, last or mean")
        return table.groupby(keys, as_index=False, observed=True).agg(hints.duplicates or "first")


def read_forecasts(path: Path, hints: Hints) -> pd.DataFrame:
    """A table of `grid`, `time`, `basis` and `forecast` in g/kWh, with `lower` and `upper` if the file has them."""

    def wanted(columns: list[Column], line: int) -> list[Column]:
        if sum(column.role == "forecast" for column in columns) != 1:
            raise at_line(line, "it needs one `forecast` column; name it with --column NAME=forecast")
        return [column for column in columns if column.role in ("forecast", "lower", "upper")]

    with naming(path):
        rows = read_rows(path, hints, wanted)
        _tell(path, rows.notices)
        parts = []
        for grid, positions in rows.groups("grid"):
            times, numbers = rows.distinct(positions, hints.duplicates)
            columns = {column.role: values * UNITS[hints.unit or "g/kWh"] for column, values in numbers.items()}
            said = basis_in(label or "" for label, _ in rows.groups("basis", positions))
            basis = str(Basis(hints.basis or said.scope, hints.signal or said.signal))
            parts.append(pd.DataFrame({"grid": grid or path.stem, "time": to_times(times), "basis": basis, **columns}))
        return pd.concat(parts, ignore_index=True)


def _observation_columns(columns: list[Column], line: int, hints: Hints) -> list[Column]:
    """The columns to read as numbers: at most one intensity, then generation, then flags."""
    intensities = [column for column in columns if column.role == "carbon_intensity"]
    unusable = ["unknown", "issue_time", "forecast"]
    if not intensities:
        # A total such as `fossil` adds nothing beside an intensity, but a mix that is computed without it is wrong.
        unusable.append("total")
    if unknown := [column.name for column in columns if column.role in unusable]:
        cure = f"--column {unknown[0] + '=ignore'!r}, or give it a role such as carbon_intensity or a source"
        raise at_line(line, f"unknown column {_some(unknown)}; pass {cure}")
    generation = [column for column in columns if column.role in (*SOURCES, "production")]
    if not (generation or intensities):
        raise at_line(line, "it holds neither carbon intensity nor generation by source")
    if len({column.words for column in generation}) < len(generation):
        raise at_line(line, "two generation columns have the same name")
    units = [re.search(r" ([kmg])wh?$", column.words) for column in generation]
    if len({unit[1] for unit in units if unit}) > 1:
        raise at_line(line, "its generation columns are in different units; convert them to one")
    if len(intensities) > 1 or (hints.basis and intensities and intensities[0].scope):
        scope = hints.basis or "lifecycle"
        matching = [column for column in intensities if column.scope == scope]
        if len(matching) != 1:
            names = _some([column.name for column in intensities])
            raise at_line(line, f"{names}: not exactly one is the {scope} intensity; see --basis and --column")
        intensities = matching
    if intensities and intensities[0].unit == "unknown" and not hints.unit:
        raise at_line(line, f"the unit of {intensities[0].name!r} is unknown; pass --unit, one of {', '.join(UNITS)}")
    flag_by_role = {column.role: column for column in columns if column.role in FLAGS}
    return [*intensities, *generation, *flag_by_role.values()]


def _series(grid: str, rows: Rows, positions: Ints, path: Path, hints: Hints) -> Series:
    """One grid's series, from the rows at `positions`."""
    if "production_type" in rows.labels:
        times, numbers = _pivoted(rows, positions, hints)
    else:
        times, numbers = rows.distinct(positions, hints.duplicates)
    columns = list(numbers)
    with concerning(grid):
        start, step, laid = regular(times, {str(n): numbers[column] for n, column in enumerate(columns)})
    by_column = dict(zip(columns, laid.values(), strict=True))
    stated = next((column for column in columns if column.role == "carbon_intensity"), None)
    parts = [(column.role, amounts) for column, amounts in by_column.items() if column.role in SOURCES]
    named_as_sources = all(column.words == column.role for column in columns if column.role in SOURCES)
    if named_as_sources and not _is_neso(rows):
        mix = {source: amounts for source, amounts in parts if not np.isnan(amounts).all()}
    else:
        mix = combine(parts, step)
    values = by_column[stated] * UNITS[hints.unit or stated.unit or "g/kWh"] if stated else np.zeros(0)
    if mix and np.isnan(values).all():
        values = np.zeros(0, np.float32)  # The gateway computes it, under the grid's own factors.
    elif not stated:
        values = np.full(len(next(iter(laid.values()))), np.nan, np.float32)
    for column, flags in by_column.items():
        if column.role == "imputed" and len(values) and (flags > 0).any():
            values[flags > 0] = np.nan
            _tell(path, [f"{(flags > 0).sum()} imputed values of {grid!r} are read as gaps"])
    estimated = next((flags > 0 for column, flags in by_column.items() if column.role == "estimated"), None)
    series = Series(grid, start, step, values, mix=mix, estimated=estimated)
    return replace(series, basis=_basis(series, stated, rows, positions, path, hints))


def _pivoted(rows: Rows, positions: Ints, hints: Hints) -> tuple[Ints, dict[Column, Floats]]:
    """ENTSO-E's long export, which has a row for each time and production type, as a column for each type."""
    times = np.unique(rows.times[positions])
    numbers = {}
    for kind, own in rows.groups("production_type", positions):
        try:
            source = entsoe_source(str(kind))
        except InvalidInputError as error:
            raise at_line(rows.lines[own[0]], str(error)) from None
        own_times, own_numbers = rows.distinct(own, hints.duplicates)
        if source:
            amounts = np.full(len(times), np.nan, np.float32)
            amounts[np.searchsorted(times, own_times)] = next(iter(own_numbers.values()))
            numbers[Column(0, f"{kind} [MW]", source)] = amounts
    return times, numbers


def _basis(series: Series, stated: Column | None, rows: Rows, positions: Ints, path: Path, hints: Hints) -> Basis:
    """The user's word, then the file's, then what its publisher is known to use, then what its own mix shows."""
    name = words_of(path.stem).split()
    if "basis" in rows.labels:
        known = basis_in(str(label) for label, _ in rows.groups("basis", positions))
    elif stated and stated.words in ("value", "moer", "aoer") and _has(rows, "point time", "moer"):  # WattTime.
        known = Basis("direct", "average" if "aoer" in name else "marginal")
    elif _is_neso(rows) or (_has(rows, "utc time") and "direct" in name):  # CarbonCast names its files so.
        known = Basis("direct")
    else:
        known = Basis(scope_of(series))
    scope = stated.scope if stated else None
    signal = stated.signal if stated else None
    return Basis(hints.basis or scope or known.scope, hints.signal or signal or known.signal)


def _has(rows: Rows, *names: str) -> bool:
    """Whether the header has any of these names."""
    return any(column.words in names for column in rows.columns)


def _is_neso(rows: Rows) -> bool:
    return _has(rows, "zero carbon") and _has(rows, "carbon intensity")


def _grid_id(label: str | None, rows: Rows, path: Path) -> str:
    if label is None:
        return "GB" if _is_neso(rows) else re.sub(r"_co2_[am]oer_.*|_(direct|lifecycle)_emissions$", "", path.stem)
    if _has(rows, "area"):  # ENTSO-E's `BZN|FI` and `Switzerland (CH)`.
        return re.sub(r"^[A-Z]{3}\||^.*\((.+)\)$", r"\1", label)
    # The Grid Monitor can say US48 on every row of a region that only its header names.
    matches = [re.match(r"([A-Z0-9]{2,4}) \w[\w ]* Generation \(", column.name) for column in rows.columns]
    regions = {match[1] for match in matches if match}
    return regions.pop() if len(regions) == 1 and label == "US48" else label


def _some(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:_MOST_NAMES]))
    if len(names) > _MOST_NAMES:
        listed += f" and {len(names) - _MOST_NAMES} more"
    return listed


def _tell(path: Path, notices: Sequence[str]) -> None:
    for notice in notices:
        click.echo(f"note: {path}: {notice}", err=True)
