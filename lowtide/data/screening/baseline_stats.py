"""Rolling statistics of the last 28 days, against which a new value is judged. All steps are computed at once."""

from dataclasses import dataclass

import numpy as np

from lowtide.data.arrays import latest, round_up
from lowtide.data.series import Floats, Ints, Mask, take

MEMORY_DAYS = 28

_TRIMMED_QUANTILE = 0.93  # Trims the two most extreme days of the 28: what has come on three days is normal.
_SUSPECT_DAYS = 1 / 8


@dataclass(frozen=True)
class DailyBaseline:
    """Lays steps out in whole days, counted from the epoch so that a mark does not depend on where a read began."""

    period: int  # Steps in a day.
    lead: int  # Steps of the first day that come before the series.

    def padded(self, values: Floats) -> Floats:
        """With gaps that fill the first and the last day. The other methods take values in this layout."""
        whole = np.full(round_up(self.lead + len(values), self.period), np.nan, np.float32)
        whole[self.lead : self.lead + len(values)] = values
        return whole

    @property
    def suspect_steps(self) -> int:
        """After so many, an outlier that could be true is accepted."""
        return max(1, round(_SUSPECT_DAYS * self.period))

    def high(self, values: Floats) -> Floats:
        """For each step, the trimmed maximum of the days before its own."""
        return self._of_daily_highs(values, _TRIMMED_QUANTILE)

    def low(self, values: Floats) -> Floats:
        return -self.high(-values)

    def usual_high(self, values: Floats) -> Floats:
        """The median of those days' highs, which a fault of many days does not move."""
        return self._of_daily_highs(values, 0.5)

    def last_seen(self, known: Mask) -> Ints:
        """For each step, the latest known one at its time of day, or -1."""
        steps = np.where(known, np.arange(len(known)), -1)
        return np.maximum.accumulate(steps.reshape(-1, self.period)).ravel()

    def _of_daily_highs(self, values: Floats, quantile: float) -> Floats:
        """Days without a value are skipped. The first day has no past, so it stands in for its own."""
        highs = np.fmax.reduce(values.reshape(-1, self.period), 1)
        known = ~np.isnan(highs)
        before = np.full(MEMORY_DAYS, np.nan, highs.dtype)
        before[-1] = np.fmax.reduce(values[self.lead : self.lead + self.period])
        history = np.concatenate([before, highs[known]])
        windows = np.sort(history[np.arange(known.sum() + 1)[:, None] + np.arange(MEMORY_DAYS)])
        ranks = np.round(quantile * ((~np.isnan(windows)).sum(1) - 1)).astype(int)
        by_day: Floats = windows[np.arange(len(windows)), ranks][np.cumsum(known) - known]
        return by_day.repeat(self.period)


def previous(values: Floats) -> Floats:
    """For each step, the last known value before it."""
    return take(values, np.append(-1, latest(~np.isnan(values))[:-1]))


def latched(begins: Mask, ends: Mask, max_steps: float | Floats) -> Mask:
    """A latch: true from each beginning up to the next end, but for no more than `max_steps`."""
    began = latest(begins)
    inside: Mask = (began > latest(ends)) & (np.arange(len(begins)) - began < max_steps)
    return inside
