"""A table of jobs, a row for each. Its numbers, flags and times are read as those of any other table are."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from lowtide.data.local_time import check_deadline_text, instant_of, time_of_day, time_zone
from lowtide.data.times import HOUR, format_time, parse_duration, parse_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.cells import open_cells
from lowtide.sdk.files.headers import ROLES, spellings, words_of
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.numbers import GAPS, UnparsedCells, decimal_mark, to_flags, to_numbers
from lowtide.sdk.files.reading import print_notes
from lowtide.sdk.files.rows import clean_label, notes_on_spellings, path_in_errors
from lowtide.sdk.files.table_profile import quoted_list
from lowtide.sdk.files.timestamps import looks_like_time, parse_timestamps
from lowtide.sdk.files.writing import unescape_formula
from lowtide.sdk.files.zone_names import AMBIGUOUS_NAMES, UNSTATED, zone_name_in, zone_named

Texts: TypeAlias = "pd.Series[Any]"  # By line, a column's cells that are not empty.

_SPANS = ("duration", "within")
_NUMBERS = (*_SPANS, "power_kw")
_TIMES = ("deadline", "start")
_FLAGS = ("interruptible", "upper_bound")
_FIELDS = ("id", *_TIMES, "timezone", "hours", "weekdays", "grids", *_FLAGS, *_NUMBERS)
_ALIASES = {
    "name": "id", "job": "id", "job_id": "id", "grid": "grids", "power": "power_kw",
    "time_zone": "timezone", "tz": "timezone", "utc_offset": "timezone", "tz_offset": "timezone",
}  # fmt: skip
# What one of each unit is in hours, or in kW. NaN marks one that cannot be converted.
_SPAN_UNITS = {
    "h|hrs?|hours?|std|stunden": 1, "m|mins?|minut(e[sn]?|os)": 1 / 60, "s|se[ck]s?|seconds?|sekunden": 1 / HOUR,
    "ms|msecs?|millis(econds?)?": 0.001 / HOUR, "d|days?|tage": 24, "wks?|weeks?": 168,
    "[un]s|(micro|nano)seconds?|months?|years?": np.nan,
}  # fmt: skip
_POWER_UNITS = {
    "w|watts?": 0.001, "kw|kilowatts?": 1, "mw|megawatts?": 1000, "gw|gigawatts?": 1e6, "hp|k?va|[kmg]?wh": np.nan,
}  # fmt: skip
_UNITS = {"duration": _SPAN_UNITS, "within": _SPAN_UNITS, "power_kw": _POWER_UNITS}
# Words for a job's limits. To skip such a column would drop them.
_LIMITS = (
    *_FIELDS[1:], "power", "kw", "watts", "due", "end", "finish", "until", "before", "after", "earliest", "latest",
    "runtime", "walltime", "timelimit", "length", "region", "zone", "location", "tz", "utc", "offset", "days", "unit",
)  # fmt: skip
_REMARKS = re.compile(r"(remark|note|comment|description)s?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_ABOUT_TIMES = re.compile(r"\b(time ?zone|tz|utc offset|times|timestamps|dates|deadlines)\b")


def read_jobs(path: Path, hints: Hints) -> list[dict[str, Any]]:
    """Each row as the keywords of a job. An empty cell is left out, and so takes the default."""
    with path_in_errors(path), open_cells(path, hints, partial(_header_score, hints=hints), ["jobs"]) as cells:
        notes = cells.notices
        blocks = [block for block, _ in cells.blocks]
        whole = pd.concat(blocks) if blocks else pd.DataFrame(columns=range(len(cells.header)))
        roles = _roles(cells.header, hints)
        positions = _positions(cells.header, roles, whole, notes)
        names = {field: cells.header[position].strip() for field, position in positions.items()}
        typed = whole[list(positions.values())].set_axis(list(positions), axis=1)
        table = _job_rows(typed.map(_text).astype("str"), names)
        texts = {field: _filled(table[field], field, notes) for field in names}
        values: dict[str, Any] = {**texts, **_times(texts, names, hints)}
        written = [texts[field] for field in _NUMBERS if field in texts and not is_numeric_dtype(typed[field])]
        mark = hints.decimal or decimal_mark(written, cells.usual_decimal) or "."
        for field, column in texts.items():
            if field in _NUMBERS:
                own_mark = "." if is_numeric_dtype(typed[field]) else mark
                role = _field_above(cells.titles, field) or roles[positions[field]]
                values[field] = _numbers(column, field, names[field], role, own_mark, notes)
            elif field in _FLAGS:
                values[field] = pd.Series(to_flags(column, names[field]) > 0, column.index)
            elif field == "timezone":
                values[field] = pd.Series(_each(column, field, _iana_name), column.index)
            elif field in ("id", "grids"):
                values[field] = column.map(unescape_formula if field == "id" else _grids)
        jobs: dict[int, dict[str, Any]] = {line: {} for line in table.index}
        for field, column in values.items():
            for line, value in column.items():
                jobs[line][field] = value
        jobs = {line: job for line, job in jobs.items() if job}
        if not jobs:
            raise InvalidInputError("it holds no jobs")
        if len(jobs) > 1 and _sums_up(*reversed(jobs.values())):
            raise at_line(max(jobs), "it could be a job or the total of the others; remove it, or give it another id")
        above = _zone_above(cells.titles, hints)
    print_notes(path, notes + notes_on_spellings(grid for job in jobs.values() for grid in job.get("grids", ())))
    return [above | job for job in jobs.values()]


def for_other_files(hints: Hints) -> Hints:
    """The hints without the roles that only a job list's columns have."""
    columns = {name: role for name, role in hints.columns.items() if role in ROLES or not _field(role)}
    return replace(hints, columns=columns)


