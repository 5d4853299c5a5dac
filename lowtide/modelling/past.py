"""The view of the past that models are handed. This is the one place that hides the future."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lowtide.data.arrays import coarsen, interpolate
from lowtide.data.covariates import Covariates
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR, period_of


@dataclass(frozen=True, slots=True, order=True)
class Origin:
    """A forecast of `steps` steps from `start`, made at `issued`."""

    start: int
    issued: int
    steps: int


@dataclass(frozen=True, slots=True)
class Options:
    lookback: int | None = None
    seed: int = 0
    factors: Mapping[str, float] = field(default_factory=dict)
    source_models: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Past:
    """All that a model may know. Its forecast begins at `end`."""

    values: Floats  # Without gaps, unless the model's spec says that it reads them.
    observed: Floats  # The same, with NaN for what was imputed.
    end: int
    step: int
    issued: int
    mix: Mapping[str, Floats] = field(default_factory=dict)
    covariates: Covariates = field(default_factory=Covariates)
    options: Options = field(default_factory=Options)
    explain: bool = False  # Whether the covariates' effects are wanted. A hindcast or a backtest has no use for them.

    @property
    def start(self) -> int:
        return self.end - len(self.values) * self.step

    @property
    def period(self) -> int:
        return period_of(self.step)

    def covariate_window(self, names: list[str], back: int, ahead: int) -> Floats:
        """[hour, variable] from `back` hours before `end` to `ahead` hours after it."""
        starts = np.array([self.end - back * HOUR])
        window: Floats = self.covariates.as_issued(names, np.array([self.issued]), starts, back + ahead)[0]
        return window

    def hourly(self) -> "Past":
        factor = HOUR // self.step
        mix = {source: coarsen(amounts, factor) for source, amounts in self.mix.items()}
        values = coarsen(self.values, factor)
        observed = coarsen(self.observed, factor)
        return replace(self, values=values, observed=observed, step=HOUR, mix=mix)


def scaled(duration: int, step: int) -> int:
    """A model's need, stated in days, in cycles of a series with this step."""
    return duration * period_of(step) * step // DAY


def visible(series: Series, before: int, context: int) -> Series:
    """Up to `context` seconds of the series, ending with its last observation before `before`."""
    steps = visible_steps(series, before, context)
    return series.cut(steps.start, steps.stop)


def visible_steps(series: Series, before: int, context: int) -> slice:
    """The positions in the series of what is `visible`."""
    stop = min(max(0, (before - series.start) // series.step), len(series.values))
    if stop and math.isnan(series.values[stop - 1]):
        observed = np.flatnonzero(~np.isnan(series.values[:stop]))
        stop = int(observed[-1]) + 1 if len(observed) else 0
    return slice(max(0, stop - context // series.step), stop)


def view(
    series: Series,
    covariates: Covariates,
    origin: Origin,
    context: int,
    options: Options,
    fills: Floats | None = None,
    *,
    keep_gaps: bool = False,
) -> Past:
    """What was known at an origin. `fills` stand in for the last gaps of the history."""
    history = visible(series, origin.start, context)
    observed = history.values.copy()
    values = observed if keep_gaps else _filled(observed, fills)
    mix = {source: amounts.copy() for source, amounts in history.mix.items() if not np.isnan(amounts).all()}
    runs = covariates.known_at(origin.issued, since=history.start)
    return Past(values, observed, history.end, series.step, origin.issued, mix, runs, options)


def _filled(observed: Floats, fills: Floats | None) -> Floats:
    values = observed.copy()
    gaps = np.isnan(values).nonzero()[0]
    if fills is not None:
        count = min(len(gaps), len(fills))
        values[gaps[len(gaps) - count :]] = fills[len(fills) - count :]
    return interpolate(values)
