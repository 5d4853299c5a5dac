"""How a grid responds to the weather and the calendar, whatever the lead time.

Wind and demand are far from linear in the weather, and the same curve holds at every lead. So it is
learned once, from all hours, and what it expects of the intensity and of each source becomes an
input of the forecasters. Both sides are taken relative to their last week, which removes trends.
"""

import numpy as np

from lowtide.data.arrays import zeroed
from lowtide.data.series import Floats, Mask
from lowtide.data.times import DAY, WEEK, YEAR
from lowtide_statistical.ridge import ridge
from lowtide_statistical.windows import Windows, harmonics, mean_cycle, moving_means, products

_KNOTS = np.array([-1.0, 0.0, 1.0, 2.0], np.float32)
_WEEKLY_ORDERS = (1, 2, 3, 4, 5, 6, 8, 9, 13, 15)
_PENALTY = 0.01
_AMPLE_ROWS = 10_000  # With fewer, the penalty grows in proportion.
_MAX_INTERACTING = 8
_CHUNK = 32  # Origins at a time, which then fit in the processor's cache.


def fit_response(windows: Windows, covariates: Floats, targets: Floats, weights: Floats) -> Floats:
    """The coefficients [term, output] that `expected` takes.

    `covariates` are standardised, [variable, step, origin]. `targets` are anomalies [output, lead, origin] from
    lead 0 on, and `weights` has one value per origin.
    """
    leads = targets.shape[1]
    back = windows.back
    phases = np.arange(leads) % windows.period
    parts = []
    for chunk in _chunks(len(weights)):
        terms = _terms(windows, chunk, covariates[:, : back + leads, chunk])
        parts.append(terms[:, back:] - mean_cycle(terms[:, :back], windows.period)[:, phases])
    inputs = np.concatenate(parts, -1)
    usable = ~np.isnan(targets[0]) & _any_known(covariates[:, back : back + leads])
    penalty = _PENALTY * max(1.0, _AMPLE_ROWS / max(1, usable.sum()))
    return ridge(_as_rows(inputs), _as_rows(zeroed(targets)), penalty, (weights * usable).ravel())


def expected(windows: Windows, covariates: Floats, coefficients: Floats) -> Floats:
    """The fitted response [output, step, origin] over the covariates' whole window, and NaN where all are missing."""
    parts = [
        np.tensordot(coefficients.T, _terms(windows, chunk, covariates[..., chunk]), 1)
        for chunk in _chunks(covariates.shape[-1])
    ]
    return np.where(_any_known(covariates), np.concatenate(parts, -1), np.float32(np.nan))


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


def _as_rows(variables: Floats) -> Floats:
    return variables.reshape(len(variables), -1).T


def _any_known(covariates: Floats) -> Mask:
    return np.asarray(~np.isnan(covariates).all(0))


def _terms(windows: Windows, chunk: slice, covariates: Floats) -> Floats:
    """The regression's inputs [term, step, origin] for a chunk of origins. A missing covariate is taken as usual."""
    steps = np.arange(covariates.shape[1])
    usual = zeroed(mean_cycle(covariates[:, : windows.back], windows.period))
    now = np.where(np.isnan(covariates), usual.take(steps % windows.period, 1), covariates)
    times = windows.starts[chunk] + (steps[:, None] - windows.back) * windows.step
    daily = harmonics(times, DAY, (1, 2))
    around, before, *other_spans = moving_means(now, (3, 3), (23, 0), (5, 0), (0, 12), (71, 0))
    first, second = np.triu_indices(min(len(now), _MAX_INTERACTING), 1)
    return np.concatenate(
        [
            now,
            around,
            before,
            *other_spans,
            # How far each variable lies above each knot, which lets a linear fit bend there.
            *(np.maximum(values, knot) - knot for values in (now, before) for knot in _KNOTS),
            products(now, daily),
            products(before, daily),
            products(np.abs(before), daily),
            products(now, harmonics(times, YEAR, (1,))),
            around[first] * around[second],
            harmonics(times, WEEK, _WEEKLY_ORDERS),
        ]
    )