def _field(name: str) -> str | None:
    """The field that a column's name means, with or without a unit or a time zone after it."""
    for words in spellings(name) + spellings(name.replace(zone_name_in(name) or "", "")):
        stem, _, last = words.rpartition(" ")
        whole, shorter = (_ALIASES.get(key, key) for key in (words.replace(" ", "_"), stem))
        if whole in _FIELDS or _unit(last, shorter):
            return whole if whole in _FIELDS else shorter
    return None


def _unit(name: str, field: str) -> float | None:
    """The size of the unit that a name states. A short word counts only at its end, unlike in `min_runtime`."""
    *others, last = spellings(name)[-1].split(" ")
    words = [last, *(word for word in others if word != "min" and len(word) > 1)]
    unit_sizes = (size for word in words for unit, size in _UNITS.get(field, {}).items() if re.fullmatch(unit, word))
    return next(unit_sizes, None)


def _field_above(titles: Sequence[Sequence[str]], field: str) -> str | None:
    """The field with the unit that a title gives it, as `Durations in minutes` and `Unit: W` do."""
    said = rf"\b(?:{field.removesuffix('_kw')}|unit)s? (?:(?:is|are|in) )*(\w+)"
    words = (word for row in titles for word in re.findall(said, words_of(" ".join(row))))
    return next((f"{field} {word}" for word in words if _unit(word, field)), None)


def _header_score(row: Sequence[str], _: Sequence[str], hints: Hints) -> int:
    return sum(_field(role) not in (None, "timezone") for role in _roles(row, hints))  # A title may name the zone.


def _roles(header: Sequence[str], hints: Hints) -> list[str]:
    """Each column's name, or the role that the user gave it. A role such as `time` is meant for another file."""
    own = {name: role for name, role in hints.columns.items() if role not in ROLES or role in ("grid", "ignore")}
    assigned = {words_of(name): role for name, role in own.items()}
    return [assigned.get(words_of(name), name) for name in header]


def _positions(header: Sequence[str], roles: Sequence[str], table: pd.DataFrame, notes: list[str]) -> dict[str, int]:
    """Where each field is. Other columns are skipped, but a misspelt one must not drop a job's limits."""
    positions: dict[str, int] = {}
    skipped = []
    for position, (name, role) in enumerate(zip(header, roles, strict=True)):
        leave_out = f"pass --column {name + '=ignore'!r}"
        if field := _field(role):
            if positions.setdefault(field, position) != position:
                raise InvalidInputError(f"two columns give the {field}; to leave out the second, {leave_out}")
        elif role != "ignore" and words_of(name):
            has_times = not _REMARKS.fullmatch(words_of(name)) and any(map(_is_time, map(_text, table[position])))
            if role != name or has_times or any(map(_may_be_limit, spellings(name)[-1].split())):
                fields = ", ".join(_FIELDS).replace("_kw", "")
                advice = "name its field and any unit, as in --column NAME=deadline or NAME=duration_min"
                raise InvalidInputError(f"the column {name!r} is not one of {fields}; {advice}, or {leave_out}")
            skipped.append(name)
    if not positions:
        raise InvalidInputError(f"it has none of the columns {', '.join(_FIELDS)}")
    if skipped:
        notes.append(f"skipped the column{'s' if len(skipped) > 1 else ''} {quoted_list(skipped)}")
    return positions


