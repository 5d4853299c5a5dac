"""Numbers that stand for "unknown". Those that are merely implausible are left to screening."""

import numpy as np

from lowtide.data.series import MAX_INTENSITY, Floats, Mask

_SMALL = (-1, -9, -99)
_LARGE = (-999, -9999, -99999, -999999, -9999999)
_RARE_SHARE = 0.05
_CLEAR_OF_ZERO = 10


def in_intensity(values: Floats) -> Mask:
    """Which values no intensity can have. None, if most are really negative: that column is something else."""
    negative = values < 0
    is_real = negative & ~np.isin(np.trunc(values), _SMALL + _LARGE)
    if is_real.sum() > (~np.isnan(values)).sum() / 2:
        return np.zeros(len(values), bool)
    return negative | (values > MAX_INTENSITY)


def in_generation(amounts: Floats) -> Mask:
    """Which amounts are placeholders. Output can be negative, so one counts only if the others stay far from it."""
    found: Mask = np.isinf(amounts)
    small = np.isin(amounts, _SMALL)
    large = np.isin(np.trunc(amounts), _LARGE)
    lowest = np.fmin.reduce(np.where(small | large | found, np.inf, amounts))
    found |= large & (amounts < 2 * lowest)
    if lowest > _CLEAR_OF_ZERO and small.mean() <= _RARE_SHARE:  # Not a plant that idles, or solar at night.
        found |= small
    return found
