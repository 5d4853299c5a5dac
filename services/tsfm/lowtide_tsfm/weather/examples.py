"""lowtide-weather's training examples: windows of real grids, and their augmentation."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import interpolate, last
from lowtide.data.covariates import Covariates
from lowtide.data.series import Floats, Series, take
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.past import Past
from lowtide_tsfm.covariates import usable
from lowtide_tsfm.mini.model import WEEK_HOURS, MiniForecaster
from lowtide_tsfm.weather.features import CONTEXT_HOURS, MIN_HISTORY_HOURS, Features, build_features

_LONGEST_RUN = 17 * DAY


@dataclass(frozen=True)
class GridDataset:
    """One grid's hourly series, with its covariates as they were issued."""

    series: Series
    covariates: Covariates


@dataclass(frozen=True)
class Window:
    """The hours around one origin. `values` and `covariates` [hour, covariate] run on past it, for `ahead` hours."""

    values: Floats
    covariates: Floats
    origin: int
    ahead: int


@dataclass(frozen=True)
class Example:
    features: Features
    truth: Floats  # In gCO2eq/kWh, with NaN for gaps.


def cut_window(dataset: GridDataset, origin: int, back: int, ahead: int) -> Window:
    """`back` hours before the time `origin` and `ahead` after it, with the covariates as known then."""
    series = dataset.series
    runs = dataset.covariates.runs
    since = origin - back * HOUR
    first, stop = (bisect_right(runs, time, key=lambda run: run.issued) for time in (since - _LONGEST_RUN, origin))
    known = Covariates(run for run in runs[first:stop] if run.end > since)
    names = dataset.covariates.names
    [covariates] = known.as_issued(names, np.array([origin]), np.array([since]), back + ahead)
    values = take(series.values, (since - series.start) // HOUR + np.arange(back + ahead))
    return Window(values, covariates, origin, ahead)


def make_example(window: Window, mini: MiniForecaster) -> Example | None:
    """None if the model would not be asked here, or there is nothing to score."""
    history, truth = np.split(window.values, [-window.ahead])
    if np.isnan(history[-1]) or (~np.isnan(history)).sum() < MIN_HISTORY_HOURS / 2 or np.isnan(truth).all():
        return None
    chosen = usable(history, window.covariates)
    if not chosen.any():
        return None
    past = Past(interpolate(history), history, window.origin, HOUR, window.origin)
    [prior] = mini.forecast_batch([past], window.ahead)
    features = build_features(history, window.covariates[:, chosen], prior.values, window.origin / HOUR % WEEK_HOURS)
    return Example(features, truth)


class WindowSampler:
    """Draws windows of any age and time of day, and augments them to vary as users' data varies."""

    def __init__(self, datasets: Sequence[GridDataset], shares: Sequence[float], ahead: int, seed: int) -> None:
        self._datasets = datasets
        self._shares = np.array(shares) / sum(shares)
        self._ahead = ahead
        self._rng = np.random.default_rng(seed)

    def examples(self, count: int, mini: MiniForecaster) -> list[Example]:
        """The next `count`. `mini` gives each its forecast from history alone."""
        examples: list[Example] = []
        while len(examples) < count:
            if example := make_example(self._draw(), mini):
                examples.append(example)
        return examples

    def _draw(self) -> Window:
        rng = self._rng
        back = int(MIN_HISTORY_HOURS * (CONTEXT_HOURS / MIN_HISTORY_HOURS) ** rng.beta(1.8, 1.5))
        window = self._random_window(back)
        if rng.random() < 0.1:
            window = self._with_simulated_source(window)
        if rng.random() < 0.15:
            window = self._merged(window, self._random_window(back, like=window.origin))
        covariates = self._augment_covariates(window.covariates)
        if rng.random() < 0.3:
            useless = self._random_window(back, like=window.origin).covariates
            covariates = np.hstack([covariates, useless]) if rng.random() < 0.7 else useless
        return replace(window, values=self._with_gaps(window.values), covariates=covariates)

    def _random_window(self, back: int, like: int | None = None) -> Window:
        """With `like`, from the same hour of another week."""
        rng = self._rng
        dataset = self._datasets[rng.choice(len(self._datasets), p=self._shares)]
        first = max(dataset.series.start, dataset.covariates.runs[0].issued) + back * HOUR
        origin = int(rng.integers(first // HOUR, dataset.series.end // HOUR - self._ahead)) * HOUR
        if like is not None:
            origin -= (origin - like) % (WEEK_HOURS * HOUR)
        elif rng.random() < 0.4:
            origin -= origin % DAY  # Just as a run arrives, when it reaches furthest.
        return cut_window(dataset, origin, back, self._ahead)

    def _with_simulated_source(self, window: Window) -> Window:
        """A simulated grid: the same, with a large clean source whose output follows one of its covariates."""
        rng = self._rng
        driver = np.nan_to_num(interpolate(window.covariates[:, rng.integers(window.covariates.shape[1])]))
        scaled = (driver - driver.mean()) / (driver.std() + 1e-9)
        output = 1 / (1 + np.exp(-(rng.uniform(0.5, 1.5) * scaled - rng.normal(0, 0.7)).clip(-20, 20)))
        calmed = window.values ** rng.uniform(0.3, 1)
        return replace(window, values=(calmed * (1 - rng.uniform(0.4, 0.9) * output)).astype(np.float32))

    def _merged(self, one: Window, other: Window) -> Window:
        """A simulated grid that is the sum of two, with the weather of both places."""
        level, other_level = (np.nan_to_num(last(interpolate(part.values), 168)).mean() + 1 for part in (one, other))
        values = one.values + other.values * self._rng.uniform(0.2, 1) * level / other_level
        return replace(one, values=values.astype(np.float32), covariates=np.hstack([one.covariates, other.covariates]))

    def _augment_covariates(self, covariates: Floats) -> Floats:
        """Some are left out, measured again elsewhere, turned upside down, begun late or ended early."""
        rng = self._rng
        hours = len(covariates)
        if rng.random() < 0.2:
            covariates = covariates[:, rng.random(covariates.shape[1]) < 0.65]
        if rng.random() < 0.12:
            nearby = covariates[(np.arange(hours) + rng.integers(-5, 6)).clip(0, hours - 1)]
            covariates = np.hstack([covariates, nearby * np.exp(rng.normal(0, 0.03, nearby.shape))])
        count = covariates.shape[1]
        covariates = covariates * np.where(rng.random(count) < 0.15, -1, 1)
        hour = np.arange(hours)[:, None]
        if rng.random() < 0.12:
            ends = hours - rng.integers(0, self._ahead, rng.choice([1, count])) * (rng.random(count) < 0.8)
            covariates = np.where(hour >= ends, np.nan, covariates)
        if rng.random() < 0.08:
            covariates = np.where(hour < rng.integers(0, hours - self._ahead), np.nan, covariates)
        return covariates.astype(np.float32)

    def _with_gaps(self, values: Floats) -> Floats:
        values = values.copy()
        if self._rng.random() < 0.1:
            history = values[: -self._ahead - 1]
            first = self._rng.integers(len(history))
            history[first : first + self._rng.integers(1, 48)] = np.nan
        return values
