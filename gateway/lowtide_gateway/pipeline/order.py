"""What the pipeline is asked for, checked and in its own terms."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lowtide import wire
from lowtide.data.covariates import Covariates
from lowtide.data.mix import emission_factors, usable
from lowtide.data.series import Series
from lowtide.data.times import HOUR, format_duration, format_time
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.modelling.past import scaled, visible
from lowtide.serving.usage import Usage
from lowtide.v1 import common_pb2, pipeline_pb2

DEFAULT_HORIZON = 96 * HOUR
DEFAULT_COVERAGE = 0.95


@dataclass
class Ledger:
    """How far the work on an order has come, and what it cost."""

    planned: int = 0
    done: int = 0
    usage: Usage = field(default_factory=Usage)


@dataclass(frozen=True)
class Order:
    """Forecasts of one series from one or more issue times."""

    series: Series
    covariates: Covariates
    issue_times: Sequence[int]
    options: pipeline_pb2.ForecastOptions  # With its defaults filled in.
    record: str = ""  # The key that residuals and fitted models are kept under. Empty: keep nothing.
    ledger: Ledger = field(default_factory=Ledger)
    _encoded_runs: dict[int, common_pb2.CovariateRun] = field(default_factory=dict)

    @property
    def wants_interval(self) -> bool:
        return self.options.interval_method != common_pb2.INTERVAL_METHOD_NONE

    def span(self, need: int) -> int:
        return scaled(need, self.series.step)

    def context(self, model: common_pb2.Model) -> int:
        return max(self.series.step, self.options.model_options.lookback.seconds or self.span(model.context.seconds))

    def key_of(self, model: common_pb2.Model) -> str:
        """Errors and fits carry over only while the model, its settings and its kinds of input stay the same."""
        inputs = (self.covariates.names if model.uses_covariates else [], sorted(self.series.mix) * model.uses_mix)
        settings = self.options.model_options.SerializeToString(deterministic=True)
        return f"{model.id}@{model.version}#{hashlib.sha256(repr(inputs).encode() + settings).hexdigest()[:8]}"

    def excerpt(
        self, model: common_pb2.Model, first: int, last: int, issued: int, context: int
    ) -> tuple[common_pb2.Series, list[common_pb2.CovariateRun]]:
        """Just the data that a model needs for origins from `first` to `last`."""
        since = visible(self.series, first, context).start
        runs = self.covariates.known_at(issued, since).runs if model.uses_covariates else []
        for run in runs:
            if id(run) not in self._encoded_runs:
                [self._encoded_runs[id(run)]] = wire.encode_runs([run])
        series = wire.encode_series(self.series.between(since, last), mix=model.uses_mix)
        return series, [self._encoded_runs[id(run)] for run in runs]


def record_key(source: str, series: Series) -> str:
    """Series that callers send are kept apart from stored grids of the same id, and bases from each other."""
    return f"{source}/{series.basis.scope}/{series.basis.signal}/{series.step}/{series.grid}"


def complete(options: pipeline_pb2.ForecastOptions) -> pipeline_pb2.ForecastOptions:
    """A checked copy with the defaults filled in, but for the model."""
    completed = pipeline_pb2.ForecastOptions(horizon=wire.duration(DEFAULT_HORIZON), coverage=DEFAULT_COVERAGE)
    completed.MergeFrom(options)
    if options.HasField("horizon"):
        completed.horizon.CopyFrom(options.horizon)
    wire.check_coverage(completed.coverage)
    emission_factors("direct", wire.decode_options(options.model_options).factors)
    if (
        options.interval_method not in common_pb2.IntervalMethod.values()
        or options.mode not in pipeline_pb2.Mode.values()
    ):
        raise InvalidInputError("the interval method or the mode is unknown")
    return completed


def longest_horizon(step: int, model: common_pb2.Model | None) -> int:
    return (model.max_horizon.seconds if model else MAX_HORIZON) // HOUR * max(step, HOUR)


def check_horizon(horizon: int, step: int, model: common_pb2.Model | None = None) -> None:
    longest = longest_horizon(step, model)
    if not HOUR <= horizon <= longest:
        raise InvalidInputError(
            f"the horizon of {format_duration(horizon)} is out of range: "
            f"{model.id if model else 'Lowtide'} forecasts 1 h to {format_duration(longest)} ahead"
        )


def usable_series(message: common_pb2.Series, factors: Mapping[str, float]) -> Series:
    """Decoded and checked, with the intensity computed from the mix if it was not given."""
    return usable(wire.decode_series(message), factors)


def no_history(issued: int) -> InvalidInputError:
    return InvalidInputError(f"it has no observation before {format_time(issued)}")
