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


def where_known(values: Floats, reference: Floats) -> Floats:
    """`values` broadcast against `reference`, and NaN wherever that is not finite."""
    return values + 0 * reference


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
    levels: Floats  # Absolute levels rather than anomalies, so of use to trees only.
    calendar: Floats  # The lead time and the time of the week.
    daily: Floats  # Fourier terms of the time of day.
    source_base: Floats  # Each source's usual generation, in units of the usual total.
    by_source: Floats  # [origin, lead, source, input]: each source's own lags, then what is expected of it.

    def rows(self, origins: Ints, leads: Ints) -> Floats:
        """A flat [row, input] matrix, with a row for each pair of indices in `origins` and `leads`."""
        parts = (self.own, self.mix, self.weather, *self.expected, self.levels, self.calendar, self.daily)
        return np.hstack([part[origins, leads] for part in parts])


class Tabulator:
    """Builds the `Table` of some windows, at `leads` steps ahead.

    `history` is [origin, step, output] over the last week: the log intensity, then each source. `offset` is added
    to an intensity before its logarithm is taken, and `factors` are the sources' emission factors.
    """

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
        """All inputs, given the standardised `covariates` [origin, step, variable].

        `responses` has an array [origin, step, output] for each tier of covariates: what that tier leads one to
        expect of `history`'s outputs.
        """
        times = self._windows.times(self._leads)
        usual = self._usual[:, self._phases]
        effects = [anomalies(response, self._back, self._period) for response in responses]
        sources = self._lately(self._unusual[..., 1:])
        last_step, _, last_cycle, cycle_ago = sources
        by_source = list(sources)
        for effect in effects:
            by_source += [part[..., 1:] for part in self._outlook(effect)]
        unrest = np.sqrt(mean_known(self._unusual[..., :1] ** 2, 1))[:, None]
        return Table(
            self._windows.step,
            self._leads,
            usual[..., 0],
            self._own(),
            self._stack(last_step, last_cycle, cycle_ago),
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
        last_day = where_known(self._lately(odd)[2], coming)
        return self._stack(self._coming(odd), self._coming(smoothed(odd, 12, 12)), last_day, coming)

    def _outlook(self, effect: Floats) -> list[Floats]:
        """The effect ahead, then lags of what the effect failed to explain. All are NaN where the first is."""
        ahead = self._coming(effect)
        unexplained = self._unusual - effect[:, : self._back]
        return [ahead, *(where_known(part, ahead[..., :1]) for part in self._lately(unexplained))]

    def _expected(self, effect: Floats) -> Floats:
        """The inputs that come from one tier's effect: what it predicts, and how wrong it has lately been."""
        ahead, *surprises = self._outlook(effect)
        source_surprises = surprises[2][..., 1:]  # Over the last cycle.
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
            where_known(last_days[:, self._phases], ahead[..., :1]),
            where_known(last_days.mean(1, keepdims=True), ahead[..., :1]),
            source_surprises,
        ]
        if len(self._factors):
            usual = self._usual[:, self._phases, 1:]
            mixes = (usual, usual + ahead[..., 1:], usual + ahead[..., 1:] + source_surprises)
            implied = [mix.clip(0) @ self._factors / (mix.clip(0).sum(2) + 1e-6) for mix in mixes]
            parts.append(np.diff(np.log(np.stack(implied, -1) + self._offset)))
        return self._stack(*parts)

    def _lately(self, series: Floats) -> list[Floats]:
        """Of [origin, step, variable]: the last step, the last quarter cycle, the last cycle, and a cycle ago."""
        back = self._back
        period = self._period
        spans = (1, max(1, period // 4), period)
        means = [mean_known(series[:, back - span : back], 1)[:, None] for span in spans]
        return [*means, series[:, back - period + self._phases]]

    def _coming(self, series: Floats) -> Floats:
        """[origin, step, variable] at each lead, and NaN for a lead beyond its end."""
        padded = np.pad(series[:, self._back :], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        return padded[:, self._leads.clip(max=padded.shape[1] - 1)]

    def _stack(self, *parts: Floats) -> Floats:
        """Join parts of [origin or 1, lead or 1, ...] along their last axis."""
        shape = (len(self._windows.starts), len(self._leads))
        full = [np.broadcast_to(part, (*shape, *part.shape[2:])) for part in parts]
        return np.concatenate(full, -1, dtype=np.float32)
