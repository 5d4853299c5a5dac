"""From the tables that callers have, of any library and shape, to series and plain covariate tables."""

import re
from collections.abc import Hashable, Iterable
from typing import Any, Protocol, TypeAlias

import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from lowtide.data.frames import series_from_table
from lowtide.data.mix import SOURCES
from lowtide.data.series import Basis, Series
from lowtide.errors import InvalidInputError
from lowtide.sdk.notices import tell

TABLES_TAKEN = (
    "a pandas, polars or Arrow table with `time`, `carbon_intensity` or generation, and optionally `grid`; "
    "one with `unique_id`, `ds` and `y`; a wide one, with times and a column of numbers for each grid; "
    "or a pandas Series with times in its index"
)
_PLAIN_VALUES = ("carbon_intensity", *SOURCES)
_QUALIFIERS = ("basis", "accounting", "estimated", "imputed")
# Lowtide's own name comes first, then statsforecast's, then those of Chronos and AutoGluon.
_GRID_NAMES = ("grid", "unique_id", "item_id", "id")
_TIME_NAMES = ("time", "ds", "timestamp")
_VALUE_NAMES = ("y", "target")
_MOST_NAMED = 5
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|index|level_0")  # What pandas calls an index that became a column.


class _ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class _LazyFrame(Protocol):
    def collect_schema(self) -> object: ...


Table: TypeAlias = "pd.DataFrame | pd.Series[Any] | _ArrowStream | _LazyFrame"


def is_table(obj: object) -> bool:
    """Whether it is a data frame of any library that narwhals knows, Arrow data, or a pandas Series."""
    if isinstance(obj, pd.DataFrame | pd.Series):
        return True
    if obj is None or isinstance(obj, str | list | tuple):
        return False
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(obj, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):  # Only pandas' has an index, and so times.
        return False
    return isinstance(wrapped, nw.DataFrame | nw.LazyFrame) or hasattr(obj, "__arrow_c_stream__")


