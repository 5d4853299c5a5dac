"""A meter's file as periods and the energy in each, whether it gives energy, power or running totals."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from lowtide.data.arrays import neighbours
from lowtide.data.frames import to_times
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR, MINUTE, WEEK
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import Column
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.numbers import generation_placeholders
from lowtide.sdk.files.reading import print_notes
from lowtide.sdk.files.rows import Rows, path_in_errors, read_rows
from lowtide.sdk.files.table_profile import TableProfile, quoted_list
from lowtide.sdk.files.time_axis import drop_timestamp_outliers

METER_UNITS = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3, "MW": 1e3}  # In kWh, or in kW.

_ENERGY_NAMES = r"\b[km]?wh?\b|energ|consum|usage|verbrauch|power|leistung|reading|zähler|import|bezug"
_OTHER_NAMES = (
    r"export|feed|einspeis|generat|product|solar|price|preis|cost|tariff|\b(ct|rate|max)\b|peak|reactive|factor"
)
_ENOUGH_RISES = 12  # Use that changes from period to period does not rise so often without falling.
_SHORTEST_RUN = 12  # Of longer spacings, to be a step of their own. Fewer are missing rows.
_LEAP = 100  # Times its usual high power: no meter's total gains so fast.


def read_meter(path: Path, hints: Hints, unit: str | None = None, running_total: bool | None = None) -> pd.DataFrame:
    """A table of `time`, `end` and `energy_kwh`. It raises if the file leaves open what is None here."""
    with path_in_errors(path):
        rows = read_rows(path, hints, _energy_column)
        [column] = rows.numbers
        unit = _unit_of(column, rows, unit)
        times, values = _readings(rows, column, hints)
        values = values * METER_UNITS[unit]
        is_power = not unit.endswith("h")
        if is_power and running_total:
            raise InvalidInputError(f"{column.name!r} is in {unit}, so it cannot be a running total")
        if running_total is None and not is_power and (running_total := _is_running_total(column, values)):
            rows.notes.append(f"{column.name!r} keeps rising, so it is read as a running total")
        if running_total:
            starts, ends, energy = _from_totals(times, values, rows.notes)
        else:
            if rows.profile.has_end_times:
                starts, ends = times - _lengths(-times[::-1])[::-1], times
            else:
                starts, ends = times, _ends(path, hints, rows, times)
            energy = values * (ends - starts) / HOUR if is_power else values
    if rows.profile.assumes_utc:
        rows.notes.append("its times state no zone, so they are read as UTC; for local times, pass --timezone")
    print_notes(path, rows.notes)
    return pd.DataFrame({"time": to_times(starts), "end": to_times(ends), "energy_kwh": energy})


def _energy_column(profile: TableProfile) -> list[Column]:
    return [profile.only("energy", _ENERGY_NAMES, unless=_OTHER_NAMES)]


def _unit_of(column: Column, rows: Rows, given: str | None) -> str:
    """The one that the file states, or else the user."""
    profile = rows.profile
    stated = [unit for unit in METER_UNITS if unit.lower() in profile.unit_words(column).split()]
    if given and stated and given not in stated:
        raise at_line(profile.line, f"it states that {column.name!r} is in {stated[0]}, and not in {given}")
    if not given and len(stated) != 1:
        advice = f"pass --meter-unit, one of {', '.join(METER_UNITS)}"
        raise at_line(profile.line, f"{column.name!r} could be energy or power, as it states no one unit; {advice}")
    return given or stated[0]


def _readings(rows: Rows, column: Column, hints: Hints) -> tuple[Ints, Floats]:
    """In order of time, and each time once."""
    if len(meters := [str(name) for name, _ in rows.groups("grid")]) > 1:
        raise InvalidInputError(f"it holds several meters, {quoted_list(meters)}; keep one")
    if (infinite := np.isinf(rows.numbers[column])).any():
        raise at_line(rows.lines[infinite.argmax()], "its reading is infinite")
    kept, notes = drop_timestamp_outliers(rows.times, rows.lines)
    rows.notes.extend(notes)
    times, numbers = rows.distinct(np.arange(len(rows.times))[kept], hints.duplicates)
    if np.count_nonzero(~np.isnan(numbers[column])) < 2:
        raise InvalidInputError("it needs at least two readings")
    order = np.argsort(times)
    values = numbers[column][order].astype(np.float64)
    return times[order], np.where(generation_placeholders(values), np.nan, values)


def _is_running_total(column: Column, values: Floats) -> bool:
    changes = np.diff(values[values > 0])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if rises >= _ENOUGH_RISES and falls <= rises / 100:
        return True
    if rises > 3 * falls or (not falls and re.search("reading|total|zähler", column.words)):
        cause = f"{column.name!r} hardly ever falls, so it could be a running total or each period's use"
        raise InvalidInputError(f"{cause}; pass --running-total or --no-running-total")
    return False


def _from_totals(times: Ints, totals: Floats, notes: list[str]) -> tuple[Ints, Ints, Floats]:
    """A misread meter shows zero or a stray value, and then goes on from where it was. After a reset it does not."""
    before, after = neighbours(totals > 0)
    padded = np.append(totals, np.nan)
    kept = (totals > 0) | ((totals == 0) & ~(padded[after] >= padded[before]) & (after < len(totals)))
    times, totals = times[kept], totals[kept]
    earlier, own, later = totals[:-2], totals[1:-1], totals[2:]
    strays = 1 + np.flatnonzero((earlier <= later) & ((own < earlier) | (own > later)))
    times, energy = np.delete(times, strays), np.diff(np.delete(totals, strays))
    power = energy / np.diff(times)
    is_wrong = energy < 0
    if (energy > 0).any():
        is_wrong |= power > _LEAP * np.quantile(power[energy > 0], 0.9, method="lower")
    if is_wrong.any():
        notes.append(f"its total falls back or leaps in {is_wrong.sum():,} of its periods, whose use is estimated")
    return times[:-1], times[1:], np.where(is_wrong, np.nan, energy)


def _ends(path: Path, hints: Hints, rows: Rows, starts: Ints) -> Ints:
    """As a column of the file states them. Where it has none, or its time cannot be right, they go by the spacing."""
    guessed = starts + _lengths(starts)
    if not (end := rows.profile.end_column()):
        return guessed
    roles = {rows.profile.label_columns()["time"].name: "ignore", end.name: "time"}
    try:
        by_end = read_rows(path, replace(hints, columns={**hints.columns, **roles}), _energy_column)
    except InvalidInputError:
        return guessed  # An end may be written as a time that the clocks skip.
    by_line = pd.Series(by_end.times, by_end.lines).reindex(rows.lines)
    stated = by_line.groupby(rows.times).first().reindex(starts).to_numpy()
    following = np.append(starts[1:], np.inf)
    short_by = np.nanmedian((following - stated)[:-1])
    if short_by in (1, MINUTE) or (
        short_by == DAY and np.nanmedian(stated - starts) >= WEEK
    ):  # They name the last moment.
        stated = stated + short_by
    stated = np.where(np.abs(following - stated) <= HOUR * (stated - starts > DAY), following, stated)  # Clocks change.
    return np.where((starts < stated) & (stated <= following), stated, guessed).astype(np.int64)


def _lengths(times: Ints) -> Ints:
    """Each row lasts until the next, unless that is later than the step around it allows. Then rows are missing."""
    spacings = np.diff(times)
    width = min(_SHORTEST_RUN, len(spacings))
    least = sliding_window_view(spacings, width).min(1)
    steps = sliding_window_view(np.pad(least, width - 1), width).max(1)
    is_logged_on_change = np.mean((spacings % steps == 0) & (steps >= MINUTE)) < 0.5
    lengths = np.where(spacings <= np.maximum(1.5 * steps, HOUR if is_logged_on_change else 0), spacings, steps)
    return np.append(lengths, lengths[-1])
