"""The weights of `auto`'s members, by lead time, from their past out-of-sample errors on the grid."""

import numpy as np

from lowtide.replays import WINDOW_CYCLES
from lowtide.series import Floats, Ints, Mask

_BAND_STARTS_DAYS = np.array([0, 0.125, 0.5, 1, 2, 3, 4, 7, 14])
_HALF_LIFE_DAYS = 40.0
_SHARPNESS = 4.0
_SHRINKAGE = 0.15
_PRIOR_DAYS = 3.0


def member_weights(past: Floats, actual: Floats, days: Ints, wanted_days: Ints, present: Mask, period: int) -> Floats:
    """[wanted day, member, lead] weights, which sum to 1 over the members that are `present` [wanted day, member].

    `past` [day, member, lead] holds the forecasts from each of `days`, and `actual` [day, lead] their
    truth, with NaN where there is none. A day's errors count only once all of a band's leads lie
    before the wanted day.

    The weights minimise the blend's past squared error, pulled towards weights that go by each
    member's own error alone, because two months of correlated days cannot settle more than that.
    """
    leads = np.arange(past.shape[2])
    firsts = np.unique(np.ceil(_BAND_STARTS_DAYS * period).astype(int))
    firsts = firsts[firsts < len(leads)]
    stops = np.append(firsts[1:], len(leads))
    weights = np.empty((len(wanted_days), past.shape[1], len(leads)), np.float32)
    age = wanted_days[:, None] - days
    for first, stop in zip(firsts, stops, strict=True):
        recency = 0.5 ** (age.clip(0) / _HALF_LIFE_DAYS) * (age * period >= stop) * (age <= WINDOW_CYCLES)
        moments = _error_moments(past[:, :, first:stop], actual[:, first:stop], recency)
        weights[:, :, first:stop] = _solve(moments, present)[:, :, None]
    return weights


def _error_moments(past: Floats, actual: Floats, recency: Floats) -> Floats:
    """[wanted day, member, member] mean products of relative errors, scaled so that the typical member has 1."""
    known = ~np.isnan(past + actual[:, None])
    members = np.maximum(known.sum(1, keepdims=True), 1)
    level = np.where(known, past + actual[:, None], 0).sum(1, keepdims=True) / members
    errors = np.where(known, past - actual[:, None], 0) / (level + 1e-3)
    # Dividing by the root of the hour's typical error makes squares count like absolute errors.
    errors = errors / np.sqrt(np.abs(errors).sum(1, keepdims=True) / members + 1e-3)
    products = np.tensordot(recency, errors @ errors.transpose(0, 2, 1), 1) / errors.shape[2]
    counts = np.tensordot(recency, known.astype(float) @ known.transpose(0, 2, 1), 1) / errors.shape[2]
    typical = np.trace(products, axis1=1, axis2=2) / (np.trace(counts, axis1=1, axis2=2) + 1e-9) + 1e-12
    unknown = 0.7 + 0.3 * np.eye(past.shape[1])
    moments: Floats = (products / typical[:, None, None] + _PRIOR_DAYS * unknown) / (counts + _PRIOR_DAYS)
    return moments


def _solve(moments: Floats, present: Mask) -> Floats:
    identity = np.eye(moments.shape[1])
    own_error = np.diagonal(moments, axis1=1, axis2=2)
    prior = present * own_error**-_SHARPNESS
    prior /= prior.sum(1, keepdims=True) + 1e-300
    # Members with histories of different lengths can make the moments indefinite.
    spectrum, axes = np.linalg.eigh(moments)
    pull = _SHRINKAGE * (prior * own_error).sum(1)[:, None, None] + 1e-9
    system = (axes * spectrum.clip(0)[:, None]) @ axes.transpose(0, 2, 1) + pull * identity
    active, weights = present.copy(), prior
    for _ in range(moments.shape[1]):
        reduced = np.where(active[:, None] & active[:, :, None], system, identity)
        sides = np.stack([pull[:, 0] * prior * active, active], 2)
        towards_prior, towards_sum = np.linalg.solve(reduced, sides).transpose(2, 0, 1)
        missing = (1 - towards_prior.sum(1, keepdims=True)) / (towards_sum.sum(1, keepdims=True) + 1e-300)
        weights = (towards_prior + missing * towards_sum) * active
        if (weights >= 0).all():
            break
        active &= weights >= 0
    return weights