def _may_be_limit(word: str) -> bool:
    return bool(get_close_matches(word, _LIMITS, cutoff=0.85)) or sorted(word) in map(sorted, _LIMITS)


def _is_time(text: str) -> bool:
    """A date has two numbers or more, unlike `see ticket 12`."""
    return time_of_day(text) is not None or (looks_like_time(text) and len(re.findall(r"\d+", text)) > 1)


def _text(cell: Any) -> str:
    """Parquet keeps its types, and the other formats give text."""
    if isinstance(cell, np.ndarray):
        return ",".join(map(str, cell))
    if pd.isna(cell):
        return ""
    return f"{cell.total_seconds():.0f}s" if isinstance(cell, pd.Timedelta) else normalize("NFC", str(cell)).strip()


def _job_rows(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Without empty rows, comments, and repeats of the header where files were joined."""
    if len(table):
        is_header = (table.replace("^\ufeff", "", regex=True) == pd.Series(names)).all(axis=1)
        is_filled = table != ""
        is_comment = table.iloc[:, 0].str.startswith(("#", "```")) & ~is_filled.iloc[:, 1:].any(axis=1)
        is_comment &= ~table.iloc[:, 0].str.match(r"#\w")  # Such as #12, which is an id.
        table = table[is_filled.any(axis=1) & ~is_header & ~is_comment]
    return table


def _filled(cells: Texts, field: str, notes: list[str]) -> Texts:
    if field == "id":
        return cells[~cells.isin(["", "-"])]
    for line, text in cells[cells.str.fullmatch(r"#(N/A|NV|#*|\S+[!?])", case=False)].items():
        raise at_line(line, f"{field}: {text!r} is a spreadsheet's error; fill the cell, or empty it")
    is_gap = cells.str.lower().isin(set(GAPS) - {"na"})  # NA is Namibia.
    if len(words := cells[is_gap & cells.str.contains(r"\w")]):
        notes.append(
            f"{field}: {quoted_list(list(words.unique()))}, first on line {words.index[0]}: read as an empty cell"
        )
    return cells[~is_gap]


def _grids(text: str) -> list[str]:
    return list(filter(None, map(clean_label, re.split(r"[,;|]", text))))


def _each(cells: Texts, field: str, read: Callable[[str], Any]) -> list[Any]:
    values = []
    for line, text in cells.items():
        try:
            values.append(read(text))
        except InvalidInputError as error:
            raise at_line(line, f"{field}: {error}") from None
    return values


def _numbers(cells: Texts, field: str, name: str, role: str, mark: str, notes: list[str]) -> "pd.Series[float]":
    """In hours or kW. A list that several people typed may have both decimal marks."""
    first, second = (to_numbers(cells, one, UnparsedCells(), exact=True) for one in (mark, "," if mark == "." else "."))
    numbers = np.where(np.isnan(first), second, first)
    unit = _unit(name, field) or _unit(role, field)
    if np.isfinite(numbers).any() and not (unit and np.isfinite(unit)):
        usual, example = ("hours", f"{field}_min") if field in _SPANS else ("kW", "power_w")
        advice = f"state it as in --column {f'{name}={example}'!r}"
        if unit:
            raise InvalidInputError(f"the unit of {name!r} cannot be read; convert the column to {usual} and rename it")
        if re.search(r"\w.*[(\[]", name):
            raise InvalidInputError(f"the unit of {name!r} is not known; {advice}")
        if role != name:
            notes.append(f"{name!r} is read in {usual}; if it has another unit, {advice}")
    numbers *= unit or 1
    rest = ~np.isfinite(numbers)

    def with_unit(text: str) -> float:
        if field not in _SPANS:
            raise InvalidInputError(f"{text!r} is not a number")
        return parse_duration(text) / HOUR

    numbers[rest] = _each(cells[rest], field, with_unit)
    return pd.Series(numbers, cells.index)


def _times(texts: dict[str, Texts], names: dict[str, str], hints: Hints) -> dict[str, Texts]:
    """Starts and deadlines in ISO 8601. Those that state no zone stay so, as each job may have its own."""
    found = {field: texts[field].copy() for field in _TIMES if field in texts}
    zones = {field: zone_name_in(re.sub("local", "", name, flags=re.IGNORECASE)) for field, name in names.items()}
    dated = {}
    for field, cells in found.items():
        is_date = cells.map(looks_like_time).astype(bool) | cells.str.fullmatch(r"\d{5}([.,]\d+)?|\d{8,}")
        _each(cells[~is_date], field, check_deadline_text if field == "deadline" else parse_time)
        dated[field] = cells[is_date]
    for field in (*_TIMES, "hours", "weekdays"):
        if zones.get(field) and len(dated.get(field, ())) < len(texts[field]):
            advice = "move their zone from the header to a timezone column"
            raise InvalidInputError(f"{names[field]!r} has times without a date; {advice}")
    if not any(map(len, dated.values())):
        return found
    together = pd.concat(dated.values()).astype("category")  # So that either column can show the order of dates.
    stamps = parse_timestamps(together, hints.date_order)
    codes = iter(together.cat.codes)
    for field, cells in dated.items():
        for line, text, code in zip(cells.index, cells, codes, strict=False):
            wall, offset, own = int(stamps.wall[code]), stamps.offsets[code], zone_name_in(text) or ""
            if not np.isnan(offset) and own.lower() not in AMBIGUOUS_NAMES:
                found[field][line] = format_time(wall - offset)
            elif named := own or zones[field]:
                if (instant := _instant(wall, named, hints)) is None:
                    raise at_line(line, f"{field}: {_unclear(named)}")
                found[field][line] = format_time(instant)
            else:
                found[field][line] = format_time(wall).removesuffix("Z")
    return found


def _instant(wall: int, named: str, hints: Hints) -> int | None:
    """When the named zone's clock shows `wall`. None if the name leaves that in doubt, as EST does in July."""
    zone = zone_named(named, hints.timezone)
    moment = datetime.fromtimestamp(wall, UTC).replace(tzinfo=None)
    if isinstance(zone, str):
        return None if zone == UNSTATED else instant_of(moment, time_zone(zone))
    local = AMBIGUOUS_NAMES.get(named.lower())
    return None if local and instant_of(moment, time_zone(local)) != wall - zone else wall - zone


def _unclear(named: str) -> str:
    return f"{named!r} could mean several clocks; name its zone with --timezone, or write its offset from UTC"


def _zone_above(titles: Sequence[Sequence[str]], hints: Hints) -> dict[str, str]:
    """The `timezone` that the rows above the header give every job that has none of its own."""
    for title in map(" ".join, titles):
        named = zone_name_in(title)
        if named and _ABOUT_TIMES.search(words_of(title)):
            zone = zone_named(named, hints.timezone)
            if zone == UNSTATED or (isinstance(zone, int) and named.lower() in AMBIGUOUS_NAMES):
                raise InvalidInputError(_unclear(named))
            return {"timezone": zone if isinstance(zone, str) else _iana_name(named)}
        if said := re.search(r"(?i)\b(?:time[ _]?zone|tz|utc[ _]offset)\b[\s:=]*(\S.*)", title):
            return {"timezone": str(time_zone(_iana_name(said[1].strip())))}
    return {}


def _iana_name(text: str) -> str:
    """A job's zone is an IANA name, and there is one for each offset of whole hours."""
    zone = zone_named(text, None)
    if isinstance(zone, str) or text.lower() in AMBIGUOUS_NAMES:
        return text
    if zone % HOUR:
        raise InvalidInputError(f"{text!r} is not whole hours from UTC; write a name such as Asia/Kolkata instead")
    return f"Etc/GMT{-zone // HOUR:+}" if zone else "UTC"


def _sums_up(last: dict[str, Any], *others: dict[str, Any]) -> bool:
    """Whether the last row may be a spreadsheet's total."""
    sums = [np.isclose(last[field], sum(job.get(field, 0) for job in others)) for field in _NUMBERS if field in last]
    return bool(_TOTAL.fullmatch(last.get("id", ""))) and any(sums) and set(last) <= {"id", *_NUMBERS}
