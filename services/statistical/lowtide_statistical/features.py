"""The inputs that `linear`, `xgboost`, `lightgbm` and `dacf` share.

Their target is the log intensity less its mean at the same time of day over the last week. Most
inputs are likewise anomalies, so that zero means "as usual" and stands in well for a missing one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR, WEEK, YEAR
from lowtide_statistical.windows import BASE_CYCLES, Windows, anomalies, by_cycle, harmonics, smoothed

OWN_SOURCE_INPUTS = 4  # Those of `Table.by_source` that do not rest on covariates.


@dataclass(frozen=True)
class Table:
    """Each array is [origin, lead, ...]. What rests on covariates is NaN where they are missing."""

    step: int
    leads: Ints
    base: Floats  # The log intensity that the target is relative to.
    own: Floats  # Lags and rolling means of the series. Its usual daily shape is last.
    mix: Floats  # The same of each source.
    weather: Floats  # The covariates themselves.
    expected: Sequence[Floats]  # For each tier of covariates, what they lead one to expect. The intensity is first.
    levels: Floats  # No anomalies, so of use to trees only.
    calendar: Floats  # The lead time and the time of the week.
    daily: Floats  # Fourier terms of the time of day.
    source_base: Floats  # Each source's usual generation, in units of the usual total.
    by_source: Floats  # [origin, lead, source, input]: each source's own lags, then what is expected of it.

    def rows(self, origins: Ints, leads: Ints) -> Floats:
        parts = (self.own, self.mix, self.weather, *self.expected, self.levels, self.calendar, self.daily)
        return np.hstack([part[origins, leads] for part in parts])


class Tabulator:
    """`history` is [origin, step, output] over the last week: the log intensity, then each source."""

    def __init__(self, windows: Windows, leads: Ints, history: Floats, offset: float, factors: Floats) -> None:
        self._windows = windows
        self._leads = leads
        self._offset = offset
        self._factors = factors
        self._period = windows.period
        self._back = windows.back
        self._phases = leads % windows.period
        self._usual = mean_known(by_cycle(history, self._period), 1)
        self._unusual = anomalies(history, self._back, self._period)

    def table(self, covariates: Floats, responses: Sequence[Floats]) -> Table:
        """`covariates` are standardised, and each of `responses` is `history`'s outputs as one tier explains them."""
        times = self._windows.times(self._leads)
        usual = self._usual[:, self._phases]
        effects = [anomalies(response, self._back, self._period) for response in responses]
        sources = self._lately(self._unusual[..., 1:])
        by_source = [*sources, *(part[..., 1:] for effect in effects for part in self._outlook(effect))]
        unrest = np.sqrt(mean_known(self._unusual[..., :1] ** 2, 1))[:, None]
        return Table(
            self._windows.step,
            self._leads,
            usual[..., 0],
            self._own(),
            self._stack(sources[0], sources[2], sources[3]),
            self._weather(covariates),
            [self._expected(effect) for effect in effects],
            self._stack(unrest, harmonics(times, YEAR, (1,)), usual),
            self._stack(np.log1p(self._leads)[None, :, None], harmonics(times, WEEK, (1, 2))),
            harmonics(times, DAY if self._windows.step <= HOUR else WEEK, (1, 2)),
            usual[..., 1:],
            self._stack(*(part[..., None] for part in by_source)),
        )

    def _own(self) -> Floats:
        base = self._usual[..., :1]
        deviation = self._unusual[..., :1]
        phases = self._phases
        logs = np.log(self._windows.values + np.float32(self._offset))
        cycles = by_cycle(logs, self._period)[..., None] - base[:, None]
        profiles = [mean_known(cycles[:, -count:], 1) for count in (3, 14, 28)]
        weekly = mean_known(cycles.reshape(len(cycles), -1, self._back, 1), 1)
        return self._stack(
            *self._lately(deviation),
            deviation[:, -1:] - deviation[:, -2:-1],
            cycles[:, -2, phases],
            *(profile[:, phases] for profile in profiles),
            *(profile.mean(1, keepdims=True) for profile in profiles),
            (weekly - np.tile(profiles[-1], (1, BASE_CYCLES, 1)))[:, self._leads % self._back],
            (base - base.mean(1, keepdims=True))[:, phases],
        )

    def _weather(self, covariates: Floats) -> Floats:
        odd = anomalies(covariates, self._back, self._period)
        coming = self._coming(covariates)
        last_day = self._lately(odd)[2] + 0 * coming
        return self._stack(self._coming(odd), self._coming(smoothed(odd, 12, 12)), last_day, coming)

    def _outlook(self, effect: Floats) -> list[Floats]:
        """The effect ahead, then lags of what the effect failed to explain. All are NaN where the first is."""
        ahead = self._coming(effect)
        return [ahead, *(part + 0 * ahead[..., :1] for part in self._lately(self._unusual - effect[:, : self._back]))]

    def _expected(self, effect: Floats) -> Floats:
        ahead, *surprises = self._outlook(effect)
        said = np.nan_to_num(effect[:, : self._back, 0])
        seen = np.nan_to_num(self._unusual[..., 0])
        # Whether the grid has lately responded more or less strongly than it was fitted to.
        keenness = (said * (seen - said)).sum(1) / ((said**2).sum(1) + 0.3 * (seen**2).sum(1) + 1e-9)
        surprise = (self._unusual - effect[:, : self._back])[:, -3 * self._period :, :1]
        last_days = mean_known(by_cycle(surprise, self._period), 1)
        parts = [
            ahead,
            self._coming(smoothed(effect[..., :1], 12, 12)),
            ahead[..., :1] * keenness[:, None, None],
            *(part[..., :1] for part in surprises),
            *(part + 0 * ahead[..., :1] for part in (last_days[:, self._phases], last_days.mean(1, keepdims=True))),
            surprises[2][..., 1:],
        ]
        if len(self._factors):
            usual = self._usual[:, self._phases, 1:]
            mixes = (usual, usual + ahead[..., 1:], usual + ahead[..., 1:] + surprises[2][..., 1:])
            implied = [mix.clip(0) @ self._factors / (mix.clip(0).sum(2) + 1e-6) for mix in mixes]
            parts.append(np.diff(np.log(np.stack(implied, -1) + self._offset)))
        return self._stack(*parts)

    def _lately(self, series: Floats) -> list[Floats]:
        """Of [origin, step, variable]: the last step, the last quarter cycle, the last cycle, and a cycle ago."""
        back = self._back
        period = self._period
        means = [mean_known(series[:, back - n : back], 1)[:, None] for n in (1, max(1, period // 4), period)]
        return [*means, series[:, back - period + self._phases]]

    def _coming(self, series: Floats) -> Floats:
        padded = np.pad(series[:, self._back :], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        return padded[:, self._leads.clip(max=padded.shape[1] - 1)]

    def _stack(self, *parts: Floats) -> Floats:
        """Parts are [origin or 1, lead or 1, ...]."""
        shape = (len(self._windows.starts), len(self._leads))
        return np.concatenate([np.broadcast_to(p, (*shape, *p.shape[2:])) for p in parts], -1, dtype=np.float32)
