"""A meter's file as periods and the energy in each, whether it gives energy, power or running totals."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from lowtide.data.arrays import neighbours
from lowtide.data.frames import to_times
from lowtide.data.series import Floats, Ints
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import Column, spellings
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.reading import print_notes
from lowtide.sdk.files.rows import Rows, path_in_errors, read_rows
from lowtide.sdk.files.table_profile import ENDS_A_STEP, quoted_list
from lowtide.sdk.files.time_axis import drop_timestamp_outliers

METER_UNITS = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3, "MW": 1e3}  # In kWh, or in kW.

_ENERGY_NAMES = r"\b[km]?wh?\b|energ|consum|usage|verbrauch|power|leistung|reading|zähler"
_ENOUGH_RISES = 12  # Use that changes from period to period does not rise so often without falling.
_NEIGHBOURING_ROWS = 25


def read_meter(path: Path, hints: Hints, unit: str | None = None, running_total: bool | None = None) -> pd.DataFrame:
    """A table of `time`, `end` and `energy_kwh`. It raises if the file leaves open what is None here."""
    if "time" not in hints.columns.values():  # Beside a date, it would be passed over.
        hints = replace(hints, columns={"start time": "time", **hints.columns})
    with path_in_errors(path):
        rows = read_rows(path, hints, lambda profile: [profile.only("energy", _ENERGY_NAMES)])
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
            starts, ends = _periods(times, are_ends=_are_ends(rows))
            energy = values * (ends - starts) / HOUR if is_power else values
    if rows.profile.assumes_utc:
        rows.notes.append("its times state no zone, so they are read as UTC; for local times, pass --timezone")
    print_notes(path, rows.notes)
    return pd.DataFrame({"time": to_times(starts), "end": to_times(ends), "energy_kwh": energy})


def _unit_of(column: Column, rows: Rows, given: str | None) -> str:
    """The one that its name, its cells or a column of units states, or else the user."""
    profile = rows.profile
    cells = [cell for units in profile.with_role("unit") for cell in profile.distinct_cells(units)]
    words = {
        word for text in (column.name, column.measure, *cells) for one in spellings(text)[:1] for word in one.split()
    }
    stated = [unit for unit in METER_UNITS if unit.lower() in words]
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
    return times[order], numbers[column][order].astype(np.float64)


def _are_ends(rows: Rows) -> bool:
    """Whether its times are those at which periods end. The reader has already moved an "hour ending"."""
    words = rows.profile.label_columns()["time"].words
    return bool(ENDS_A_STEP.search(words)) and not re.search("hour ending|end of hour", words)


def _is_running_total(column: Column, values: Floats) -> bool:
    changes = np.diff(values[values > 0])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if rises >= _ENOUGH_RISES and falls <= rises / 100:
        return True
    if rises > 3 * falls and rises >= min(_ENOUGH_RISES, len(values) / 2):
        cause = f"{column.name!r} mostly rises, so it could be a running total or each period's use"
        raise InvalidInputError(f"{cause}; pass --running-total or --no-running-total")
    return False


def _from_totals(times: Ints, totals: Floats, notes: list[str]) -> tuple[Ints, Ints, Floats]:
    """A meter that could not be read may show zero, and then go on from where it was. After a reset it does not."""
    before, after = neighbours(totals > 0)
    padded = np.append(totals, np.nan)
    kept = (totals > 0) | ((totals == 0) & ~(padded[after] >= padded[before]) & (after < len(totals)))
    # At the start, zero is a new counter's reading, unless what follows is far more than it ever gains.
    if totals[0] == 0 and padded[after[0]] > 10 * np.diff(totals[totals > 0]).max(initial=0) > 0:
        kept[: after[0]] = False
    times, energy = times[kept], np.diff(totals[kept])
    if resets := np.count_nonzero(energy < 0):
        notes.append(f"its total falls back in {resets:,} of its periods, whose use is estimated")
    return times[:-1], times[1:], np.where(energy < 0, np.nan, energy)


def _periods(times: Ints, *, are_ends: bool) -> tuple[Ints, Ints]:
    """Each row lasts until the next, unless that is far later than is usual around it. Then rows are missing."""
    if are_ends:
        starts, ends = _periods(-times[::-1], are_ends=False)
        return -ends[::-1], -starts[::-1]
    spacings = np.diff(times)
    usual = pd.Series(spacings).rolling(_NEIGHBOURING_ROWS, min_periods=1, center=True).quantile(0.5, "lower")
    lengths = usual.to_numpy(np.int64)
    is_logged_on_change = np.mean(spacings == lengths) < 0.5
    lengths = np.where(spacings <= np.maximum(1.5 * lengths, HOUR if is_logged_on_change else 0), spacings, lengths)
    return times, times + np.append(lengths, lengths[-1])
