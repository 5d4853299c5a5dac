"""Smooths a fitted model's forecast: noise in it would pass for a clean hour to run in."""

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.discontinuities import remove_day_jumps, spread_jumps
from lowtide_statistical.features import FeatureTable

LOOKAHEAD = 3  # Steps beyond the horizon that smoothing reads. With them, no value depends on the horizon.
_COVARIATE_FADE_HOURS = 72  # What the last hours of a run led one to expect fades over this long.
_UNSMOOTHED_HOURS = 6  # The first hours, which are left nearly alone.


def smooth_forecast(usual: Floats, change: Floats, history: Floats, table: FeatureTable, origin: int) -> Floats:
    """The usual day plus the forecast change from it, both [..., lead], as smooth curves `LOOKAHEAD` steps shorter.

    `history` [..., step] leads up to them in the same unit, and `table` holds their inputs at `origin`.
    """
    if table.step > HOUR:
        return (usual + change)[..., :-LOOKAHEAD]
    period = DAY // HOUR
    usual = remove_day_jumps(usual, period, history)
    change = remove_day_jumps(spread_jumps(change, _where_covariates_end(table, origin), _COVARIATE_FADE_HOURS), period)
    smooth = _three_point_filter(usual, 0.11) + _three_point_filter(_three_point_filter(change, 0.25), 0.25)
    unsmoothed = (1 - table.leads / _UNSMOOTHED_HOURS).clip(0)
    return np.asarray(smooth + (usual + change - smooth) * unsmoothed)[..., :-LOOKAHEAD]


def _where_covariates_end(table: FeatureTable, origin: int) -> Ints:
    """The leads at which a model has to fall back on fewer inputs, or gets them again."""
    missing = [np.isnan(tier[0, :, origin]) for tier in table.expected]
    return np.flatnonzero(np.diff(missing).any(0)) + 1 if missing else np.zeros(0, int)


def _three_point_filter(values: Floats, share: float) -> Floats:
    """Each value gives `share` of itself to either neighbour."""
    padded = np.concatenate([values[..., :1], values, values[..., -1:]], -1)
    return (1 - 2 * share) * values + share * (padded[..., :-2] + padded[..., 2:])
