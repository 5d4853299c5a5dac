"""What a model is: a small class over arrays, with a spec that says what it needs."""

import importlib.util
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from numpy.typing import NDArray

from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.past import Past

MAX_HORIZON = 504 * HOUR

Parameters: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class ModelSpec:
    """The fields of `lowtide.v1.Model`, which documents them. Durations are in seconds."""

    version: str = "1"
    min_history: int = DAY
    context: int = 28 * DAY
    max_horizon: int = MAX_HORIZON
    fit_window: int = 0
    auto_history: int = 0
    auto_coarse_only: bool = False
    auto_expected_error: float = 0.0
    auto_hindcast_stride: int = 0
    uses_mix: bool = False
    needs_mix: bool = False
    uses_covariates: bool = False
    needs_hourly: bool = False
    reads_gaps: bool = False
    base_model: str = ""
    tuned_grids: tuple[str, ...] = ()
    tuned_until: int = 0
    max_context: int = 0  # How far a lookback may go beyond `context`.
    # False: a finer series is averaged to hours for the model, and its forecast spread out again.
    takes_fine_steps: bool = False
    is_baseline: bool = False  # Others are measured against it, so its forecast is never improved on.


@dataclass(frozen=True)
class Prediction:
    values: Floats
    quantiles: Mapping[float, Floats] = field(default_factory=dict)
    mix: Mapping[str, Floats] = field(default_factory=dict)
    notes: Sequence[str] = ()
    # By covariate: the mean absolute amount by which it moved the forecast. Wanted only if `Past.explain` is set.
    covariate_effects: Mapping[str, float] = field(default_factory=dict)
    expected_errors: Floats | None = None  # Mean absolute, by step. The intervals of a cold start go by them.


@dataclass(frozen=True)
class UnavailableModel:
    """Stands in a registry for a model that cannot answer."""

    reason: str
    spec: ModelSpec = field(default_factory=ModelSpec)


@dataclass(frozen=True, slots=True)
class Request:
    """One forecast, as it waits for its batch."""

    past: Past
    steps: int
    batch_limit: int | None = None  # How many like it fill a batch. None: as many as the service takes.


class BatchForecaster(ABC):
    """The service calls `preprocess` and `infer`. Most models need only `forecast_batch`, which those lead to."""

    spec: ModelSpec
    worker_pool = ""  # Models that name a pool share one thread of their own.

    @abstractmethod
    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        """One prediction per past, each independent of the others."""

    def preprocess(self, past: Past, steps: int) -> Request:
        """Called on other threads than `infer`, so the next batch is built while this one runs."""
        return Request(past, steps)

    def infer(self, requests: Sequence[Request]) -> list[Prediction]:
        """One prediction per request. Each horizon runs apart, so that none changes another's answer."""
        predictions: dict[int, Prediction] = {}
        for steps in {request.steps for request in requests}:
            places = [place for place, request in enumerate(requests) if request.steps == steps]
            made = self.forecast_batch([requests[place].past for place in places], steps)
            predictions.update(zip(places, made, strict=True))
        return [predictions[place] for place in range(len(requests))]


class Forecaster(BatchForecaster):
    @abstractmethod
    def forecast(self, past: Past, steps: int) -> Prediction: ...

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        return [self.forecast(past, steps) for past in pasts]


class Learner(ABC):
    """A model that is fitted per grid, now and then, apart from forecasting."""

    spec: ModelSpec

    @abstractmethod
    def fit(self, past: Past) -> Parameters: ...

    @abstractmethod
    def load(self, parameters: Parameters) -> BatchForecaster: ...


AnyForecaster: TypeAlias = BatchForecaster | Learner | UnavailableModel


def missing_extra(extra: str, *modules: str) -> str | None:
    """Why a model cannot run, if a module of its extra is not installed. Imports nothing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            return f"{module} is not installed; install Lowtide with the `{extra}` extra"
    return None
