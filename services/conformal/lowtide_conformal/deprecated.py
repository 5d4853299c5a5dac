"""The deprecated RPCs GetTrackRecords and Calibrate, with their logic and storage. No forecast passes through here.

They serve callers that bring forecasts of their own. A *track record* is the observations and forecasts that such a
caller keeps here under a key, in the column `record`. Residuals are derived from the two, so a revised observation
corrects every residual that it is part of, and writing the same thing twice changes nothing.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data.series import Floats, Ints, Series, take
from lowtide.data.times import HOUR, period_of
from lowtide.errors import LowtideError
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide.serving.database import Database, lock, pack, put, unpack, upsert
from lowtide.v1 import common_pb2
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.handlers import decode_forecast, decode_observed, encode_bounds
from lowtide_conformal.intervals import interval_bounds
from lowtide_conformal.store.tables import cache, track_forecasts, track_observations

ForecastsBySlot = Mapping[int, tuple[int, Floats]]  # By slot: the start and the values.
_Instants = TypeVar("_Instants", int, Ints)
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


@dataclass(frozen=True, slots=True)
class _CalibrationJob:
    entry: TrackEntry  # Its forecasts are the targets, and then the hindcasts.
    targets: Sequence[tuple[Track, Floats]]
    coverage: float
    method: int


def get_track_records(connection: sa.Connection, request: pb.GetTrackRecordsRequest) -> pb.GetTrackRecordsResponse:
    """One record per query, which is empty if nothing is held."""
    response = pb.GetTrackRecordsResponse()
    for query in request.queries:
        track = Track(query.record, query.model, query.start_time.seconds, max(1, query.step.seconds))
        by_slot = read_tracks(connection, [track], query.step_count, query.include_values)[track]
        result = response.results.add()
        for _, (start, values) in sorted(by_slot.items()):
            result.start_unix_seconds.append(start)
            result.values.extend(wire.listed(values[: query.step_count]))
    return response


def calibrate(database: Database, request: pb.CalibrateRequest) -> pb.CalibrateResponse:
    """Blocks on the database, which it opens only for tasks that have a record."""
    response = pb.CalibrateResponse()
    accepted = []
    for task in request.tasks:
        result = response.results.add()
        try:
            accepted.append((_decode_job(task), result))
        except LowtideError as error:
            result.error.CopyFrom(wire.encode_error(error))
    observations: Mapping[str, Series] = {}
    tracks: Mapping[Track, ForecastsBySlot] = {}
    if kept := [job for job, _ in accepted if job.entry.record]:
        entries = [job.entry for job in kept]
        wanted = [track for job in kept for track, _ in job.targets]
        observations = database.run(lambda connection: write_entries(connection, entries), writing=True)
        tracks = database.run(lambda connection: read_tracks(connection, wanted), writing=False)
    for job, result in accepted:
        result.intervals.extend(_intervals(job, observations.get(job.entry.record), tracks))
    return response


def _intervals(
    job: _CalibrationJob, held: Series | None, tracks: Mapping[Track, ForecastsBySlot]
) -> list[common_pb2.Interval]:
    observed = job.entry.observed
    if held and held.start < observed.start and held.step == observed.step:
        observed = overlay(held, observed, (max(held.end, observed.end) - held.start) // held.step)
    sent: dict[str, dict[int, tuple[int, Floats]]] = {}
    for model, start, values in job.entry.forecasts[len(job.targets) :]:
        sent.setdefault(model, {})[slot_of(start)] = start, values
    intervals = []
    for track, forecast in job.targets:
        forecasts = {**tracks.get(track, {}), **sent.get(track.model, {})}
        past, actual, history = line_up_track(forecasts, observed, track.start, len(forecast))
        if np.isnan(history).all():
            history = forecast
        bounds = interval_bounds(job.method, forecast, past, actual, history, job.coverage, period_of(observed.step))
        intervals.append(encode_bounds(bounds, job.coverage))
    return intervals


def _decode_job(task: pb.CalibrateTask) -> _CalibrationJob:
    observed = decode_observed(task.observed)
    targets = [(own.model, *decode_forecast(target, observed)) for own in task.models for target in own.targets]
    hindcasts = [(own.model, *decode_forecast(sent, observed)) for own in task.models for sent in own.replays]
    if targets:
        wire.check_coverage(task.coverage)
    tracked = [(Track(task.record, model, start, observed.step), values) for model, start, values in targets]
    return _CalibrationJob(TrackEntry(task.record, observed, targets + hindcasts), tracked, task.coverage, task.method)


def same_time_on_earlier_days(start: int, step: int) -> Ints:
    """The starts of the forecasts that one from `start` is judged by, oldest first."""
    return start - period_of(step) * step * np.arange(WINDOW_CYCLES, 0, -1)


def slot_of(start: _Instants) -> _Instants:
    """Forecasts that start within one clock hour stand in for each other, and only one is kept."""
    return start // HOUR


def is_rewrite(before: Floats, after: Floats, step: int) -> bool:
    """Whether a revision is so large that the forecasts of the old values no longer count.

    That is more than a fifth of the level over a week: a wrong unit, say, or another grid's data.
    """
    both = ~np.isnan(before + after)
    change = np.abs(before - after)[both].sum()
    return bool(change and change > 0.2 * 7 * period_of(step) * after[both].mean())


def overlay(held: Series | None, fresh: Series, keep: int) -> Series:
    """The last `keep` steps of both. A fresh value replaces a held one; a fresh gap does not."""
    end = max(fresh.end, held.end if held else 0)
    start = max(end - keep * fresh.step, min(fresh.start, held.start if held else fresh.start))
    times = np.arange(start, end, fresh.step)
    values = fresh.at(times)
    return replace(fresh, start=start, values=np.where(np.isnan(values), held.at(times), values) if held else values)


def line_up_track(
    forecasts: ForecastsBySlot, observed: Series, start: int, steps: int
) -> tuple[Floats, Floats, Floats]:
    """For a forecast from `start`: past forecasts and their truth as [day, lead], and the recent history.

    Nothing observed from `start` on is read, whatever `observed` holds.
    """
    known = observed.between(observed.start, start)
    starts = same_time_on_earlier_days(start, observed.step)
    past = np.full((len(starts), steps), np.nan, np.float32)
    for row, slot in enumerate(slot_of(starts).tolist()):
        if slot in forecasts:
            starts[row], values = forecasts[slot]
            past[row, : len(values)] = values[:steps]
    actual = take(known.values, ((starts - known.start) // known.step)[:, None] + np.arange(steps))
    return past, actual, known.between(int(starts[0]), start).values


def read_tracks(
    connection: sa.Connection, tracks: Sequence[Track], min_steps: int = 0, with_values: bool = True
) -> dict[Track, dict[int, tuple[int, Floats]]]:
    """By slot, each track's starts and values. Tracks that differ only in their record share one query."""
    found: dict[Track, dict[int, tuple[int, Floats]]] = {track: {} for track in tracks}
    groups: dict[tuple[str, int, int], dict[str, Track]] = defaultdict(dict)
    for track in tracks:
        groups[track.model, track.start, track.step][track.record] = track
    columns = track_forecasts.c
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
    cache.note_use(connection, keys)
    held = {
        row.record: Series(row.record, row.start, row.step, unpack(row.intensities))
        for row in connection.execute(track_observations.select().where(track_observations.c.record.in_(keys)))
    }
    rows = {}
    moved_on = []
    for entry in entries:
        fresh = entry.observed
        earlier = held.get(entry.record)
        if earlier and _is_another_series(earlier, fresh):
            connection.execute(track_forecasts.delete().where(track_forecasts.c.record == entry.record))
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
    put(connection, track_observations, merged_rows)
    if rows:
        insert = upsert(connection, track_forecasts)
        longer_wins = insert.on_conflict_do_update(
            index_elements=track_forecasts.primary_key.columns.keys(),
            set_={name: insert.excluded[name] for name in ("start", "steps", "intensities")},
            where=insert.excluded.steps >= track_forecasts.c.steps,
        )
        connection.execute(longer_wins, list(rows.values()))
    if moved_on:
        expired = (track_forecasts.c.record == sa.bindparam("key")) & (track_forecasts.c.slot < sa.bindparam("oldest"))
        connection.execute(track_forecasts.delete().where(expired), moved_on)
    return held


def _is_another_series(held: Series, fresh: Series) -> bool:
    if held.step != fresh.step or (held.start - fresh.start) % fresh.step:
        return True
    return is_rewrite(held.at(fresh.times), fresh.values, fresh.step)
