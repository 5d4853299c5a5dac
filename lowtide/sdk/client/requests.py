"""From the client's arguments to messages."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from numbers import Number
from typing import Literal, TypeAlias, TypedDict, TypeVar

import numpy as np
import pandas as pd
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from lowtide import wire
from lowtide.data.frames import basis_in, to_seconds
from lowtide.data.series import Basis, Series
from lowtide.data.times import DAY, HOUR, parse_duration
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.sdk.client.covariates import CovariateTables, runs_by_grid
from lowtide.sdk.client.tables import TABLES_TAKEN, Table, is_table, kind_of, series_in
from lowtide.v1 import common_pb2, grids_pb2, pipeline_pb2

Data: TypeAlias = "Table | str | Sequence[str | Series]"
Time: TypeAlias = date | str  # A datetime is a date too.
Span: TypeAlias = timedelta | str | float  # A number is hours.
ModeName: TypeAlias = Literal["zero-shot", "fine-tuned"]
AnyMessage = TypeVar("AnyMessage", bound=Message)

MODES = {"zero-shot": pipeline_pb2.MODE_ZERO_SHOT, "fine-tuned": pipeline_pb2.MODE_FINE_TUNED}
INTERVALS = {
    "adaptive": common_pb2.INTERVAL_METHOD_ADAPTIVE,
    "carbonx": common_pb2.INTERVAL_METHOD_CARBONX,
    "none": common_pb2.INTERVAL_METHOD_NONE,
}
_DEFAULT_HORIZON = 96 * HOUR
_REQUEST_BYTES = 32 << 20
_REQUEST_SERIES = 5_000
_MAX_DURATION_SECONDS = 1e11
_TIMEDELTA_CAP_SECONDS = 1e12  # Out of range still, but not so far that a timedelta overflows.


class ForecastOptions(TypedDict, total=False):
    """The fields of `lowtide.v1.ForecastOptions` and `ModelOptions`, which document them."""

    model: str | None
    mode: ModeName | None
    horizon: Span
    coverage: float
    intervals: Literal["adaptive", "carbonx", "none"]
    imputer: str | None
    lookback: Span | None
    seed: int
    emission_factors: Mapping[str, float]
    source_models: Mapping[str, str]
    quantiles: bool
    screening: bool  # False sets `skip_screening`.


def timestamp(time: Time | None) -> Timestamp | None:
    """A date, datetime or ISO 8601 text as a message, or None for None. A time without a zone is UTC."""
    return None if time is None else wire.timestamp(int(to_seconds([time])[0]))


def time_range(date: Time | None, start: Time | None, end: Time | None) -> tuple[Timestamp | None, Timestamp | None]:
    """The two midnights around a UTC date, or else `start` and `end`. A date and a time together are refused."""
    if date is None:
        return timestamp(start), timestamp(end)
    if start is not None or end is not None:
        raise InvalidInputError("give a date or a time, not both")
    midnight = int(to_seconds([date])[0]) // DAY * DAY
    return wire.timestamp(midnight), wire.timestamp(midnight + DAY)


def stored_forecast(
    grid: str, date: Time | None, issue_time: Time | None, model: str | None
) -> grids_pb2.GetForecastRequest:
    """The request for a grid's last forecast issued on `date` or by `issue_time`; with neither, its current one."""
    first, last = time_range(date, None, issue_time)
    if first is not None and last is not None:
        last.seconds -= 1  # The bound is inclusive, and the next midnight belongs to the next date.
    return grids_pb2.GetForecastRequest(grid=grid, earliest_issue_time=first, issue_time=last, model=model or "")


def duration(span: Span | None) -> Duration | None:
    """A timedelta, a text such as `90min`, or a number of hours as a message in whole seconds. None stays None."""
    if span is None:
        return None
    if isinstance(span, str):
        span = timedelta(seconds=min(parse_duration(span), _TIMEDELTA_CAP_SECONDS))
    if isinstance(span, np.timedelta64 | pd.offsets.Tick):
        span = pd.Timedelta(span)
    if not isinstance(span, timedelta | Number):
        raise InvalidInputError(f"a duration is a timedelta, a text such as '90min' or hours, not {kind_of(span)}")
    seconds = span.total_seconds() if isinstance(span, timedelta) else span * HOUR
    if not abs(seconds) < _MAX_DURATION_SECONDS:
        raise InvalidInputError("a duration is out of range")
    return wire.duration(round(seconds))


