"""Intervals for imputed values, from trials in which observed values were hidden and imputed."""

from collections.abc import Sequence

import numpy as np

from lowtide.data.arrays import neighbours
from lowtide.data.series import Floats, Ints, Mask
from lowtide_conformal.intervals import Bounds, fallback_bounds

_NEIGHBOURS = 300  # The fewest trial errors to judge a gap by, if there are that many.
_SAME_DEPTH = 0.05  # Depths are rounded to one decimal, so those this close count as equal.
_TRUSTED_EXTRA_DEPTH = 0.7  # Past the deepest trial. That is about twice its variance.


def imputation_bounds(
    observed: Floats, fills: Floats, trials: Sequence[tuple[Ints, Floats]], coverage: float
) -> Bounds:
    """An interval around each of `fills`, the values imputed for the NaNs of `observed`, in order.

    A trial is the positions that were hidden and the values imputed there. Each fill is judged by the trial errors
    at positions about as deep inside a gap as its own. With too few trials for `coverage`, a share between 0 and 1,
    the bounds are `fallback_bounds`.
    """
    known = ~np.isnan(observed)
    depths: list[Floats] = [np.zeros(0)]
    errors: list[Floats] = [np.zeros(0)]
    for hidden, imputed in trials:
        left_over = known.copy()
        left_over[hidden] = False
        depths.append(_depth(left_over)[hidden])
        errors.append(np.abs(observed[hidden] - imputed))
    order = np.argsort(np.concatenate(depths), kind="stable")
    trial_depth = np.concatenate(depths)[order]
    trial_error = np.concatenate(errors)[order]
    count = min(len(order), max(_NEIGHBOURS, len(order) // 20, int(10 / (1 - coverage))))
    tried = {position for hidden, _ in trials for position in hidden.tolist()}
    if (len(tried) + 1) * (1 - coverage) < 1:
        return fallback_bounds(fills, observed, coverage)

    wanted, slots = np.unique(np.round(_depth(known)[~known], 1), return_inverse=True)
    margin = np.empty(len(wanted))
    deepest = trial_depth[-1]
    for slot, depth in enumerate(wanted):
        first, stop = np.searchsorted(trial_depth, [depth - _SAME_DEPTH, depth + _SAME_DEPTH])
        if stop - first < count:
            first = min(max(0, (first + stop - count) // 2), len(order) - count)
            stop = first + count
        level = min(1.0, coverage * (stop - first + 1) / (stop - first))
        margin[slot] = np.quantile(trial_error[first:stop], level, method="higher")
    # Beyond the trials' depth, errors may well be larger than any that was seen.
    calibrated = bool((wanted <= deepest + _TRUSTED_EXTRA_DEPTH).all())
    return Bounds.of(fills - margin[slots], fills + margin[slots], calibrated=calibrated)


def _depth(known: Mask) -> Floats:
    """The log variance that a random walk would have at each position, given the known values around it."""
    before, after = neighbours(known)
    positions = np.arange(len(known))
    from_left = (before >= 0) / np.maximum(positions - before, 1)
    from_right = (after < len(known)) / np.maximum(after - positions, 1)
    depth: Floats = -np.log(from_left + from_right + 1e-12)
    return depth
