"""From a table's rows to a series for each grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from lowtide.data.energy_storage import Plant, also_charges, mix_of
from lowtide.data.frames import accounting_in, basis_in, scope_of
from lowtide.data.mix import SOURCES
from lowtide.data.padding import Padding
from lowtide.data.series import Accounting, Basis, Floats, Ints, Mask, Series
from lowtide.data.times import DAY, HOUR, MINUTE, format_time
from lowtide.data.zones import zone_with_id
from lowtide.errors import InvalidInputError, concerning
from lowtide.sdk.files.column_selection import may_be_generation
from lowtide.sdk.files.headers import UNITS, Column, unit_in
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.layouts import plant_column
from lowtide.sdk.files.layouts.base import Numbers
from lowtide.sdk.files.numbers import generation_placeholders, intensity_placeholders
from lowtide.sdk.files.rows import FLAGS, Rows
from lowtide.sdk.files.table_profile import quoted_list
from lowtide.sdk.files.time_axis import Axis, drop_timestamp_outliers, on_axis

_CLOCK_ALLOWANCE = 5 * MINUTE
_ROUNDING_SHARE = 0.01
_NEAR_NOON = 3 * HOUR


@dataclass(frozen=True)
class _Part:
    """One grid's share of a table: its rows, under the id that the file gives it."""

    grid: str
    rows: Rows
    positions: Ints


def series_in(rows: Rows, hints: Hints, grids: Sequence[str], rename: bool, keep_empty: bool) -> list[Series]:
    """As `reading.read_series`. Notes are added to `rows.notes`."""
    parts = _parts(rows, hints)
    is_named = hints.grid_columns or "grid" in rows.labels
    if not (grids and set(grids) <= set(parts)):
        parts = _without_non_grids(parts, rows, grids)
    if len(parts) == len(grids) == 1 and (rename or not is_named):
        parts = dict(zip(grids, parts.values(), strict=True))
    if missing := [grid for grid in grids if grid not in parts]:
        raise InvalidInputError(f"it has no grid {missing[0]!r}, only {quoted_list(list(parts))}")
    wanted = {grid: _cleaned(parts[grid], hints) for grid in grids or parts}
    empty = [grid for grid, part in wanted.items() if not _has_values(part.rows.numbers, part.positions).any()]
    if not (grids or keep_empty) and 0 < len(empty) < len(wanted):
        rows.notes.append(f"left out {quoted_list(empty)}, for which it has no values")
        wanted = {grid: part for grid, part in wanted.items() if grid not in empty}
    padding = Padding()
    # All are measured before any is laid out, so that a refusal costs little.
    aligned = {grid: _aligned(grid, part, hints, padding) for grid, part in wanted.items()}
    found = [_series(grid, *aligned.pop(grid), hints) for grid in wanted]
    if rows.profile.assumes_utc:
        rows.notes.extend(islice(filter(None, map(_solar_note, found)), 1))
    return found


