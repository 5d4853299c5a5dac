"""The weights of `auto`'s members, by lead time, from their past out-of-sample errors on the grid."""

import numpy as np

from lowtide.data.series import Floats, Ints, Mask
from lowtide.modelling.replays import WINDOW_CYCLES

_BAND_STARTS_DAYS = np.array([0, 0.125, 0.5, 1, 2, 3, 4, 7, 14])
_SHARPNESS = 8
_PRIOR_DAYS = 1


def member_weights(past: Floats, actual: Floats, days: Ints, wanted_days: Ints, present: Mask, period: int) -> Floats:
    """[wanted day, member, lead] weights, which sum to 1 over the members that are `present` [wanted day, member].

    `past` [day, member, lead] holds the forecasts from each of `days`, and `actual` [day, lead] their
    truth, with NaN where there is none. A day's errors count only once all of a band's leads lie
    before the wanted day.

    A weight falls with a high power of the member's own error. Solving for the best blend from the
    errors' covariance does no better: two months of correlated days cannot settle it.
    """
    known = ~np.isnan(past + actual[:, None])
    members = np.maximum(known.sum(1, keepdims=True), 1)
    level = np.where(known, past + actual[:, None], 0).sum(1, keepdims=True) / members + 1e-3
    errors = np.where(known, np.abs(past - actual[:, None]), 0) / level
    # Members may have answered on different days, so each is set against all members on its own days.
    typical = errors.sum(1, keepdims=True) / members * known

    firsts = np.unique(np.ceil(_BAND_STARTS_DAYS * period).astype(int))
    firsts = firsts[firsts < past.shape[2]]
    weights = np.empty((len(wanted_days), *past.shape[1:]), np.float32)
    age = wanted_days[:, None] - days
    for first, stop in zip(firsts, [*firsts[1:], past.shape[2]], strict=True):
        counted = ((age * period >= stop) & (age <= WINDOW_CYCLES)).astype(np.float64)
        own, others, count = (counted @ part[:, :, first:stop].mean(2) for part in (errors, typical, known))
        relative = ((own + 1e-9) / (others + 1e-9) * count + _PRIOR_DAYS) / (count + _PRIOR_DAYS)
        merit = present * relative**-_SHARPNESS
        weights[:, :, first:stop] = (merit / (merit.sum(1, keepdims=True) + 1e-300))[:, :, None]
    return weights
