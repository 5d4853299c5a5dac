"""FindReplays, Blend and CalibrateFills: each converts, calls and converts back.

The contract calls a hindcast a *replay*, and a series' cache key a *record*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide import wire
from lowtide.data.series import MAX_INTENSITY, Floats, Series, check_series
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.blending import BlendInput, BlendOutput, EnsembleMember, blend_batch
from lowtide_conformal.imputation_intervals import imputation_bounds
from lowtide_conformal.intervals import DECILES, Bounds
from lowtide_conformal.store import hindcasts as hindcast_store
from lowtide_conformal.store.hindcasts import HindcastQuery, NewHindcast
from lowtide_conformal.store.tables import cache


@dataclass(frozen=True)
class _Member:
    hindcasts: dict[int, Floats]  # The new ones, and the stored ones once they are read.
    new: Sequence[NewHindcast]
    stored: HindcastQuery
    expected_error: float


@dataclass(frozen=True)
class _BlendJob:
    task: pb.BlendTask
    result: pb.BlendResult
    observed: Series
    members: dict[str, _Member]


def find_hindcasts(database: Database, request: pb.FindReplaysRequest) -> pb.FindReplaysResponse:
    """Blocks on the database."""
    response = pb.FindReplaysResponse()
    accepted: list[tuple[HindcastQuery, pb.FindReplaysResult]] = []
    for task in request.tasks:
        result = response.results.add()
        try:
            accepted += [(_decode_query(task.record, wanted), result) for wanted in task.wanted]
        except LowtideError as error:
            result.error.CopyFrom(wire.encode_error(error))
    queries = [query for query, _ in accepted]
    found = database.run(lambda connection: hindcast_store.find(connection, queries, with_values=False), writing=False)
    for (query, result), stored in zip(accepted, found, strict=True):
        result.held.extend(start in stored for start in query.fingerprints)
    return response


def blend_all(database: Database, request: pb.BlendRequest) -> pb.BlendResponse:
    """Blocks on the database, which it opens only for tasks that have a cache key."""
    response = pb.BlendResponse()
    jobs = []
    for task in request.tasks:
        result = response.results.add()
        try:
            jobs.append(_decode_job(task, result))
        except LowtideError as error:
            result.error.CopyFrom(wire.encode_error(error))
    _note_use(database, {job.task.record for job in jobs if job.task.record and job.task.keep})
    _read_stored(database, [member for job in jobs if job.task.record for member in job.members.values()])

    to_keep: list[NewHindcast] = []
    accepted: list[tuple[BlendInput, pb.BlendTarget, pb.BlendResult]] = []
    for job in jobs:
        try:
            accepted += [(_decode_case(job, target), target, job.result) for target in job.task.targets]
        except LowtideError as error:
            job.result.error.CopyFrom(wire.encode_error(error))
            continue
        if job.task.record and job.task.keep:
            to_keep += [hindcast for member in job.members.values() for hindcast in member.new]
    for (case, target, result), blended in zip(accepted, blend_batch([case for case, _, _ in accepted]), strict=True):
        _encode_blend(blended, target, case.coverage, result.forecasts.add())
    if to_keep:
        database.run(lambda connection: hindcast_store.save(connection, to_keep), writing=True)
    return response


def _note_use(database: Database, keys: set[str]) -> None:
    # Reading first, so that a call with nothing to write never waits for a writer.
    if keys and database.run(lambda connection: cache.unnoted(connection, keys), writing=False):
        database.run(lambda connection: cache.note_use(connection, keys), writing=True)


def _read_stored(database: Database, members: Sequence[_Member]) -> None:
    if queries := [member.stored for member in members]:
        found = database.run(lambda connection: hindcast_store.find(connection, queries, with_values=True), False)
        for member, stored in zip(members, found, strict=True):
            member.hindcasts.update(stored)


def _decode_case(job: _BlendJob, target: pb.BlendTarget) -> BlendInput:
    start = wire.instant(target.start_time)
    forecasts = {column.name: decode_intensities(column.values) for column in target.forecasts}
    lengths = {len(values) for values in forecasts.values()}
    if (start - job.observed.start) % job.observed.step or len(lengths) != 1 or 0 in lengths:
        raise InvalidInputError("a target needs a start on the series' time axis, and forecasts of one length")
    if not forecasts.keys() <= job.members.keys():
        raise InvalidInputError("a target has a forecast of a model that is no member")
    members = [job.members[model] for model in forecasts]
    if any(not member.stored.fingerprints.keys() <= member.hindcasts.keys() for member in members):
        raise NotFoundError("a replay is neither new nor held")

    task = job.task
    ensemble = [EnsembleMember(member.hindcasts, member.expected_error) for member in members]
    values = np.array(list(forecasts.values()))
    levels = DECILES if task.include_quantiles else ()
    errors = decode_intensities(target.expected_errors) if target.expected_errors else None
    if errors is not None and len(errors) not in lengths:
        raise InvalidInputError("a target's expected errors must be as long as its forecasts")
    return BlendInput(values, ensemble, job.observed, start, task.coverage, task.method, levels, errors)


def _encode_blend(blended: BlendOutput, target: pb.BlendTarget, coverage: float, into: pb.BlendedForecast) -> None:
    wire.extend(into, "values", blended.values)
    for name, weights in zip(dict.fromkeys(column.name for column in target.forecasts), blended.weights, strict=True):
        wire.extend(into.weights.add(name=name), "values", weights)
    if blended.bounds:
        into.interval.CopyFrom(encode_bounds(blended.bounds, coverage))
        for level, values in blended.bounds.quantiles.items():
            wire.extend(into.quantiles.add(level=level), "values", values)
    if blended.mean is not None:
        wire.extend(into, "mean", blended.mean)


def _decode_job(task: pb.BlendTask, result: pb.BlendResult) -> _BlendJob:
    observed = decode_observed(task.observed)
    if task.method != common_pb2.INTERVAL_METHOD_NONE:
        wire.check_coverage(task.coverage)
    members = {}
    for member in task.members:
        query = _decode_query(task.record, member.replays)
        if not 0 <= member.expected_error <= 10:
            raise InvalidInputError("an expected error lies between 0 and 10")
        sent = dict(decode_forecast(hindcast, observed) for hindcast in member.new_replays)
        if not sent.keys() <= query.fingerprints.keys():
            raise InvalidInputError("a new replay is not among its member's replays")
        new = [
            NewHindcast(task.record, query.model, start, query.fingerprints[start], observed.step, values)
            for start, values in sent.items()
        ]
        rest = {start: fingerprint for start, fingerprint in query.fingerprints.items() if start not in sent}
        members[query.model] = _Member(sent, new, replace(query, fingerprints=rest), member.expected_error)
    return _BlendJob(task, result, observed, members)


def _decode_query(cache_key: str, message: pb.ReplaySet) -> HindcastQuery:
    fingerprints = dict(zip(message.start_unix_seconds, message.fingerprints, strict=False))
    if not len(fingerprints) == len(message.start_unix_seconds) == len(message.fingerprints):
        raise InvalidInputError("each replay needs a start of its own and one fingerprint")
    if not (cache_key + message.model).isprintable():
        raise InvalidInputError("the keys of records and models must be printable")
    return HindcastQuery(cache_key, message.model, fingerprints, message.step_count)


def calibrate_fills(request: pb.CalibrateFillsRequest) -> pb.CalibrateFillsResponse:
    """Each task gets its interval, or its own error."""
    return pb.CalibrateFillsResponse(results=map(_calibrate_one, request.tasks))


def _calibrate_one(task: pb.CalibrateFillsTask) -> pb.CalibrateFillsResult:
    try:
        observed = decode_observed(task.observed)
        wire.check_coverage(task.coverage)
        known = np.flatnonzero(~np.isnan(observed.values))
        trials = [(np.asarray(trial.hidden_indices, int), decode_intensities(trial.fills)) for trial in task.trials]
        is_valid = all(len(hidden) == len(fills) and np.isin(hidden, known).all() for hidden, fills in trials)
        if not is_valid or len(task.fills) != len(observed.values) - len(known):
            raise InvalidInputError("each gap needs one fill, and each trial one fill per observed value that it hid")
        bounds = imputation_bounds(observed.values, decode_intensities(task.fills), trials, task.coverage)
    except LowtideError as error:
        return pb.CalibrateFillsResult(error=wire.encode_error(error))
    return pb.CalibrateFillsResult(interval=encode_bounds(bounds, task.coverage))


def decode_observed(message: common_pb2.Series) -> Series:
    """The true values of a task, checked."""
    observed = wire.decode_series(message)
    check_series(observed)
    return observed


def decode_intensities(field: Sequence[float]) -> Floats:
    """Forecast or imputed values, checked."""
    values = wire.floats(field)
    if len(values) and not 0 <= values.min() <= values.max() <= 10 * MAX_INTENSITY:
        raise InvalidInputError("a forecast or fill is negative or not finite")
    return values


def decode_forecast(forecast: pb.PointForecast, observed: Series) -> tuple[int, Floats]:
    """The start and the values of a forecast, which must lie on the time axis of `observed`."""
    start = wire.instant(forecast.start_time)
    if (start - observed.start) % observed.step or not forecast.values:
        raise InvalidInputError("a forecast is empty or off the series' time axis")
    return start, decode_intensities(forecast.values)


def encode_bounds(bounds: Bounds, coverage: float) -> common_pb2.Interval:
    """`coverage` is the share that the bounds were made for."""
    return common_pb2.Interval(
        lower=wire.listed(bounds.lower),
        upper=wire.listed(bounds.upper),
        coverage=coverage,
        calibrated=bool(bounds.calibrated),
    )