Choice = TypeVar("Choice")


def one_of(choices: Mapping[str, Choice], name: str | None) -> Choice | None:
    """What `name` stands for among the choices, or None for None. An unknown name raises `InvalidInputError`."""
    if name is None:
        return None
    if name not in choices:
        raise InvalidInputError(f"{name!r} is not one of {', '.join(choices)}")
    return choices[name]


def check_keywords(given: Mapping[str, object], accepted: type) -> None:
    """Raise `TypeError`, as Python would, for a keyword that is not a key of the TypedDict `accepted`."""
    if unknown := given.keys() - accepted.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")


def forecast_options(options: ForecastOptions) -> pipeline_pb2.ForecastOptions:
    """The message for a call's keyword options. Those that are left out take the gateway's defaults."""
    check_keywords(options, ForecastOptions)
    return pipeline_pb2.ForecastOptions(
        model=options.get("model") or "",
        mode=one_of(MODES, options.get("mode")) or pipeline_pb2.MODE_UNSPECIFIED,
        horizon=duration(options.get("horizon")),
        coverage=options.get("coverage"),
        interval_method=one_of(INTERVALS, options.get("intervals")) or common_pb2.INTERVAL_METHOD_UNSPECIFIED,
        imputer=options.get("imputer") or "",
        include_quantiles=options.get("quantiles", False),
        skip_screening=not options.get("screening", True),
        model_options=common_pb2.ModelOptions(
            lookback=duration(options.get("lookback")),
            seed=options.get("seed", 0),
            emission_factors=options.get("emission_factors"),
            source_models=options.get("source_models"),
        ),
    )


def horizon_of(options: ForecastOptions) -> int:
    """The horizon that these options ask for, in seconds."""
    horizon = duration(options.get("horizon"))
    return _DEFAULT_HORIZON if horizon is None else horizon.seconds


def as_basis(basis: Basis | str | None) -> Basis | None:
    """A `Basis`, also from its text such as "direct" or "direct marginal"."""
    return basis_in([basis]) if isinstance(basis, str) else basis


def as_series(data: object, basis: Basis | None) -> Sequence[Series | str]:
    """The caller's data as series, or as the ids of stored grids. `basis` applies only to a table."""
    if is_table(data):
        return series_in(data, as_basis(basis))
    several = isinstance(data, Iterable) and not isinstance(data, str | Mapping)
    given: list[object] = list(data) if several else [data]  # type: ignore[call-overload]
    if not given or (isinstance(data, str) and not data):
        raise InvalidInputError("no series was given")
    found = [one for one in given if isinstance(one, Series | str)]
    if len(found) < len(given):
        raise InvalidInputError(
            f"the data cannot be of type {kind_of(data)}; Lowtide takes the names of grids; {TABLES_TAKEN}. "
            "`lowtide.read` makes a table of a file"
        )
    return found


def series_message(series: Series | str) -> common_pb2.Series:
    """A series' message. One that holds only an id stands for the stored grid of that id."""
    return common_pb2.Series(grid=series) if isinstance(series, str) else wire.encode_series(series)


def forecast_inputs(
    series: Sequence[Series | str], covariates: CovariateTables, horizon: int = MAX_HORIZON
) -> Iterator[pipeline_pb2.ForecastInput]:
    """A message for each series, with its covariates. Covariates that fit none of the series are refused.

    Those without issue times are taken as known `horizon` seconds ahead; the answer then needs `covariate_notes`.
    """
    runs = runs_by_grid(covariates, horizon=horizon)
    messages = [series_message(one) for one in series]
    if runs and messages and None not in runs and not any(message.grid in runs for message in messages):
        raise InvalidInputError(f"the covariates are for other grids than the data: {', '.join(map(str, runs))}")
    for message in messages:
        own = runs.get(None, []) + runs.get(message.grid, [])
        yield pipeline_pb2.ForecastInput(series=message, covariates=wire.encode_runs(own))


def in_batches(messages: Iterable[AnyMessage]) -> Iterator[list[AnyMessage]]:
    """The messages in order, in batches that stay well inside a gateway's default limits on bytes and series."""
    batch: list[AnyMessage] = []
    size = 0
    for message in messages:
        if batch and (size + message.ByteSize() > _REQUEST_BYTES or len(batch) == _REQUEST_SERIES):
            yield batch
            batch = []
            size = 0
        batch.append(message)
        size += message.ByteSize()
    if batch:
        yield batch
