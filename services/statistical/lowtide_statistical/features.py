"""The features that `linear`, `xgboost`, `lightgbm` and `dacf` share.

Their target is the log intensity less its mean at the same time of day over the last week. Most
inputs are likewise anomalies, so that zero means "as usual" and stands in well for a missing one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowtide.data.arrays import mean_known, zeroed
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR, WEEK, YEAR
from lowtide_statistical.windows import BASE_CYCLES, Windows, anomalies, harmonics, mean_cycle, smoothed

OWN_SOURCE_INPUTS = 4  # Those of `FeatureTable.by_source` that do not rest on covariates.
_HALF_DAY_HOURS = 12


def where_known(values: Floats, reference: Floats) -> Floats:
    """`values` broadcast against `reference`, and NaN wherever that is not finite."""
    return values + 0 * reference


@dataclass(frozen=True)
class FeatureTable:
    """Each array is [input, lead, origin]. What rests on covariates is NaN where they are missing."""

    step: int
    leads: Ints
    base: Floats  # [lead, origin]: the log intensity that the target is relative to.
    own: Floats  # Lags and rolling means of the series. Its usual daily shape is last.
    mix: Floats  # The same of each source.
    weather: Floats  # The covariates themselves.
    expected: Sequence[Floats]  # For each tier of covariates, what they lead one to expect. The intensity is first.
    levels: Floats  # Absolute levels rather than anomalies, so of use to trees only.
    calendar: Floats  # The lead time and the time of the week.
    daily: Floats  # Fourier terms of the time of day.
    source_base: Floats  # Each source's usual generation, in units of the usual total.
    by_source: Floats  # [input, source, lead, origin]: each source's own lags, then what is expected of it.

    def rows(self, cells: Ints) -> Floats:
        """A flat [row, input] matrix, with a row for each of `cells`."""
        parts = (self.own, self.mix, self.weather, *self.expected, self.levels, self.calendar, self.daily)
        return np.concatenate([at_cells(part, cells) for part in parts]).T


def at_cells(values: Floats, cells: Ints) -> Floats:
    """[..., cell] out of [..., lead, origin]. A cell is a flat index into those two axes."""
    *leading, leads, origins = values.shape
    return values.reshape(*leading, leads * origins).take(cells, -1)


class FeatureBuilder:
    """Builds the `FeatureTable` of some windows, at `leads` steps ahead.

    `history` is [output, step, origin] over the last week: the log intensity, then each source. `offset` is added
    to an intensity before its logarithm is taken, and `factors` are the sources' emission factors.
    """

    def __init__(self, windows: Windows, leads: Ints, history: Floats, offset: float, factors: Floats) -> None:
        self._windows = windows
        self._leads = leads
        self._offset = offset
        self._factors = factors
        self._period = windows.period
        self._back = windows.back
        self._profile = mean_cycle(history, self._period)
        self._anomalies = anomalies(history, self._back, self._period)

    def table(self, covariates: Floats, responses: Sequence[Floats]) -> FeatureTable:
        """All inputs, given the standardised `covariates` [variable, step, origin].

        `responses` has an array [output, step, origin] for each tier of covariates: what that tier leads one to
        expect of `history`'s outputs.
        """
        times = self._windows.times(self._leads)
        profile = self._repeated(self._profile)
        effects = [anomalies(response, self._back, self._period) for response in responses]
        lagged_effects = [self._effect_and_residuals(effect) for effect in effects]
        sources = self._lag_features(self._anomalies[1:])
        last_step, _, last_cycle, cycle_ago = sources
        by_source = [*sources, *(part[1:] for lagged in lagged_effects for part in lagged)]
        volatility = np.sqrt(self._mean_over_steps(self._anomalies[:1] ** 2))
        return FeatureTable(
            self._windows.step,
            self._leads,
            profile[0],
            self._own(),
            self._stack(last_step, last_cycle, cycle_ago),
            self._weather(covariates),
            [self._expected(effect, lagged) for effect, lagged in zip(effects, lagged_effects, strict=True)],
            self._stack(volatility, harmonics(times, YEAR, (1,)), profile),
            self._stack(np.log1p(self._leads)[None, :, None], harmonics(times, WEEK, (1, 2))),
            harmonics(times, DAY if self._windows.step <= HOUR else WEEK, (1, 2)),
            profile[1:],
            self._stack(*(part[None] for part in by_source)),
        )

    def _own(self) -> Floats:
        period = self._period
        base = self._profile[:1]
        deviation = self._anomalies[:1]
        logs = np.log(self._windows.values + np.float32(self._offset))[None]
        profiles = [mean_cycle(logs[:, -cycles * period :], period) - base for cycles in (3, 14, 28)]
        weekly = mean_cycle(logs, self._back) - np.tile(base + profiles[-1], (1, BASE_CYCLES, 1))
        return self._stack(
            *self._lag_features(deviation),
            deviation[:, -1:] - deviation[:, -2:-1],
            self._repeated(deviation[:, -2 * period : -period]),
            *map(self._repeated, profiles),
            *(profile.mean(1, keepdims=True) for profile in profiles),
            self._repeated(weekly),
            self._repeated(base - base.mean(1, keepdims=True)),
        )

    def _weather(self, covariates: Floats) -> Floats:
        anomaly = anomalies(covariates, self._back, self._period)
        at_leads = self._at_leads(covariates)
        last_day = self._mean_over_steps(anomaly[:, self._back - self._period : self._back])
        return self._stack(
            self._at_leads(anomaly), self._day_means_at_leads(anomaly), where_known(last_day, at_leads), at_leads
        )

    def _effect_and_residuals(self, effect: Floats) -> list[Floats]:
        """The effect ahead, then lags of what the effect failed to explain. All are NaN where the first is."""
        ahead = self._at_leads(effect)
        unexplained = self._anomalies - effect[:, : self._back]
        return [ahead, *(where_known(part, ahead[:1]) for part in self._lag_features(unexplained))]

    def _expected(self, effect: Floats, lagged: Sequence[Floats]) -> Floats:
        """The inputs that come from one tier's effect: what it predicts, and how wrong it has lately been."""
        ahead, *residuals = lagged
        source_residuals = residuals[2][1:]  # Over the last cycle.
        predicted = zeroed(effect[0, : self._back])
        actual = zeroed(self._anomalies[0])
        # Whether the grid has lately responded more or less strongly than it was fitted to.
        sensitivity = (predicted * (actual - predicted)).sum(0) / (
            (predicted**2).sum(0) + 0.3 * (actual**2).sum(0) + 1e-9
        )
        residual = (self._anomalies[:1] - effect[:1, : self._back])[:, -3 * self._period :]
        last_days = mean_cycle(residual, self._period)
        parts = [
            ahead,
            self._day_means_at_leads(effect[:1]),
            ahead[:1] * sensitivity,
            *(part[:1] for part in residuals),
            where_known(self._repeated(last_days), ahead[:1]),
            where_known(last_days.mean(1, keepdims=True), ahead[:1]),
            source_residuals,
        ]
        if len(self._factors):
            profile = self._repeated(self._profile[1:])
            mixes = np.maximum([profile, profile + ahead[1:], profile + ahead[1:] + source_residuals], 0)
            implied = (mixes * self._factors[:, None, None]).sum(1) / (mixes.sum(1) + 1e-6)
            parts.append(np.diff(np.log(implied + self._offset), axis=0))
        return self._stack(*parts)

    def _lag_features(self, series: Floats) -> list[Floats]:
        """Of the last week: the last step, the last quarter cycle, the last cycle, and a cycle before each lead."""
        period = self._period
        means = [self._mean_over_steps(series[:, -span:]) for span in (1, max(1, period // 4), period)]
        return [*means, self._repeated(series[:, -period:])]

    def _repeated(self, cycle: Floats) -> Floats:
        """[variable, phase, origin] at each lead."""
        repeated: Floats = cycle.take(self._leads % cycle.shape[1], 1)
        return repeated

    def _at_leads(self, series: Floats, origin_at: int | None = None) -> Floats:
        """[variable, step, origin] at each lead, and NaN for a lead beyond its end."""
        steps = self._leads + (self._back if origin_at is None else origin_at)
        reached = steps[steps < series.shape[1]]
        at_leads = np.full((len(series), len(steps), series.shape[2]), np.nan, np.float32)
        at_leads[:, : len(reached)] = series[:, reached]
        return at_leads

    def _day_means_at_leads(self, series: Floats) -> Floats:
        """The mean of the day around each lead."""
        half_day = min(_HALF_DAY_HOURS, self._back)
        return self._at_leads(smoothed(series[:, self._back - half_day :], half_day), origin_at=half_day)

    @staticmethod
    def _mean_over_steps(series: Floats) -> Floats:
        return mean_known(series, 1)[:, None]

    def _stack(self, *parts: Floats) -> Floats:
        """Join parts of [..., lead or 1, origin or 1] along their first axis."""
        shape = (sum(map(len, parts)), *parts[0].shape[1:-2], len(self._leads), len(self._windows.starts))
        stacked = np.empty(shape, np.float32)
        first = 0
        for part in parts:
            stacked[first : first + len(part)] = part
            first += len(part)
        return stacked
