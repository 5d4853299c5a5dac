"""Forecasts from the past, with what then happened, for lowtide-weather to learn from."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import interpolate, last
from lowtide.data.covariates import Covariates
from lowtide.data.series import Floats, Series, take
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.past import Past
from lowtide_tsfm.mini.model import MiniForecaster
from lowtide_tsfm.mini.shape import WEEK_HOURS
from lowtide_tsfm.weather.features import CONTEXT_HOURS, LEAST_HOURS, Case, describe, usable

_LONGEST_RUN = 17 * DAY


@dataclass(frozen=True)
class Lesson:
    """One grid's hourly series, with its covariates as they were issued."""

    series: Series
    covariates: Covariates


@dataclass(frozen=True)
class Excerpt:
    """The hours around one origin. `values` and `covariates` [hour, covariate] run on past it, for `ahead` hours."""

    values: Floats
    covariates: Floats
    origin: int
    ahead: int


@dataclass(frozen=True)
class Example:
    case: Case
    truth: Floats  # In gCO2eq/kWh, with NaN for gaps.


def excerpt_of(lesson: Lesson, origin: int, back: int, ahead: int) -> Excerpt:
    """`back` hours before the time `origin` and `ahead` after it, with the covariates as known then."""
    series = lesson.series
    runs = lesson.covariates.runs
    since = origin - back * HOUR
    first, stop = (bisect_right(runs, time, key=lambda run: run.issued) for time in (since - _LONGEST_RUN, origin))
    known = Covariates(run for run in runs[first:stop] if run.end > since)
    names = lesson.covariates.names
    [covariates] = known.as_issued(names, np.array([origin]), np.array([since]), back + ahead)
    values = take(series.values, (since - series.start) // HOUR + np.arange(back + ahead))
    return Excerpt(values, covariates, origin, ahead)


def example_of(excerpt: Excerpt, mini: MiniForecaster) -> Example | None:
    """None if the model would not be asked here, or there is nothing to score."""
    history, truth = np.split(excerpt.values, [-excerpt.ahead])
    if np.isnan(history[-1]) or (~np.isnan(history)).sum() < LEAST_HOURS / 2 or np.isnan(truth).all():
        return None
    chosen = usable(history, excerpt.covariates)
    if not chosen.any():
        return None
    past = Past(interpolate(history), history, excerpt.origin, HOUR, excerpt.origin)
    [prior] = mini.forecast_batch([past], excerpt.ahead)
    case = describe(history, excerpt.covariates[:, chosen], prior.values, excerpt.origin / HOUR % WEEK_HOURS)
    return Example(case, truth)


class ExcerptSampler:
    """Draws excerpts of any age and time of day, and varies them as users' data varies."""

    def __init__(self, lessons: Sequence[Lesson], shares: Sequence[float], ahead: int, seed: int) -> None:
        self._lessons = lessons
        self._shares = np.array(shares) / sum(shares)
        self._ahead = ahead
        self._rng = np.random.default_rng(seed)

    def examples(self, count: int, mini: MiniForecaster) -> list[Example]:
        """The next `count`. `mini` gives each its forecast from history alone."""
        examples: list[Example] = []
        while len(examples) < count:
            if example := example_of(self._draw(), mini):
                examples.append(example)
        return examples

    def _draw(self) -> Excerpt:
        rng = self._rng
        back = int(LEAST_HOURS * (CONTEXT_HOURS / LEAST_HOURS) ** rng.beta(1.8, 1.5))
        excerpt = self._plain(back)
        if rng.random() < 0.1:
            excerpt = self._driven(excerpt)
        if rng.random() < 0.15:
            excerpt = self._merged(excerpt, self._plain(back, like=excerpt.origin))
        covariates = self._varied(excerpt.covariates)
        if rng.random() < 0.3:
            useless = self._plain(back, like=excerpt.origin).covariates
            covariates = np.hstack([covariates, useless]) if rng.random() < 0.7 else useless
        return replace(excerpt, values=self._with_gaps(excerpt.values), covariates=covariates)

    def _plain(self, back: int, like: int | None = None) -> Excerpt:
        """With `like`, from the same hour of another week."""
        rng = self._rng
        lesson = self._lessons[rng.choice(len(self._lessons), p=self._shares)]
        first = max(lesson.series.start, lesson.covariates.runs[0].issued) + back * HOUR
        origin = int(rng.integers(first // HOUR, lesson.series.end // HOUR - self._ahead)) * HOUR
        if like is not None:
            origin -= (origin - like) % (WEEK_HOURS * HOUR)
        elif rng.random() < 0.4:
            origin -= origin % DAY  # Just as a run arrives, when it reaches furthest.
        return excerpt_of(lesson, origin, back, self._ahead)

    def _driven(self, excerpt: Excerpt) -> Excerpt:
        """A simulated grid: the same, with a large clean source whose output follows one of its covariates."""
        rng = self._rng
        driver = np.nan_to_num(interpolate(excerpt.covariates[:, rng.integers(excerpt.covariates.shape[1])]))
        scaled = (driver - driver.mean()) / (driver.std() + 1e-9)
        output = 1 / (1 + np.exp(-(rng.uniform(0.5, 1.5) * scaled - rng.normal(0, 0.7)).clip(-20, 20)))
        calmed = excerpt.values ** rng.uniform(0.3, 1)
        return replace(excerpt, values=(calmed * (1 - rng.uniform(0.4, 0.9) * output)).astype(np.float32))

    def _merged(self, one: Excerpt, other: Excerpt) -> Excerpt:
        """A simulated grid that is the sum of two, with the weather of both places."""
        level, other_level = (np.nan_to_num(last(interpolate(part.values), 168)).mean() + 1 for part in (one, other))
        values = one.values + other.values * self._rng.uniform(0.2, 1) * level / other_level
        return replace(one, values=values.astype(np.float32), covariates=np.hstack([one.covariates, other.covariates]))

    def _varied(self, covariates: Floats) -> Floats:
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
