"""A file's times in UTC. Its zone is the one that it states, else the user's, else its publisher's, else UTC."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lowtide.data.series import Floats, Ints
from lowtide.data.times import HOUR
from lowtide.sdk.files.headers import Column
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.table_profile import HOUR_ENDING, TableProfile
from lowtide.sdk.files.timestamps import Timestamps, parse_timestamps
from lowtide.sdk.files.zone_names import AMBIGUOUS_NAMES, UNSTATED, US_ZONES, Zone, zone_name_in, zone_named

_ZONE_LABEL = r"\b(?:time[ _]?zone|tz|zeitzone|utc[ _]offset)"
_ABOUT_TIMES = re.compile(rf"(?i){_ZONE_LABEL}\W.*|\b(times|timestamps|dates)(:|( are| in)+ ).*")
_ZONE_FIELD = re.compile(rf"(?i){_ZONE_LABEL}\s*[:=\t]\s*([^\t;]*[^\s;])")


def to_instants(
    cells: "pd.Series[Any]",
    column: Column,
    zones: pd.Categorical | None,
    profile: TableProfile,
    hints: Hints,
    ids: Ints,
) -> Floats:
    """As `Timestamps.instants`, for a column of times. `zones` is the file's column of time zones, if it has one."""
    named = next(filter(None, (zone_name_in(one.name) for one in (column, *profile.with_role("date")))), None)
    is_settled = named and zone_named(named, None) != UNSTATED
    names = [] if zones is None or is_settled else list(zones.categories)
    is_american = names and all(name.lower() in US_ZONES for name in names)
    usual_order = profile.layout.date_order or ("mdy" if is_american else None)
    ends_hours = bool(HOUR_ENDING.search(column.words))
    stamps = parse_timestamps(cells, hints.date_order, usual_order, keep_ends=ends_hours)
    if zones is not None and len(names) > 1:
        instants: Floats = np.empty(len(cells))
        for code, name in enumerate(names):
            zone = _resolve_zone(name, None, profile, hints)  # EST beside EDT is meant exactly.
            rows = np.flatnonzero(zones.codes == code)
            instants[rows] = stamps.instants(zone, ids, rows)
    else:
        named = names[0] if names and names != ["unknown"] else named
        instants = _in_one_zone(stamps, named or _zone_above(profile), profile, hints, ids)
    return instants - HOUR if ends_hours else instants


def _zone_above(profile: TableProfile) -> str | None:
    """The name of the zone that the rows above the header state."""
    for names, values in zip(profile.titles, profile.titles[1:], strict=False):
        seconds = dict(zip(names, values, strict=False)).get("utc_offset_seconds", "")  # As Open-Meteo has it.
        if re.fullmatch(r"-?\d{1,5}", seconds):
            hours, minutes = divmod(abs(int(seconds)) // 60, 60)
            return f"UTC{'-' if int(seconds) < 0 else '+'}{hours}:{minutes:02}"
    rows = ["\t".join(row) for row in profile.titles]
    said = (_ABOUT_TIMES.search(row.replace("\t", " ")) for row in rows)
    # A zone that is given and not understood is asked for, never taken for UTC.
    given = next((found[1] for row in rows if (found := _ZONE_FIELD.search(row))), None)
    return zone_name_in(" ".join(found[0] for found in said if found)) or given


def _in_one_zone(stamps: Timestamps, named: str | None, profile: TableProfile, hints: Hints, ids: Ints) -> Floats:
    usual = profile.layout.timezone
    if not named:
        zone = profile.layout.clock(hints.timezone)
        profile.assumes_utc = not zone and stamps.state_no_zone
        instants = stamps.instants(zone or 0, ids)
        if usual and zone != usual and not np.array_equal(instants, stamps.instants(usual, ids), equal_nan=True):
            profile.notes.append(f"its times are read in {zone}, though its publisher's are usually in {usual}")
        return instants
    stated = _resolve_zone(named, hints.timezone, profile, hints)
    instants = stamps.instants(usual if usual and stated == UNSTATED else stated, ids)
    changing = AMBIGUOUS_NAMES.get(named.lower()) or hints.timezone or usual
    if isinstance(stated, str) or not changing or (stated == 0 and named.lower() not in AMBIGUOUS_NAMES):
        return instants
    # An offset may be only that of the first row. A clock that skips or repeats an hour is not a fixed one.
    local = stamps.instants(changing, ids)
    if local[0] == instants[0] and _jumps(local) < _jumps(instants):
        return local
    if named.lower() in AMBIGUOUS_NAMES and not np.array_equal(local, instants, equal_nan=True):
        fixed = f"Etc/GMT{-stated // HOUR:+}"  # Such as CET in July.
        advice = f"pass --timezone {changing} if they follow summer time, or --timezone {fixed} if not"
        raise at_line(profile.line, f"its times are in {named}, which may mean a local time; {advice}")
    return instants


def _resolve_zone(name: str, asked: str | None, profile: TableProfile, hints: Hints) -> Zone:
    """As `zone_named`, with a note where the user's zone stands in for a name that is not understood."""
    if not hints.timezone or zone_named(name, None) != UNSTATED:
        return zone_named(name, asked)
    note = f"it gives its clock as {name!r}, which is taken to mean {hints.timezone}"
    if name.lower() not in ("local", "unknown") and note not in profile.notes:
        profile.notes.append(note)
    return hints.timezone


def _jumps(instants: Floats) -> int:
    return int(np.count_nonzero(np.diff(instants, 2)))