def as_pandas(obj: object) -> pd.DataFrame:
    """The same table in pandas. A lazy one is collected. What is no table raises `InvalidInputError`."""
    if isinstance(obj, pd.DataFrame):
        return obj
    if isinstance(obj, pd.Series):
        return obj.to_frame()
    if not is_table(obj):
        raise InvalidInputError(f"a pandas, polars or Arrow table is needed, not {kind_of(obj)}")
    import narwhals.stable.v2 as nw

    frame = nw.from_native(obj, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif not isinstance(frame, nw.DataFrame):
        frame = nw.from_arrow(frame, backend="pyarrow")
    table: pd.DataFrame = frame.to_pandas()
    return table


def kind_of(obj: object) -> str:
    """Its type for an error message, such as `dict` or `numpy.ndarray`."""
    library = type(obj).__module__.partition(".")[0]
    return type(obj).__name__ if library == "builtins" else f"{library}.{type(obj).__name__}"


def series_in(data: object, basis: Basis | None) -> list[Series]:
    """A series for each grid of a table in any of the shapes of `TABLES_TAKEN`."""
    if isinstance(data, pd.Series):
        named = data.name not in (None, "carbon_intensity") and data.index.nlevels == 1
        data = data.to_frame("carbon_intensity").assign(**{"grid": str(data.name)} if named else {})
    table = as_pandas(data)
    if _is_plain(table):
        try:
            return _series_of(table, basis)
        except InvalidInputError:
            # Its rows may clash only because the grids that tell them apart go by another name.
            ids = _column_or_level(table, _GRID_NAMES)
            if "grid" in table or ids is None or ids.is_unique:
                raise
    return _series_of(_reshaped(table), basis)


def _series_of(table: pd.DataFrame, basis: Basis | None) -> list[Series]:
    """The plain table's series. An intensity under another name must not lose to a column `wind` in silence."""
    series = series_from_table(table, basis)
    if "carbon_intensity" not in table:
        known = ("grid", "time", *SOURCES, *_QUALIFIERS)
        if others := [str(name) for name, column in table.items() if name not in known and _holds_numbers(column)]:
            used = ", ".join(source for source in SOURCES if source in table)
            tell(f"note: the intensity is computed from generation ({used}), and {', '.join(others)} is ignored")
    return series


def _column_or_level(table: pd.DataFrame, names: Iterable[str]) -> "pd.Index[Any] | None":
    """The values under the first of these names that the table has."""
    name = _first_among(names, [*table.columns, *table.index.names])
    if name is None:
        return None
    return pd.Index(table[name]) if name in table else table.index.get_level_values(name)


def covariate_table(data: object) -> pd.DataFrame:
    """Covariates with the columns `time`, and `grid` and `issue_time` if they have them under any name or level."""
    table = as_pandas(data)
    _check_names(table)
    has_text_id = any(name in table and not is_numeric_dtype(table[name]) for name in _GRID_NAMES[1:])
    if "issue_time" in table and _has_plain_time(table) and not has_text_id:
        return table
    named = _with_named_keys(table)
    if "time" not in named:
        raise InvalidInputError("the covariates need times: a `time` or `ds` column, or a time index")
    dates = [name for name, column in named.items() if name != "time" and _holds_times(column)]
    if dates and "issue_time" not in named:
        raise InvalidInputError(
            f"the covariates' {dates[0]!r} holds times; if they were issued then, name it issue_time"
        )
    return named


def _has_plain_time(table: pd.DataFrame) -> bool:
    return "time" in table or isinstance(table.index, pd.DatetimeIndex)


def _is_plain(table: pd.DataFrame) -> bool:
    names = list(table.columns)
    if max(names.count(name) for name in _PLAIN_VALUES) != 1 or not _has_plain_time(table):
        return False
    ids = None if "grid" in table else _column_or_level(table, _GRID_NAMES[1:-1])
    if ids is not None and 1 < ids.nunique() < len(ids):
        return False
    has_long_keys = ids is not None or _first_among(_TIME_NAMES[1:], table.index.names)
    return "carbon_intensity" in table or not (has_long_keys and _first_among(_VALUE_NAMES, names))


def _reshaped(table: pd.DataFrame) -> pd.DataFrame:
    """The plain table for one of another shape."""
    if table.columns.nlevels == 2:
        table = _with_grids_in_rows(table)
    _check_names(table)
    target = None if "carbon_intensity" in table else _first_among(_VALUE_NAMES, table.columns)
    is_long = bool(target or _first_among(_PLAIN_VALUES, table.columns))
    table = _with_named_keys(table)
    if "time" not in table:
        raise _refusal("the table has no time column")
    if target:
        # Beside `y`, a column called `wind` is a regressor and not generation.
        kept = [name for name in ("grid", "time", *_QUALIFIERS) if name in table]
        return table[kept].assign(carbon_intensity=table[target])
    if is_long:
        return table
    grids = [name for name in table.columns if name != "time" and not _ROW_NUMBERS.fullmatch(str(name))]
    if not grids or "grid" in table or not all(_holds_numbers(table[name]) for name in grids):
        raise _refusal("the table has no carbon_intensity or generation")
    if len(grids) > 1:
        named = ", ".join(map(str, grids[:_MOST_NAMED])) + (", ..." if len(grids) > _MOST_NAMED else "")
        tell(f"note: each column is read as a grid's intensity: {named}")
    parts = ({"grid": str(name), "time": table["time"], "carbon_intensity": table[name]} for name in grids)
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _with_grids_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """For columns of two levels, as `pivot` makes them: one names the grid, and the other what is measured."""
    for level in (0, 1):
        if _first_among((*_PLAIN_VALUES, *_VALUE_NAMES), table.columns.get_level_values(level)):
            grids = table.columns.unique(1 - level)
            return pd.concat([pd.DataFrame(table.xs(grid, 1, 1 - level)).assign(grid=grid) for grid in grids])
    raise _refusal("no level of the table's columns has carbon_intensity or generation")


def _with_named_keys(table: pd.DataFrame) -> pd.DataFrame:
    """With its times under `time` and its grids under `grid`, whether they were columns or levels of the index."""
    levels = {}
    for position, name in enumerate(table.index.names):
        if name not in table.columns:
            levels[name or ("level", position)] = table.index.get_level_values(position)
    candidates = {name: table[name] for name in table.columns} | levels
    time = _first_among(_TIME_NAMES, candidates) or _only(
        name for name, values in candidates.items() if name != "issue_time" and _holds_times(values)
    )
    grid: Hashable | None = _first_among(_GRID_NAMES, candidates)
    if grid is None and table.index.nlevels > 1 and time in levels:
        grid = _only(name for name in levels if name not in (time, "issue_time"))
    named = table.drop(columns=[name for name in (time, grid) if name in table.columns]).reset_index(drop=True)
    for role, name in (("time", time), ("grid", grid), ("issue_time", "issue_time")):
        if name is not None and name in candidates:
            values = pd.Index(candidates[name])
            named[role] = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
    return named


def _check_names(table: pd.DataFrame) -> None:
    if table.columns.nlevels > 1:
        raise _refusal(f"the table's columns have {table.columns.nlevels} levels")
    if table.columns.has_duplicates:
        raise InvalidInputError(f"the table has two columns named {table.columns[table.columns.duplicated()][0]!r}")


def _holds_times(values: Any) -> bool:
    return infer_dtype(values) in ("datetime64", "datetime", "date", "period")


def _holds_numbers(column: "pd.Series[Any]") -> bool:
    return (is_numeric_dtype(column) and not is_bool_dtype(column)) or infer_dtype(column) in ("decimal", "empty")


def _first_among(wanted: Iterable[str], names: Iterable[Hashable]) -> str | None:
    present = set(names)
    return next((name for name in wanted if name in present), None)


def _only(names: Iterable[Hashable]) -> Hashable | None:
    found = list(names)
    return found[0] if len(found) == 1 else None


def _refusal(cause: str) -> InvalidInputError:
    return InvalidInputError(f"{cause}; Lowtide takes {TABLES_TAKEN}")
