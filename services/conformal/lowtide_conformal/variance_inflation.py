"""Variance inflation: gives an ensemble mean back the amplitude that averaging takes from it.

Each member shrinks towards the daily profile for what it does not know. Together they know more than each alone, so
their mean shrinks too much. How much is learned from the hindcasts, and on many grids it is nothing.
"""

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats, Series, take
from lowtide.data.times import period_of
from lowtide.modelling.discontinuities import continuous_cycle

_PROFILE_CYCLES = 7
_MAX_GAIN = 0.2
_PRIOR_DAYS = 10  # Of evidence that no gain is needed.
_FADE_IN_CYCLES = 0.25  # The first steps follow on from the last observation, and are left alone.


def inflate_variance(
    forecast: Floats, hindcasts: Floats, actual: Floats, known: Series, start: int, offset: Floats
) -> tuple[Floats, Floats]:
    """A blend from `start` and its hindcasts [day, lead], each moved further from the daily profile before it.

    The hindcasts lie one day apart and end a day before `start`. `offset` is added before logarithms are taken.
    """
    period = period_of(known.step)
    leads = np.arange(len(forecast))
    blends = np.vstack([hindcasts, forecast]) + offset
    usual = _daily_profiles(known, start, len(blends))[:, leads % period] + offset
    departures = np.nan_to_num(np.log(blends / usual)) * (leads / (_FADE_IN_CYCLES * period)).clip(max=1)
    gain = _gain(departures[:-1], np.log((actual + offset) / blends[:-1]))
    moved = (blends * np.exp(gain * departures) - offset).clip(0).astype(np.float32)
    return moved[-1], moved[:-1]


def _daily_profiles(known: Series, start: int, count: int) -> Floats:
    """[origin, step]: the mean day of the week before each of `count` origins, a day apart and ending with `start`."""
    period = period_of(known.step)
    cycles = count - 1 + _PROFILE_CYCLES
    recent = take(known.values, (start - known.start) // known.step + np.arange(-cycles * period, 0))
    weeks = np.lib.stride_tricks.sliding_window_view(recent.reshape(cycles, period), _PROFILE_CYCLES, axis=0)
    usual = mean_known(weeks, 2)
    # Only the last is part of an answer, and must not bring a discontinuity into it.
    usual[-1] = continuous_cycle(usual[-1], recent).clip(0)
    return usual


def _gain(departures: Floats, errors: Floats) -> float:
    """The slope of the errors on the departures, by about least absolute error."""
    scored = ~np.isnan(errors)
    if not scored.any():
        return 0.0
    days = scored.sum() / errors.shape[1]
    departures = departures[scored]
    errors = errors[scored]
    weighted = departures / (np.abs(errors) + 0.5 * np.abs(errors).mean() + 1e-9)
    slope = (weighted @ errors) / (weighted @ departures + 1e-9)
    return float(np.clip(slope * days / (days + _PRIOR_DAYS), 0, _MAX_GAIN))
