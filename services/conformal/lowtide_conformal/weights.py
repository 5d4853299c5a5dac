"""The weights of `auto`'s members, by lead time, from their residuals on the grid."""

import numpy as np

from lowtide.data.series import Floats
from lowtide.modelling.discontinuities import cross_fade

_BAND_STARTS_DAYS = np.array([0, 0.125, 0.5, 1, 2, 3, 4, 7, 14])
_SHARPNESS = 8
_PRIOR_DAYS = 1  # How many days of evidence it takes to outweigh the belief that a member is typical,
_KNOWN_PRIOR_DAYS = 30  # and to outweigh an error that is known from other grids.
_KNOWN_PRIOR_LASTS_DAYS = 65  # It fades over the second half, as the other members learn the grid.
_SHARED_WEATHER_DAYS = 3  # Hindcasts this close together err alike.


def member_weights(hindcasts: Floats, actual: Floats, expected: Floats, period: int) -> tuple[Floats, Floats]:
    """Weights that sum to 1 over the members, from `hindcasts` [day, member, lead] and `actual` [day, lead].

    Both have NaN where there is no value. `expected` holds each member's relative error as known beforehand, or 0.

    Returns the weights for a new forecast, [member, lead], and those for each
    hindcast, [day, member, lead]. A hindcast's leave out the days around it, which would leak into its blend.

    A weight falls with a high power of the member's own error, pooled over a band of leads. Solving for the best blend
    from the errors' covariance does no better: two months of correlated days cannot settle it.
    """
    sums = hindcasts + actual[:, None]
    known = ~np.isnan(sums)
    answering = np.maximum(known.sum(1, keepdims=True), 1)
    level = np.where(known, sums, 0).sum(1, keepdims=True) / answering + 1e-3
    errors = np.where(known, np.abs(hindcasts - actual[:, None]), 0) / level
    # Members may have answered on different days, so each is set against all members on its own days.
    typical = errors.sum(1, keepdims=True) / answering * known

    steps = hindcasts.shape[2]
    firsts = np.unique(np.ceil(_BAND_STARTS_DAYS * period).astype(int))
    firsts = firsts[firsts < steps]
    stops = np.append(firsts[1:], steps)

    days = np.arange(len(hindcasts))
    counted = np.vstack([np.abs(days[:, None] - days) > _SHARED_WEATHER_DAYS, np.ones(len(days), bool)])

    def by_band(cells: np.ndarray) -> Floats:
        """[each hindcast and then the new forecast, member, band]: the band's mean, summed over the days that count."""
        means = np.add.reduceat(cells, firsts, axis=2, dtype=np.float64) / (stops - firsts)
        return np.tensordot(counted, means, axes=1)

    days_scored = by_band(known)
    relative_error = (by_band(errors) + 1e-9) / (by_band(typical) + 1e-9)
    prior_error = np.where(expected > 0, expected, 1)[:, None]
    known_prior_days = _KNOWN_PRIOR_DAYS * (2 - 2 * days_scored / _KNOWN_PRIOR_LASTS_DAYS).clip(0, 1)
    prior_days = _PRIOR_DAYS + (expected > 0)[:, None] * known_prior_days
    skill = ((relative_error * days_scored + prior_error * prior_days) / (days_scored + prior_days)) ** -_SHARPNESS
    weights = (skill / skill.sum(1, keepdims=True)).astype(np.float32) @ cross_fade(firsts, stops, steps)
    return weights[-1], weights[:-1]


def weighted_mean(forecasts: Floats, weights: Floats) -> Floats:
    """The weighted mean of [..., member, lead] over the members that have a value, or NaN if none has."""
    shares = np.where(np.isnan(forecasts), 0, weights + np.float32(1e-12))
    with np.errstate(invalid="ignore"):
        mean: Floats = (shares * np.nan_to_num(forecasts)).sum(-2) / shares.sum(-2)
    return mean
