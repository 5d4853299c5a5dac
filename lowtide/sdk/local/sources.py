"""From the paths, names and tables that the functions take to what a client takes."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from lowtide.data.series import Accounting, Basis, Scope, Series, Signal
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.covariates import covariate_tables
from lowtide.sdk.client.requests import as_basis, as_series, check_keywords
from lowtide.sdk.client.results import stack
from lowtide.sdk.client.tables import Table, as_pandas, is_table, kind_of
from lowtide.sdk.files.headers import UNIT_SPELLINGS, UNITS
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.meters import METER_UNITS, read_meter
from lowtide.sdk.files.reading import is_file, read_covariates, read_forecasts, read_prices, read_series

FilePath: TypeAlias = str | os.PathLike[str]
TableSource: TypeAlias = "Table | FilePath"
Source: TypeAlias = "TableSource | Sequence[FilePath]"
CovariateSources: TypeAlias = "TableSource | Sequence[TableSource] | None"

_CHOICES = {
    "basis": ("lifecycle", "direct"),
    "signal": ("average", "marginal"),
    "accounting": ("consumption", "generation"),
    "unit": (*UNITS, *UNIT_SPELLINGS),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("first", "last", "mean"),
}
_OPTION = re.compile(r" --[a-z]")


class ReadOptions(TypedDict, total=False):
    """What a caller can say about a file that does not say it itself. docs/reference.md lists them as flags."""

    basis: Scope | Basis | None
    signal: Signal | None
    accounting: Accounting | None
    unit: str | None
    timezone: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
    duplicates: Literal["first", "last", "mean"] | None
    columns: Mapping[str, str]
    grid_columns: bool


def series_or_names(data: object, basis: Basis | None, timezone: str | None = None) -> list[Series | str]:
    """The series of the tables and files in `data`, and the names of its zones and stored grids."""
    found: list[Series | str] = []
    for one in data if isinstance(data, list | tuple) and data else [data]:
        if _is_path(one):
            found += series_in_file(one, {"basis": as_basis(basis), "timezone": timezone}, ())
        else:
            found += as_series(one if isinstance(one, str | Series) or is_table(one) else data, basis)
    for grid, count in Counter(one.grid for one in found if isinstance(one, Series)).items():
        if count > 1:
            raise InvalidInputError(f"several of the tables and files hold a grid {grid!r}; give each a `grid` column")
    return found


def as_candidates(data: object, found: Sequence[Series | str]) -> Any:
    """`series_or_names` for `Client.schedule`, which leaves out stale grids only if they come as one table."""
    if len(found) > 1 and (is_table(data) or _is_path(data)):
        return plain_table([one for one in found if isinstance(one, Series)])
    return found or None


def covariates_in(covariates: Any, timezone: str | None = None) -> list[pd.DataFrame]:
    """The covariates as tables, with files read."""
    if covariates is None:
        return []
    tables = []
    for one in covariates if isinstance(covariates, list | tuple) else [covariates]:
        if isinstance(one, str | os.PathLike):
            one = read_covariates(_existing(one), Hints(timezone=timezone), needs_issue_time=False)
        tables.append(one)
    return covariate_tables(tables)


def forecasts_in(forecasts: object, timezone: str | None) -> pd.DataFrame | None:
    """A caller's own forecasts as a table, with a file read."""
    if isinstance(forecasts, str | os.PathLike):
        return read_forecasts(_existing(forecasts), Hints(timezone=timezone))
    return None if forecasts is None else as_pandas(forecasts)


def prices_in(prices: Any, timezone: str | None) -> Any:
    """A job's `prices`, with a file read."""
    return read_prices(_existing(prices), Hints(timezone=timezone)) if isinstance(prices, str | os.PathLike) else prices


def meter_in(meter: object, options: ReadOptions, unit: str | None, running_total: bool | None) -> pd.DataFrame:
    """A meter as a table, with a file read."""
    hints = _hints(options)
    if not isinstance(meter, str | os.PathLike):
        if unit or running_total:
            raise InvalidInputError("meter_unit and running_total are for a file; a table has `energy_kwh`")
        return as_pandas(meter)
    if unit and unit not in METER_UNITS:
        raise InvalidInputError(f"meter_unit is one of {', '.join(METER_UNITS)}, not {unit!r}")
    with _advising_keywords("footprint"):
        return read_meter(_existing(meter), hints, unit, running_total)


def series_in_file(path: object, options: ReadOptions, grids: Sequence[str]) -> list[Series]:
    """The file's series, or only those in `grids`."""
    hints = _hints(options)
    with _advising_keywords("read"):
        return read_series(_existing(path), hints, grids)


def plain_table(series: Sequence[Series]) -> pd.DataFrame:
    """The table that gives these series back. It always states the basis, which would otherwise be guessed."""
    blocks = []
    for one in series:
        columns: dict[str, Any] = {"carbon_intensity": one.values} if len(one.values) else {}
        columns |= one.mix
        steps = max(map(len, columns.values()), default=0)
        if any(other.estimated is not None for other in series):
            columns["estimated"] = False if one.estimated is None else one.estimated
        if any(other.basis.accounting for other in series):
            columns["accounting"] = one.basis.accounting or ""
        times = one.start + one.step * np.arange(steps)
        blocks.append({"grid": one.grid, "time": times, **columns, "basis": str(one.basis)})
    return stack(blocks)


def _is_path(source: object) -> bool:
    if isinstance(source, str):
        return is_file(os.path.expanduser(source))  # noqa: PTH111 - a Path would raise for a grid called ~x
    return isinstance(source, os.PathLike)


def _existing(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InvalidInputError(f"a file's path is needed, not {kind_of(source)}")
    path = Path(source).expanduser()
    if not path.exists() or path.is_dir():
        raise InvalidInputError(f"{path}: no such file")
    return path


def _hints(options: ReadOptions) -> Hints:
    check_keywords(options, ReadOptions)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if isinstance(basis := given.get("basis"), Basis):
        given = {"signal": basis.signal, **given, "basis": basis.scope}
        if basis.accounting:
            given.setdefault("accounting", basis.accounting)
    for name, choices in _CHOICES.items():
        if name in given and given[name] not in choices:
            raise InvalidInputError(f"{name} is one of {', '.join(map(repr, choices))}, not {given[name]!r}")
    if "unit" in given:
        given["unit"] = UNIT_SPELLINGS.get(given["unit"], given["unit"])
    return Hints(**given)


@contextmanager
def _advising_keywords(function: str) -> Iterator[None]:
    """The reader's errors name the command's options."""
    try:
        yield
    except InvalidInputError as error:
        if not _OPTION.search(str(error)):
            raise
        raise InvalidInputError(f"{error} (in Python, these options are keywords of lowtide.{function})") from None