def _solar_note(series: Series) -> str | None:
    """A note if the sun shows that the file's clock needs a second look."""
    days = len(series.mix.get("solar", ())) * series.step // DAY
    if not days or series.step > _NEAR_NOON:
        return None
    solar = np.nan_to_num(series.mix["solar"][: days * DAY // series.step], posinf=0).clip(0)
    middles = series.start % DAY + series.step * (np.arange(len(solar)) + 0.5)
    centre = (solar * np.exp(2j * np.pi * middles / DAY)).sum()
    peak = np.angle(centre) / (2 * np.pi) * DAY % DAY
    zone = zone_with_id(series.grid)
    longitude = np.mean([point.longitude for point in zone.solar]) if zone and zone.solar else 0
    from_noon = abs((peak + longitude / 360 * DAY) % DAY - DAY / 2)
    if from_noon <= _NEAR_NOON or abs(centre) <= solar.sum(dtype=float) / 2:  # Or it has no clear peak.
        return None
    return (
        f"its times state no zone and are read as UTC, and the solar output of {series.grid!r} peaks at about "
        f"{round(peak / HOUR) % 24:02}:00; unless that is its midday in UTC, pass --timezone"
    )


def _parts(rows: Rows, hints: Hints) -> dict[str, _Part]:
    found: dict[str, _Part] = {}
    if hints.grid_columns:
        for column, values in rows.numbers.items():
            grid = _without_unit(column.name)
            if grid in found:
                raise InvalidInputError(f"two columns are named for the grid {grid!r}")
            found[grid] = _Part(grid, replace(rows, numbers={column: values}), np.arange(len(values)))
        return found
    for label, positions in rows.groups("grid"):
        grid = rows.profile.layout.grid_id(label)
        if grid in found:  # Two spellings of one grid.
            positions = np.union1d(found[grid].positions, positions)
        found[grid] = _Part(grid, rows, positions)
    return found


def _without_unit(name: str) -> str:
    bracketed = re.fullmatch(r"(.+?)\s*([(\[].*[)\]])", name)
    return bracketed[1] if bracketed and unit_in(bracketed[2]) else name


def _without_non_grids(parts: dict[str, _Part], rows: Rows, named: Sequence[str]) -> dict[str, _Part]:
    """Without what the layout takes for something other than a grid, unless that is all there is."""
    kept = {grid: part for grid, part in parts.items() if grid in named or rows.profile.layout.is_grid(grid)}
    if not 0 < len(kept) < len(parts):
        return parts
    others = [grid for grid in parts if grid not in kept]
    rows.notes.append(f"left out {quoted_list(others)}, as no carbon intensity by name; --grid reads any of them")
    return kept


def _cleaned(part: _Part, hints: Hints) -> _Part:
    """With gaps for its placeholders, and without the rows that only pad the file."""
    rows = part.rows
    positions = part.positions
    for column, values in rows.numbers.items():
        if column.role in FLAGS:
            continue
        find = intensity_placeholders if column.role == "carbon_intensity" else generation_placeholders
        found = positions[find(values[positions])]
        if len(found):
            first = f"{values[found[0]]:g} on line {rows.lines[found[0]]}"
            count = first if len(found) == 1 else f"{len(found):,} placeholders, the first {first},"
            gaps = "a gap" if len(found) == 1 else "gaps"
            rows.notes.append(f"{count} under {column.name!r} cannot be true: read as {gaps}")
            rows.numbers[column] = values = values if values.flags.writeable else values.copy()
            values[found] = np.nan
    filled = _has_values(rows.numbers, positions)
    kept = filled if rows.profile.layout.pads_days else np.ones(len(positions), bool)
    if hints.present is not None:
        future = rows.times[positions] > hints.present + _CLOCK_ALLOWANCE
        if (future & filled).any():
            row = positions[(future & filled).argmax()]
            cause = f"{format_time(int(rows.times[row]))} is in the future"
            raise at_line(rows.lines[row], f"{cause}; correct it, or pass --timezone if times are local")
        kept = kept & ~future
    return replace(part, positions=positions[kept]) if kept.any() else part


def _has_values(numbers: Numbers, positions: Ints) -> Mask:
    """Which of these rows hold an intensity, or generation to compute one from."""
    filled = np.zeros(len(positions), bool)
    for column, values in numbers.items():
        if column.role == "carbon_intensity":
            filled |= ~np.isnan(values[positions])
        elif column.role not in FLAGS:
            filled |= values[positions] > 0
    return filled


def _aligned(grid: str, part: _Part, hints: Hints, padding: Padding) -> tuple[_Part, Axis]:
    rows = part.rows
    layout = rows.profile.layout
    kept, notes = drop_timestamp_outliers(rows.times[part.positions], rows.lines[part.positions])
    part = replace(part, positions=part.positions[kept])
    if "production_type" in rows.labels:
        times, numbers = _pivoted(rows, part.positions, hints)
    else:
        times, numbers = rows.distinct(part.positions, hints.duplicates)
    with concerning(grid):
        axis = on_axis(*layout.rearranged(part.grid, times, numbers), padding)
    rows.notes.extend(f"series {grid!r}: {note}" for note in [*notes, *axis.notes])
    return part, axis


def _series(grid: str, part: _Part, axis: Axis, hints: Hints) -> Series:
    rows = part.rows
    numbers = axis.to_arrays()
    stated = next((column for column in numbers if column.role == "carbon_intensity"), None)
    mix = _mix(numbers, axis.step, rows.profile.layout.sums_plants)
    values = numbers[stated] * UNITS[stated.unit or "g/kWh"] if stated else np.zeros(0)
    if mix and np.isnan(values).all():
        values = np.zeros(0, np.float32)  # The gateway computes it, under the grid's own factors.
    elif not stated:
        values = np.full(max(map(len, numbers.values()), default=0), np.nan, np.float32)
    flags = {column.role: marks > 0 for column, marks in numbers.items() if column.role in FLAGS}
    if "imputed" in flags and len(values) and flags["imputed"].any():
        values[flags["imputed"]] = np.nan
        rows.notes.append(f"{flags['imputed'].sum()} imputed values of {grid!r} are read as gaps")
    series = Series(grid, axis.start, axis.step, values, mix=mix, estimated=flags.get("estimated"))
    return replace(series, basis=_basis(series, stated, part, hints))


def _mix(numbers: Numbers, step: int, sums_plants: bool) -> dict[str, Floats]:
    """Generation by source. Columns that are named as the sources themselves stay as they were reported."""
    generation = _without_parts({column: amounts for column, amounts in numbers.items() if column.role in SOURCES})
    if not sums_plants and all(column.words == column.role for column in generation):
        return {column.role: amounts for column, amounts in generation.items() if not np.isnan(amounts).all()}
    plants = [Plant(column.role, amounts, also_charges(column.words)) for column, amounts in generation.items()]
    return mix_of(plants, step)


def _without_parts(generation: Numbers) -> Numbers:
    """Without columns such as onshore and offshore wind where `wind` is their sum, which would count them twice."""
    kept = dict(generation)
    for total, amounts in generation.items():
        parts = [column for column in generation if column.role == total.role and column != total]
        if len(parts) > 1 and re.fullmatch(f"{total.role}( [kmg]wh?)?", total.words):
            difference = amounts - np.nansum([generation[column] for column in parts], axis=0)
            if np.nansum(np.abs(difference)) < _ROUNDING_SHARE * np.nansum(amounts):
                kept = {column: values for column, values in kept.items() if column not in parts}
    return kept


def _pivoted(rows: Rows, positions: Ints, hints: Hints) -> tuple[Ints, Numbers]:
    """A table that has a row for each time and kind of plant, as a column for each kind."""
    times = np.unique(rows.times[positions])
    production = next((column for column in rows.numbers if column.role == "production"), next(iter(rows.numbers)))
    numbers = {}
    for kind, own in rows.groups("production_type", positions):
        column = plant_column(str(kind), rows.profile.layout, hints.columns)
        if column.role in SOURCES:
            own_times, own_numbers = rows.distinct(own, hints.duplicates)
            amounts = np.full(len(times), np.nan, np.float32)
            amounts[np.searchsorted(times, own_times)] = own_numbers[production]
            numbers[Column(0, f"{kind} [MW]", column.role)] = amounts
        elif column.role != "ignore" and may_be_generation(column):
            advice = f"pass --column {f'{kind}=SOURCE'!r}, with one of {', '.join(SOURCES)}, or ignore"
            raise at_line(rows.lines[own[0]], f"unknown production type {kind!r}; {advice}")
        elif column.role != "ignore":
            rows.notes.append(f"skipped the rows of {kind!r}")
    return times, numbers


def _basis(series: Series, stated: Column | None, part: _Part, hints: Hints) -> Basis:
    """The user's word, then the file's, then what its publisher is known to use, then what its own mix shows."""
    if "basis" in part.rows.labels:
        known = basis_in(str(label) for label, _ in part.rows.groups("basis", part.positions))
    else:
        known = part.rows.profile.layout.basis(stated) or Basis(scope_of(series))
    scope = stated.scope if stated else None
    signal = stated.signal if stated else None
    accounting = accounting_of(part.rows, part.positions, stated, hints) if stated and len(series.values) else None
    return Basis(hints.basis or scope or known.scope, hints.signal or signal or known.signal, accounting)


def accounting_of(rows: Rows, positions: Ints, intensity: Column, hints: Hints) -> Accounting | None:
    """Whether these rows' intensities count imports: the user's word, then the file's, then its publisher's."""
    labels = (label for label, _ in rows.groups("accounting", positions))
    return hints.accounting or accounting_in(labels) or rows.profile.layout.accounting(intensity)
