"""Two reasons why a young series' evidence would make its intervals too wide, and the correction for each."""

from dataclasses import replace

import numpy as np

from lowtide.data.series import Floats, Mask
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide_conformal.widths import Widths

_LEARNING_EXPONENT = 0.16  # At first, errors fall with this power of the history's length.
_MOST_NARROWING = 0.18  # It is reached where covariates move the forecast by
_TELLING_MOVE = 0.4  # this share of the usual error.


def as_if_made_now(past: Floats, actual: Floats, history_days: float, offset: Floats) -> Floats:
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


def with_covariates(widths: Widths, forecasts: Floats, informed: Mask, offset: Floats, period: int) -> Widths:
    """Widths are learned from history alone, and narrow as far as covariates tell something new.

    That shows in how far the `informed` members' forecasts, of [..., member, lead], lie from the nearest of the others.
    Where the covariates are useless or have ended, one of those says the same.
    """
    if informed.all() or not informed.any():
        return widths
    logs = np.log(forecasts + offset)
    apart = np.abs(logs[..., ~informed, :] - logs[..., informed, :].mean(-2, keepdims=True))
    totals = (apart / widths.errors[..., None, :]).cumsum(-1, np.float64)
    over_last_day = np.concatenate([totals[..., :period], totals[..., period:] - totals[..., :-period]], -1)
    move = over_last_day.min(-2) / np.arange(1, forecasts.shape[-1] + 1).clip(max=period)
    return replace(widths, errors=widths.errors * (1 - _MOST_NARROWING * (move / _TELLING_MOVE).clip(max=1)))
