"""The rows around a table's data that spreadsheets add: units, and totals or credits at the end."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from lowtide.data.mix import SOURCES
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import UNITS, Column, unit_in
from lowtide.sdk.files.hints import at_line
from lowtide.sdk.files.layouts import describe

_FOOTER_ROWS = 5
SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean|min|max)\W*", re.IGNORECASE)
_FIGURE = re.compile(r"(?<!co)(?<!utc[-+])(?<!gmt[-+])(?<![\d:])(?<!/m)\d", re.IGNORECASE)
_WITH_UNIT = r"(?i)^\s*([-+\u2212]?\d[\d.,\s]{0,20}?)\s?([^\d.,\s].{0,23}?)\s*$"
_OTHER_UNITS = re.compile(r"[kmg]wh?|°[cf]|%|m/s|km/h|w/m[2²]|hpa|mm", re.IGNORECASE)
_MEASURED = ("unknown", "carbon_intensity", "forecast", "lower", "upper", "production", *SOURCES)
_FIRST_ROWS = 100


def units_in_cells(block: pd.DataFrame, columns: Sequence[Column]) -> dict[int, str]:
    """By position, the unit that follows most of a column's first numbers, as in `379 gCO2eq/kWh`."""
    first = block.head(_FIRST_ROWS).to_numpy(object)
    units = {}
    for column in columns:
        cells = [cell for cell in first[:, column.position] if isinstance(cell, str) and _FIGURE.search(cell)]
        found = [match[2] for cell in cells if (match := re.match(_WITH_UNIT, cell)) and _is_unit(match[2])]
        if column.role in _MEASURED and len(found) > len(cells) / 2:
            units[column.position] = found[0]
    return units


def without_units(block: pd.DataFrame, units: Mapping[int, str]) -> pd.DataFrame:
    """The block with bare numbers in the columns of `units_in_cells`."""
    block = block.copy(deep=False)
    for position, unit in units.items():
        parts = block[position].str.extract(_WITH_UNIT)
        stated = parts[1].dropna().drop_duplicates()
        stated = stated[[_is_unit(text) for text in stated]]
        for line, other in stated.items():
            if (unit_in(other) or other.lower()) != (unit_in(unit) or unit.lower()):
                raise at_line(line, f"a column is in different units, {unit!r} and {other!r}; convert them to one")
        block[position] = parts[0].where(parts[1].isin(stated), block[position])
    return block


def _is_unit(text: str) -> bool:
    return bool(unit_in(text) or _OTHER_UNITS.fullmatch(text))


def units_row(block: pd.DataFrame) -> list[str] | None:
    """The first row's cells if they continue the header: some text, and neither a time nor a number."""
    if len(block) < 2 or not all(pd.api.types.is_string_dtype(cells) for _, cells in block.items()):
        return None
    cells = [cell.strip() for cell in block.iloc[0].fillna("")]
    is_units = any(cells) and not cells[0].startswith("#") and not any(map(_FIGURE.search, cells))
    return cells if is_units else None


def with_units(columns: Sequence[Column], units: Sequence[str], stem: str) -> list[Column]:
    """The columns as if each unit stood in brackets after the name, wherever that says something."""
    names = [
        f"{column.name} ({unit.strip('()[]')})" if unit and column.name else column.name
        for column, unit in zip(columns, units, strict=True)
    ]
    merged = []
    for column, longer, unit in zip(columns, describe(names, stem, {})[1], units, strict=True):
        if column.role in _MEASURED and len({_size(column.name), _size(column.measure), _size(unit)} - {None}) > 1:
            raise InvalidInputError(f"it states different units for {column.name!r}, which has {unit!r} below it")
        if column.role in ("time", "date", "issue_time") or unit_in(unit):
            merged.append(replace(column, name=longer.name, unit=unit_in(unit) or column.unit))
        elif not unit or longer.role == "unknown" or column.assigned or column.unit or column.role == "ignore":
            merged.append(replace(column, measure=unit or column.measure))
        else:
            merged.append(longer)
    return merged


def _size(text: str) -> float | str | None:
    """What tells a text's unit from others: g/kWh in one of it, or the prefix of a unit of power or energy."""
    if unit := unit_in(text):
        return UNITS.get(unit)
    power = re.search(r"(?i)(?:^|[(\[])([kmg])wh?(?:$|[)\]])", text)
    return power[1].lower() if power else None


def without_footer(block: pd.DataFrame, time: Column, numeric: Sequence[Column], notes: list[str]) -> pd.DataFrame:
    """Without last rows that have no time, and either sum up the others or hold no numbers."""
    if not pd.api.types.is_string_dtype(block[time.position]):
        return block
    footer = []
    for line in block.index[: -_FOOTER_ROWS - 1 : -1]:
        cells = block.loc[line].astype("str").fillna("").str.strip()
        if re.search(r"\d", cells[time.position]):
            break
        if cells.map(SUMMARY.fullmatch).notna().any():
            notes.append(f"skipped line {line}, which sums up the others")
        elif any(cells[column.position] for column in numeric):
            break
        footer.append(line)
    return block.drop(footer) if footer else block
