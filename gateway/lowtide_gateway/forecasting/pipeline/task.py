"""What the pipeline is asked for, checked and in its own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lowtide import wire
from lowtide.data.mix import emission_factors
from lowtide.data.screening.covariates import BadRun
from lowtide.data.screening.findings import Finding
from lowtide.data.series import Series
from lowtide.data.times import HOUR, format_duration, period_of
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.modelling.past import scaled, visible_steps
from lowtide.serving.usage import Usage
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide_gateway.forecasting.catalog import AUTO
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs

DEFAULT_HORIZON = 96 * HOUR
DEFAULT_COVERAGE = 0.95


@dataclass
class Progress:
    """How far the work on a task has come, and what it cost."""

    planned: int = 0  # Forecasts of the present round.
    done: int = 0
    usage: Usage = field(default_factory=Usage)
    _share_before: float = 0.0
    _share_of_round: float = 1.0

    @property
    def share_done(self) -> float:
        """From 0 to 1."""
        return self._share_before + self._share_of_round * self.done / max(1, self.planned)

    def begin_round(self, share_before: float, share_of_round: float) -> None:
        """Count afresh, for a round that is this share of the task."""
        self.planned = self.done = 0
        self._share_before = share_before
        self._share_of_round = share_of_round


@dataclass(frozen=True)
class CacheEntry:
    """Where to look for a series' fits and hindcasts. Whether one still holds is for its fingerprint to say."""

    key: str
    writable: bool


@dataclass(frozen=True)
class ForecastTask:
    """Forecasts of one series from one or more issue times."""

    series: Series
    runs: Runs
    issue_times: Sequence[int]
    options: pipeline_pb2.ForecastOptions  # With its defaults filled in.
    cache: CacheEntry | None = None  # None: reuse nothing and keep nothing.
    progress: Progress = field(default_factory=Progress)
    findings: Sequence[Finding] = ()  # What screening has taken out of the series.
    surprises: Sequence[Finding] = ()  # What it has left in, and tells of.
    bad_runs: Sequence[BadRun] = ()  # What it has taken out of the runs.
    # Where the caller named no issue time, faults in the sources after the last intensity are worth a note too.
    noted_until: int = 0
    is_backtest: bool = False  # Its forecasts need quantiles to be scored by, and no explanation.

    @property
    def wants_interval(self) -> bool:
        return self.options.interval_method != common_pb2.INTERVAL_METHOD_NONE

    @property
    def needs_interval(self) -> bool:
        """Whether no answer is better than one without an interval. `auto` gives what it has."""
        return self.wants_interval and self.options.model != AUTO

    @property
    def period(self) -> int:
        """How many steps make a day, or the seasonal cycle of a coarser series."""
        return period_of(self.series.step)

    def span(self, seconds: int) -> int:
        """Scales a length of history to this series: with steps of a day or more, each day becomes a cycle."""
        return scaled(seconds, self.series.step)

    def context(self, model: common_pb2.Model) -> int:
        """The seconds of history that one forecast of the model reads."""
        lookback = self.options.model_options.lookback.seconds
        return max(self.series.step, lookback or self.span(model.context.seconds))

    def excerpt(
        self, model: common_pb2.Model, first: int, last: int, issued: int, context: int
    ) -> tuple[common_pb2.Series, list[common_pb2.CovariateRun]]:
        """Just the data that a model needs for origins that start from `first` to `last` and are issued by `issued`."""
        since = self.series.start + visible_steps(self.series, first, context).start * self.series.step
        runs = self.runs.known_at(issued, since) if model.uses_covariates else []
        return wire.encode_series(self.series.between(since, last), mix=model.uses_mix), runs


def with_defaults(options: pipeline_pb2.ForecastOptions) -> pipeline_pb2.ForecastOptions:
    """A checked copy with the default horizon and coverage filled in. The model is chosen per grid, later."""
    completed = pipeline_pb2.ForecastOptions(horizon=wire.duration(DEFAULT_HORIZON), coverage=DEFAULT_COVERAGE)
    completed.MergeFrom(options)
    if options.HasField("horizon"):
        completed.horizon.CopyFrom(options.horizon)
    wire.check_coverage(completed.coverage)
    emission_factors("direct", wire.decode_options(options.model_options).factors)
    known_method = options.interval_method in common_pb2.IntervalMethod.values()
    if not known_method or options.mode not in pipeline_pb2.Mode.values():
        raise InvalidInputError("the interval method or the mode is unknown")
    return completed


def longest_horizon(step: int, model: common_pb2.Model | None) -> int:
    """In seconds, for this model or for any. A series that is coarser than hourly gets as many steps as hours."""
    hours = (model.max_horizon.seconds if model else MAX_HORIZON) // HOUR
    return hours * max(step, HOUR)


def check_horizon(horizon: int, step: int, model: common_pb2.Model | None = None) -> None:
    """Refuse a horizon, in seconds, that this model or every model cannot reach."""
    longest = longest_horizon(step, model)
    if not HOUR <= horizon <= longest:
        raise InvalidInputError(
            f"the horizon of {format_duration(horizon)} is out of range: "
            f"{model.id if model else 'Lowtide'} forecasts 1 h to {format_duration(longest)} ahead"
        )
