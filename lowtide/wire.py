"""Between domain objects and protobuf messages."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from lowtide.data.allowed_times import AllowedTimes
from lowtide.data.covariates import MAX_VARIABLES, Covariates, Run
from lowtide.data.local_time import time_zone
from lowtide.data.mix import FactorTable, check_source
from lowtide.data.series import Accounting, Basis, Floats, Mask, Series
from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError, LowtideError, error_for
from lowtide.modelling.interfaces import ModelSpec, UnavailableModel
from lowtide.modelling.past import Options
from lowtide.v1 import common_pb2 as pb
from lowtide.v1 import grids_pb2
from lowtide.v1.scheduling_pb2 import JobSpec

ACCOUNTINGS: "dict[Accounting | None, pb.Accounting.ValueType]" = {
    None: pb.ACCOUNTING_UNSPECIFIED,
    "consumption": pb.ACCOUNTING_CONSUMPTION,
    "generation": pb.ACCOUNTING_GENERATION,
}
FACTOR_TABLES: "dict[FactorTable | None, grids_pb2.FactorTable.ValueType]" = {
    None: grids_pb2.FACTOR_TABLE_UNSPECIFIED,
    "zone": grids_pb2.FACTOR_TABLE_ZONE,
    "worldwide": grids_pb2.FACTOR_TABLE_WORLDWIDE,
}
_BASES = {
    (scope, signal, number): Basis(
        "direct" if scope == pb.SCOPE_DIRECT else "lifecycle",
        "marginal" if signal == pb.SIGNAL_MARGINAL else "average",
        accounting,
    )
    for scope in pb.Scope.values()
    for signal in pb.Signal.values()
    for accounting, number in ACCOUNTINGS.items()
}
_LENGTH_DELIMITED = 2
_PACKED_AS = {FieldDescriptor.TYPE_FLOAT: np.dtype("<f4"), FieldDescriptor.TYPE_BOOL: np.dtype("?")}
LATEST_TIME = 7_258_118_400  # The year 2200; what lies beyond is usually milliseconds.
_CALENDAR = range(-62_135_596_800, 253_402_300_800)  # The years 1 to 9999.


def floats(field: Sequence[float]) -> Floats:
    """A repeated field as a float32 array."""
    return np.asarray(field, dtype=np.float32)


def listed(values: Floats) -> list[float]:
    """An array as a list for a repeated field, which protobuf takes about seven times faster."""
    plain: list[float] = values.tolist()
    return plain


def extend(message: Message, field: str, values: Floats | Mask) -> None:
    """Add an array to a repeated field of floats or flags, as its packed bytes. A list takes many times as long."""
    described = message.DESCRIPTOR.fields_by_name[field]
    if len(values):
        with np.errstate(over="ignore"):
            data = values.astype(_PACKED_AS[described.type]).tobytes()
        message.MergeFromString(_varint(described.number << 3 | _LENGTH_DELIMITED) + _varint(len(data)) + data)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)


def timestamp(instant: int) -> Timestamp:
    """The message for a time in seconds since the epoch."""
    return Timestamp(seconds=instant)


def duration(seconds: int) -> Duration:
    return Duration(seconds=seconds)


def instant(stamp: Timestamp) -> int:
    """Whole seconds since the epoch. Raises `InvalidInputError` outside the years 1970 to 2199."""
    if not 0 <= stamp.seconds < LATEST_TIME:
        when = format_time(stamp.seconds) if stamp.seconds in _CALENDAR else f"{stamp.seconds} s after 1970"
        raise InvalidInputError(f"the time {when} is outside the years 1970 to 2199")
    return stamp.seconds


def check_coverage(coverage: float) -> None:
    """Raise `InvalidInputError` unless it lies strictly between 0 and 1."""
    if not 0 < coverage < 1:
        raise InvalidInputError(f"the coverage must lie above 0 and below 1, not {coverage:g}")


def encode_error(error: LowtideError) -> pb.Error:
    """An error as its gRPC status number, text and reason, to travel inside a reply."""
    return pb.Error(code=error.code.value[0], message=str(error), reason=error.reason)


def decode_error(error: pb.Error) -> LowtideError:
    """The error of the class that the message's status stands for. It is returned, not raised."""
    return error_for(error.code, error.message, error.reason)


def encode_basis(basis: Basis) -> pb.Basis:
    return pb.Basis(
        scope=pb.SCOPE_DIRECT if basis.scope == "direct" else pb.SCOPE_LIFECYCLE,
        signal=pb.SIGNAL_MARGINAL if basis.signal == "marginal" else pb.SIGNAL_AVERAGE,
        accounting=ACCOUNTINGS[basis.accounting],
    )


def decode_basis(basis: pb.Basis) -> Basis:
    """What is unspecified is lifecycle and average. An unknown value raises `InvalidInputError`."""
    known = _BASES.get((basis.scope, basis.signal, basis.accounting))
    if not known:
        raise InvalidInputError("its basis is unknown")
    return known


