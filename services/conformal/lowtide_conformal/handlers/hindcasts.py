"""FindReplays and Blend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide import wire
from lowtide.data.series import Floats, Series
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.blending import Blended, Case, MemberEvidence, blend_each
from lowtide_conformal.handlers.messages import decode_forecast, decode_intensities, decode_observed, encode_bounds
from lowtide_conformal.store import hindcasts as stored_replays
from lowtide_conformal.store.hindcasts import NewReplay, ReplayQuery
from lowtide_conformal.store.tables import records


@dataclass(frozen=True)
class _Member:
    replays: dict[int, Floats]  # The new ones, and the held ones once they are read.
    new: Sequence[NewReplay]
    held: ReplayQuery
    expected_error: float


@dataclass(frozen=True)
class _BlendJob:
    task: pb.BlendTask
    result: pb.BlendResult
    observed: Series
    members: dict[str, _Member]


def find_replays(database: Database, request: pb.FindReplaysRequest) -> pb.FindReplaysResponse:
    """Blocks on the database."""
    response = pb.FindReplaysResponse()
    asked: list[tuple[ReplayQuery, pb.FindReplaysResult]] = []
    for task in request.tasks:
        result = response.results.add()
        try:
            asked += [(_decode_query(task.record, wanted), result) for wanted in task.wanted]
        except LowtideError as error:
            result.error.CopyFrom(wire.encode_error(error))
    queries = [query for query, _ in asked]
    found = database.run(lambda connection: stored_replays.find(connection, queries, with_values=False), writing=False)
    for (query, result), held in zip(asked, found, strict=True):
        result.held.extend(start in held for start in query.fingerprints)
    return response


def blend_all(database: Database, request: pb.BlendRequest) -> pb.BlendResponse:
    """Blocks on the database, which it opens only for tasks that have a record."""
    response = pb.BlendResponse()
    jobs = []
    for task in request.tasks:
        result = response.results.add()
        try:
            jobs.append(_decode_job(task, result))
        except LowtideError as error:
            result.error.CopyFrom(wire.encode_error(error))
    _note_use(database, {job.task.record for job in jobs if job.task.record and job.task.keep})
    _read_held(database, [member for job in jobs if job.task.record for member in job.members.values()])

    to_keep: list[NewReplay] = []
    asked: list[tuple[Case, pb.BlendTarget, pb.BlendResult]] = []
    for job in jobs:
        try:
            asked += [(_decode_case(job, target), target, job.result) for target in job.task.targets]
        except LowtideError as error:
            job.result.error.CopyFrom(wire.encode_error(error))
            continue
        if job.task.record and job.task.keep:
            to_keep += [replay for member in job.members.values() for replay in member.new]
    for (case, target, result), blended in zip(asked, blend_each([case for case, _, _ in asked]), strict=True):
        _encode_blend(blended, target, case.coverage, result.forecasts.add())
    if to_keep:
        database.run(lambda connection: stored_replays.save(connection, to_keep), writing=True)
    return response


def _note_use(database: Database, keys: set[str]) -> None:
    # Reading first, so that a call with nothing to write never waits for a writer.
    if keys and database.run(lambda connection: records.unnoted(connection, keys), writing=False):
        database.run(lambda connection: records.note_use(connection, keys), writing=True)


def _read_held(database: Database, members: Sequence[_Member]) -> None:
    if queries := [member.held for member in members]:
        found = database.run(lambda connection: stored_replays.find(connection, queries, with_values=True), False)
        for member, held in zip(members, found, strict=True):
            member.replays.update(held)


def _decode_case(job: _BlendJob, target: pb.BlendTarget) -> Case:
    start = wire.instant(target.start_time)
    forecasts = {column.name: decode_intensities(column.values) for column in target.forecasts}
    lengths = {len(values) for values in forecasts.values()}
    if (start - job.observed.start) % job.observed.step or len(lengths) != 1 or 0 in lengths:
        raise InvalidInputError("a target needs a start on the series' time axis, and forecasts of one length")
    if not forecasts.keys() <= job.members.keys():
        raise InvalidInputError("a target has a forecast of a model that is no member")
    members = [job.members[model] for model in forecasts]
    if any(not member.held.fingerprints.keys() <= member.replays.keys() for member in members):
        raise NotFoundError("a replay is neither new nor held")

    task = job.task
    evidence = [MemberEvidence(member.replays, member.expected_error) for member in members]
    return Case(np.array(list(forecasts.values())), evidence, job.observed, start, task.coverage, task.method)


def _encode_blend(blended: Blended, target: pb.BlendTarget, coverage: float, into: pb.BlendedForecast) -> None:
    wire.extend(into, "values", blended.values)
    for name, weights in zip(dict.fromkeys(column.name for column in target.forecasts), blended.weights, strict=True):
        wire.extend(into.weights.add(name=name), "values", weights)
    if blended.bounds:
        into.interval.CopyFrom(encode_bounds(blended.bounds, coverage))


def _decode_job(task: pb.BlendTask, result: pb.BlendResult) -> _BlendJob:
    observed = decode_observed(task.observed)
    if task.method != common_pb2.INTERVAL_METHOD_NONE:
        wire.check_coverage(task.coverage)
    members = {}
    for member in task.members:
        query = _decode_query(task.record, member.replays)
        if not 0 <= member.expected_error <= 10:
            raise InvalidInputError("an expected error lies between 0 and 10")
        sent = dict(decode_forecast(replay, observed) for replay in member.new_replays)
        if not sent.keys() <= query.fingerprints.keys():
            raise InvalidInputError("a new replay is not among its member's replays")
        new = [
            NewReplay(task.record, query.model, start, query.fingerprints[start], observed.step, values)
            for start, values in sent.items()
        ]
        rest = {start: fingerprint for start, fingerprint in query.fingerprints.items() if start not in sent}
        members[query.model] = _Member(sent, new, replace(query, fingerprints=rest), member.expected_error)
    return _BlendJob(task, result, observed, members)


def _decode_query(record: str, message: pb.ReplaySet) -> ReplayQuery:
    fingerprints = dict(zip(message.start_unix_seconds, message.fingerprints, strict=False))
    if not len(fingerprints) == len(message.start_unix_seconds) == len(message.fingerprints):
        raise InvalidInputError("each replay needs a start of its own and one fingerprint")
    if not (record + message.model).isprintable():
        raise InvalidInputError("the keys of records and models must be printable")
    return ReplayQuery(record, message.model, fingerprints, message.step_count)
