"""How a grid responds to the weather and the calendar, whatever the lead time.

Wind and demand are far from linear in the weather, and the same curve holds at every lead. So it is
learned once, from all hours, and what it expects of the intensity and of each source becomes an
input of the forecasters. Both sides are taken relative to their last week, which removes trends.
"""

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats
from lowtide.data.times import DAY, WEEK, YEAR
from lowtide_statistical.ridge import ridge
from lowtide_statistical.windows import Windows, by_cycle, harmonics, smoothed

_KNOTS = np.array([-1.0, 0.0, 1.0, 2.0], np.float32)
_WEEKLY_ORDERS = (1, 2, 3, 4, 5, 6, 8, 9, 13, 15)
_PENALTY = 0.01
_AMPLE_ROWS = 10_000  # With fewer, the penalty grows in proportion.
_MOST_INTERACTING = 8
_CHUNK = 64  # Origins at a time, to bound memory.


def fit_response(windows: Windows, covariates: Floats, targets: Floats, weights: Floats) -> Floats:
    """The coefficients [term, output] that `expected` takes.

    `covariates` are standardised, [origin, step, variable]. `targets` are anomalies [origin, lead, output] from
    lead 0 on, and `weights` has one value per origin.
    """
    leads = targets.shape[1]
    back = windows.back
    parts = []
    for rows in _chunks(len(targets)):
        terms = _terms(windows, rows, covariates[rows, : back + leads])
        usual = by_cycle(terms[:, :back], windows.period).mean(1)
        parts.append(terms[:, back:] - usual[:, np.arange(leads) % windows.period])
    usable = ~np.isnan(targets[:, :, 0]) & _any_known(covariates[:, back : back + leads])
    row_weights = np.broadcast_to(weights[:, None], usable.shape)[usable]
    penalty = _PENALTY * max(1.0, _AMPLE_ROWS / max(1, usable.sum()))
    return ridge(np.concatenate(parts)[usable], np.nan_to_num(targets[usable]), penalty, row_weights)


def expected(windows: Windows, covariates: Floats, coefficients: Floats) -> Floats:
    """The fitted response [origin, step, output] over the covariates' whole window, and NaN where all are missing."""
    parts = [_terms(windows, rows, covariates[rows]) @ coefficients for rows in _chunks(len(covariates))]
    return np.where(_any_known(covariates)[..., None], np.concatenate(parts), np.float32(np.nan))


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


def _any_known(covariates: Floats) -> np.ndarray:
    return np.asarray(~np.isnan(covariates).all(2))


def _terms(windows: Windows, rows: slice, covariates: Floats) -> Floats:
    """The regression's inputs [origin, step, term] for the origins in `rows`. A missing covariate is taken as usual."""
    steps = np.arange(covariates.shape[1])
    usual = np.nan_to_num(mean_known(by_cycle(covariates[:, : windows.back], windows.period), 1))
    now = np.where(np.isnan(covariates), usual[:, steps % windows.period], covariates)
    times = windows.starts[rows, None] + (steps - windows.back) * windows.step
    daily = harmonics(times, DAY, (1, 2))
    yearly = harmonics(times, YEAR, (1,))
    around = smoothed(now, 3, 3)
    before = smoothed(now, 23, 0)

    def products(left: Floats, right: Floats) -> Floats:
        """Every variable of `left` times every variable of `right`."""
        return (left[..., None] * right[..., None, :]).reshape(*times.shape, -1)

    def bends(values: Floats) -> Floats:
        """How far each variable lies above each knot, which lets a linear fit bend there."""
        return (values[..., None] - _KNOTS).clip(0).reshape(*times.shape, -1)

    first, second = np.triu_indices(min(now.shape[2], _MOST_INTERACTING), 1)
    linear = [now, around, smoothed(now, 5, 0), before, smoothed(now, 0, 12), smoothed(now, 71, 0)]
    return np.concatenate(
        [
            *linear,
            bends(now),
            bends(before),
            products(now, daily),
            products(before, daily),
            products(np.abs(before), daily),
            products(now, yearly),
            around[..., first] * around[..., second],
            harmonics(times, WEEK, _WEEKLY_ORDERS),
        ],
        -1,
    )