def encode_columns(columns: Mapping[str, Floats]) -> list[pb.Column]:
    return [pb.Column(name=name, values=listed(values)) for name, values in columns.items()]


def decode_columns(columns: Sequence[pb.Column]) -> dict[str, Floats]:
    """Float32 arrays by name. A repeated name raises `InvalidInputError`."""
    decoded = {column.name: floats(column.values) for column in columns}
    if len(decoded) < len(columns):
        raise InvalidInputError("two columns have the same name")
    return decoded


def encode_series(series: Series, *, mix: bool = True) -> pb.Series:
    """A series' message, without its generation if `mix` is false. `estimated` is sent only if a flag is set."""
    message = pb.Series(
        grid=series.grid,
        start_time=timestamp(series.start),
        step=duration(series.step),
        basis=encode_basis(series.basis),
        step_is_stated=series.step_is_stated,
    )
    extend(message, "values", series.values)
    for source, amounts in series.mix.items() if mix else ():
        extend(message.mix.add(name=source), "values", amounts)
    if series.estimated is not None and series.estimated.any():
        extend(message, "estimated", series.estimated)
    return message


def decode_series(series: pb.Series) -> Series:
    """A message's series. Its times, basis and sources are checked here, and its values by `check_series`."""
    if (series.values or series.mix) and not series.HasField("start_time"):
        raise InvalidInputError("it has no start_time")
    mix = decode_columns(series.mix)
    for source in mix:
        check_source(source)
    start = instant(series.start_time)
    basis = decode_basis(series.basis)
    if start + len(series.values) * series.step.seconds > LATEST_TIME:
        raise InvalidInputError("it runs past the year 2199; is its step in seconds?")
    estimated = np.asarray(series.estimated, bool) if series.estimated else None
    values = floats(series.values)
    return Series(series.grid, start, series.step.seconds, values, basis, mix, estimated, series.step_is_stated)


def encode_runs(runs: Iterable[Run]) -> list[pb.CovariateRun]:
    return [
        pb.CovariateRun(
            issue_time=timestamp(run.issued),
            start_time=timestamp(run.start),
            step=duration(run.step),
            variables=encode_columns(run.variables),
        )
        for run in runs
    ]


def decode_runs(messages: Iterable[pb.CovariateRun]) -> Covariates:
    """The messages' runs, checked. Raises `InvalidInputError` for a bad run or too many variables."""
    runs = []
    for message in messages:
        if not (message.HasField("issue_time") and message.HasField("start_time")):
            raise InvalidInputError("a covariate run lacks its issue_time or start_time")
        variables = decode_columns(message.variables)
        runs.append(Run(instant(message.issue_time), instant(message.start_time), message.step.seconds, variables))
        runs[-1].check()
    covariates = Covariates(runs)
    check_variable_count(len(covariates.names))
    return covariates


def check_variable_count(count: int) -> None:
    """Raise `InvalidInputError` if a series has more covariates than any may have."""
    if count > MAX_VARIABLES:
        raise InvalidInputError(f"it has {count} covariates; the limit is {MAX_VARIABLES}")


def decode_options(options: pb.ModelOptions) -> Options:
    """A call's model options. An unset lookback is None, and one below a second raises `InvalidInputError`."""
    if options.HasField("lookback") and options.lookback.seconds <= 0:
        raise InvalidInputError("the lookback must be positive")
    lookback = options.lookback.seconds or None
    return Options(lookback, options.seed, dict(options.emission_factors), dict(options.source_models))


def encode_model(model_id: str, service: str, spec: ModelSpec, absent: UnavailableModel | None) -> pb.Model:
    """A model's entry in a listing. `absent` says why it is not ready, and is None if it is."""
    return pb.Model(
        id=model_id,
        version=spec.version,
        service=service,
        ready=absent is None,
        reason=absent.reason if absent else "",
        min_history=duration(spec.min_history),
        context=duration(spec.context),
        max_horizon=duration(spec.max_horizon),
        fit_window=duration(spec.fit_window) if spec.fit_window else None,
        auto_history=duration(spec.auto_history) if spec.auto_history else None,
        auto_coarse_only=spec.auto_coarse_only,
        auto_expected_error=spec.auto_expected_error,
        auto_hindcast_stride=spec.auto_hindcast_stride,
        uses_mix=spec.uses_mix,
        needs_mix=spec.needs_mix,
        uses_covariates=spec.uses_covariates,
        needs_hourly=spec.needs_hourly,
        reads_gaps=spec.reads_gaps,
        base_model=spec.base_model,
        tuned_grids=spec.tuned_grids,
        tuned_until_time=timestamp(spec.tuned_until) if spec.tuned_until else None,
    )


def decode_allowed_times(spec: JobSpec) -> AllowedTimes:
    """When a job may run, whatever its earliest start and deadline."""
    hours = [(hours.start.seconds, hours.end.seconds) for hours in spec.allowed_hours]
    return AllowedTimes(time_zone(spec.time_zone), hours, frozenset(spec.allowed_weekdays))
