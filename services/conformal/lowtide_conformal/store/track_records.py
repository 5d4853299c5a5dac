"""Track records: the observations and forecasts that callers of Calibrate keep here.

Residuals are not stored as such but derived from the two, so a revised observation corrects every
residual that it is part of, and writing the same thing twice changes nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide.data.series import Floats, Series
from lowtide.data.times import HOUR, period_of
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide.serving.database import lock, pack, put, unpack, upsert
from lowtide_conformal.store.tables import forecasts, observations, records
from lowtide_conformal.track_records import is_rewrite, overlay, same_time_on_earlier_days, slot_of

_KEPT_CYCLES = WINDOW_CYCLES + 25


@dataclass(frozen=True, slots=True)
class Track:
    """The forecasts of one model that a forecast from `start` is judged by."""

    record: str
    model: str
    start: int
    step: int


@dataclass(frozen=True, slots=True)
class TrackEntry:
    """What one task adds to a record."""

    record: str
    observed: Series
    forecasts: Sequence[tuple[str, int, Floats]]  # Model, start, values.


def read_tracks(
    connection: sa.Connection, tracks: Sequence[Track], min_steps: int = 0, with_values: bool = True
) -> dict[Track, dict[int, tuple[int, Floats]]]:
    """By slot, each track's starts and values. Tracks that differ only in their record share one query."""
    found: dict[Track, dict[int, tuple[int, Floats]]] = {track: {} for track in tracks}
    groups: dict[tuple[str, int, int], dict[str, Track]] = defaultdict(dict)
    for track in tracks:
        groups[track.model, track.start, track.step][track.record] = track
    columns = forecasts.c
    nothing = np.zeros(0, np.float32)
    for (model, start, step), by_record in groups.items():
        slots = slot_of(same_time_on_earlier_days(start, step))
        query = sa.select(
            columns.record, columns.slot, columns.start, columns.intensities if with_values else sa.null()
        ).where(
            columns.record.in_(by_record),
            columns.model == model,
            columns.hour_of_day.in_(set((slots % 24).tolist())),
            columns.slot.between(int(slots[0]), int(slots[-1])),
            columns.steps >= min_steps,
        )
        by_slot = {record: found[track] for record, track in by_record.items()}
        for record, slot, begins, values in connection.execute(query).all():
            by_slot[record][slot] = begins, unpack(values) if values else nothing
    return found


def write_entries(connection: sa.Connection, entries: Sequence[TrackEntry]) -> dict[str, Series]:
    """Store the entries, and return all that is now held of each record's observations."""
    keys = {entry.record for entry in entries}
    lock(connection, *(f"residuals of {record}" for record in keys))
    records.note_use(connection, keys)
    held = {
        row.record: Series(row.record, row.start, row.step, unpack(row.intensities))
        for row in connection.execute(observations.select().where(observations.c.record.in_(keys)))
    }
    rows = {}
    moved_on = []
    for entry in entries:
        fresh = entry.observed
        earlier = held.get(entry.record)
        if earlier and _is_another_series(earlier, fresh):
            connection.execute(forecasts.delete().where(forecasts.c.record == entry.record))
            earlier = None
        cycle = period_of(fresh.step) * fresh.step
        merged = held[entry.record] = overlay(earlier, fresh, _KEPT_CYCLES * period_of(fresh.step))
        if earlier and merged.end // (10 * cycle) > earlier.end // (10 * cycle):
            moved_on.append({"key": entry.record, "oldest": (merged.end - _KEPT_CYCLES * cycle) // HOUR})
        for model, start, values in entry.forecasts:
            key = {"record": entry.record, "model": model, "hour_of_day": slot_of(start) % 24, "slot": slot_of(start)}
            rows[entry.record, model, slot_of(start)] = key | {
                "start": start,
                "steps": len(values),
                "intensities": pack(values),
            }
    merged_rows = [
        {"record": record, "start": series.start, "step": series.step, "intensities": pack(series.values)}
        for record, series in held.items()
    ]
    put(connection, observations, merged_rows)
    if rows:
        insert = upsert(connection, forecasts)
        longer_wins = insert.on_conflict_do_update(
            index_elements=forecasts.primary_key.columns.keys(),
            set_={name: insert.excluded[name] for name in ("start", "steps", "intensities")},
            where=insert.excluded.steps >= forecasts.c.steps,
        )
        connection.execute(longer_wins, list(rows.values()))
    if moved_on:
        expired = (forecasts.c.record == sa.bindparam("key")) & (forecasts.c.slot < sa.bindparam("oldest"))
        connection.execute(forecasts.delete().where(expired), moved_on)
    return held


def _is_another_series(held: Series, fresh: Series) -> bool:
    if held.step != fresh.step or (held.start - fresh.start) % fresh.step:
        return True
    return is_rewrite(held.at(fresh.times), fresh.values, fresh.step)
