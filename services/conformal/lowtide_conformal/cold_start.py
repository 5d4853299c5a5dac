"""Cold start: two corrections for a series with a short history, whose intervals would otherwise be too wide."""

from dataclasses import replace

import numpy as np

from lowtide.data.series import Floats, Mask
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide_conformal.interval_priors import IntervalPrior

_LEARNING_EXPONENT = 0.16  # At first, errors fall with this power of the history's length.
_MAX_NARROWING = 0.18  # It is reached where covariates move the forecast by
_FULL_NARROWING_MOVE = 0.4  # this share of the usual error.


def shrink_early_errors(past: Floats, actual: Floats, history_days: float, offset: Floats) -> Floats:
    """Hindcasts [..., day, lead] with their errors shrunk, as each had less history to go by than the new forecast has.

    A history that fills the whole window of hindcasts may be far older still, and changes nothing.
    """
    if history_days >= WINDOW_CYCLES:
        return past
    days_then = (history_days - np.arange(past.shape[-2], 0, -1)).clip(1)
    kept = (days_then / max(1, history_days)) ** (_LEARNING_EXPONENT * (1 - history_days / WINDOW_CYCLES))
    truth = actual + offset
    shrunk: Floats = truth * np.exp(np.log((past + offset) / truth) * kept.astype(past.dtype)[:, None]) - offset
    return shrunk


def narrow_for_covariates(
    prior: IntervalPrior, forecasts: Floats, uses_covariates: Mask, offset: Floats, period: int
) -> IntervalPrior:
    """The prior is learned from history alone, and narrows as far as covariates tell something new.

    That shows in how far the forecasts [..., member, lead] of the members that use covariates lie from the nearest
    of the others. Where the covariates are useless or have ended, one of those says the same.
    """
    if uses_covariates.all() or not uses_covariates.any():
        return prior
    logs = np.log(forecasts + offset)
    apart = np.abs(logs[..., ~uses_covariates, :] - logs[..., uses_covariates, :].mean(-2, keepdims=True))
    totals = (apart / prior.errors[..., None, :]).cumsum(-1, np.float64)
    over_last_day = np.concatenate([totals[..., :period], totals[..., period:] - totals[..., :-period]], -1)
    move = over_last_day.min(-2) / np.arange(1, forecasts.shape[-1] + 1).clip(max=period)
    return replace(prior, errors=prior.errors * (1 - _MAX_NARROWING * (move / _FULL_NARROWING_MOVE).clip(max=1)))
