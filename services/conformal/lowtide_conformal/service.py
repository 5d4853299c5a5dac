"""The conformal servicer."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data.series import MAX_INTENSITY, Floats, Series, check_series
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.modelling.past import period_of
from lowtide.modelling.replays import slot_of
from lowtide.serving.database import Database
from lowtide.serving.server import Service
from lowtide.settings import Settings
from lowtide.v1 import common_pb2
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal import intervals, store
from lowtide_conformal.fills import fill_bounds
from lowtide_conformal.store import Entry, Track
from lowtide_conformal.track_record import Forecasts, line_up, overlay


@dataclass(frozen=True, slots=True)
class _Task:
    entry: Entry
    targets: Sequence[tuple[Track, Floats]]
    coverage: float
    method: int


class ConformalService(Service):
    name = "conformal"
    descriptor = pb.DESCRIPTOR.services_by_name["ConformalService"]
    writing = frozenset({"Calibrate"})
    database: Database

    def __init__(self, settings: Settings) -> None:
        self.database = store.open_database(settings.db.get_secret_value())

    async def GetTrackRecords(self, request: pb.GetTrackRecordsRequest) -> pb.GetTrackRecordsResponse:
        def read(connection: sa.Connection) -> pb.GetTrackRecordsResponse:
            tracks = [Track(q.record, q.model, q.start_time.seconds, max(1, q.step.seconds)) for q in request.queries]
            kinds = [(query.step_count, query.include_values) for query in request.queries]
            found = {
                kind: store.read_tracks(connection, [t for t, k in zip(tracks, kinds, strict=True) if k == kind], *kind)
                for kind in set(kinds)
            }
            response = pb.GetTrackRecordsResponse()
            for track, kind in zip(tracks, kinds, strict=True):
                held = [forecast for _, forecast in sorted(found[kind][track].items())]
                result = response.results.add(start_unix_seconds=[start for start, _ in held])
                if kind[1] and held:
                    result.values.extend(wire.listed(np.concatenate([values[: kind[0]] for _, values in held])))
            return response

        return await self.database.read(read)

    async def Calibrate(self, request: pb.CalibrateRequest) -> pb.CalibrateResponse:
        return await asyncio.to_thread(self._calibrate, request)

    async def CalibrateFills(self, request: pb.CalibrateFillsRequest) -> pb.CalibrateFillsResponse:
        return pb.CalibrateFillsResponse(results=await asyncio.to_thread(list, map(_calibrate_fills, request.tasks)))

    def _calibrate(self, request: pb.CalibrateRequest) -> pb.CalibrateResponse:
        response = pb.CalibrateResponse()
        accepted = []
        for message in request.tasks:
            result = response.results.add()
            try:
                accepted.append((_decode_task(message), result))
            except LowtideError as error:
                result.error.CopyFrom(wire.encode_error(error))
        observations: Mapping[str, Series] = {}
        tracks: Mapping[Track, Forecasts] = {}
        if kept := [task for task, _ in accepted if task.entry.record]:
            entries = [task.entry for task in kept]
            wanted = [track for task in kept for track, _ in task.targets]
            observations = self.database.run(lambda connection: store.write_entries(connection, entries), writing=True)
            tracks = self.database.run(lambda connection: store.read_tracks(connection, wanted), writing=False)
        for task, result in accepted:
            result.intervals.extend(_intervals(task, observations.get(task.entry.record), tracks))
        return response


def _intervals(task: _Task, held: Series | None, tracks: Mapping[Track, Forecasts]) -> list[common_pb2.Interval]:
    observed = task.entry.observed
    if held and held.start < observed.start and held.step == observed.step:
        observed = overlay(held, observed, (max(held.end, observed.end) - held.start) // held.step)
    sent: dict[str, dict[int, tuple[int, Floats]]] = {}
    for model, start, values in task.entry.forecasts[len(task.targets) :]:
        sent.setdefault(model, {})[slot_of(start)] = start, values
    answers = []
    for track, forecast in task.targets:
        forecasts = {**tracks.get(track, {}), **sent.get(track.model, {})}
        past, actual, history = line_up(forecasts, observed, track.start, len(forecast))
        if np.isnan(history).all():
            history = forecast
        if task.method == common_pb2.INTERVAL_METHOD_CARBONX:
            bounds = intervals.carbonx(forecast, past, actual, history, task.coverage)
        else:
            bounds = intervals.adaptive(forecast, past, actual, history, task.coverage, period_of(observed.step))
        answers.append(_encode_bounds(bounds, task.coverage))
    return answers


def _decode_task(message: pb.CalibrateTask) -> _Task:
    observed = wire.decode_series(message.observed)
    check_series(observed)

    def decode(model: str, forecast: pb.PointForecast) -> tuple[str, int, Floats]:
        start = wire.instant(forecast.start_time)
        if (start - observed.start) % observed.step or not forecast.values:
            raise InvalidInputError("a forecast is empty or off the series' time axis")
        return model, start, _intensities(forecast.values)

    targets = [decode(model.model, target) for model in message.models for target in model.targets]
    replays = [decode(model.model, replay) for model in message.models for replay in model.replays]
    if targets:
        wire.check_coverage(message.coverage)
    tracked = [(Track(message.record, model, start, observed.step), values) for model, start, values in targets]
    return _Task(Entry(message.record, observed, targets + replays), tracked, message.coverage, message.method)


def _calibrate_fills(task: pb.CalibrateFillsTask) -> pb.CalibrateFillsResult:
    try:
        observed = wire.decode_series(task.observed)
        check_series(observed)
        wire.check_coverage(task.coverage)
        known = np.flatnonzero(~np.isnan(observed.values))
        trials = [(np.asarray(trial.hidden_indices, dtype=int), _intensities(trial.fills)) for trial in task.trials]
        sound = all(len(hidden) == len(fills) and np.isin(hidden, known).all() for hidden, fills in trials)
        if not sound or len(task.fills) != len(observed.values) - len(known):
            raise InvalidInputError("each gap needs one fill, and each trial one fill per observed value that it hid")
        bounds = fill_bounds(observed.values, _intensities(task.fills), trials, task.coverage)
    except LowtideError as error:
        return pb.CalibrateFillsResult(error=wire.encode_error(error))
    return pb.CalibrateFillsResult(interval=_encode_bounds(bounds, task.coverage))


def _intensities(field: Sequence[float]) -> Floats:
    values = wire.floats(field)
    if len(values) and not 0 <= values.min() <= values.max() <= 10 * MAX_INTENSITY:
        raise InvalidInputError("a forecast or fill is negative or not finite")
    return values


def _encode_bounds(bounds: intervals.Bounds, coverage: float) -> common_pb2.Interval:
    lower = wire.listed(bounds.lower)
    upper = wire.listed(bounds.upper)
    return common_pb2.Interval(lower=lower, upper=upper, coverage=coverage, calibrated=bounds.calibrated)
