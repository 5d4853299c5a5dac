"""GetTrackRecords and Calibrate, for callers that bring forecasts of their own. The gateway uses neither."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data.series import Floats, Series
from lowtide.data.times import period_of
from lowtide.errors import LowtideError
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.handlers.messages import decode_forecast, decode_observed, encode_bounds
from lowtide_conformal.intervals import bounds_by
from lowtide_conformal.store.track_records import Track, TrackEntry, read_tracks, write_entries
from lowtide_conformal.track_records import ForecastsBySlot, line_up_track, overlay, slot_of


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
        bounds = bounds_by(job.method, forecast, past, actual, history, job.coverage, period_of(observed.step))
        intervals.append(encode_bounds(bounds, job.coverage))
    return intervals


def _decode_job(task: pb.CalibrateTask) -> _CalibrationJob:
    observed = decode_observed(task.observed)
    targets = [(own.model, *decode_forecast(target, observed)) for own in task.models for target in own.targets]
    replays = [(own.model, *decode_forecast(replay, observed)) for own in task.models for replay in own.replays]
    if targets:
        wire.check_coverage(task.coverage)
    tracked = [(Track(task.record, model, start, observed.step), values) for model, start, values in targets]
    return _CalibrationJob(TrackEntry(task.record, observed, targets + replays), tracked, task.coverage, task.method)
