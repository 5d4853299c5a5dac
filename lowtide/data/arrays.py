"""Small operations on arrays with gaps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lowtide.data.series import Floats, Ints, Mask

_NEAR_CYCLES = 14


def interpolate(values: Floats) -> Floats:
    """A copy with gaps filled linearly, and by the nearest value at either end."""
    gaps = np.isnan(values)
    filled = values.copy()
    if gaps.any() and not gaps.all():
        filled[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), values[~gaps])
    return filled


def mean_known(values: Floats, axis: int) -> Floats:
    """`np.nanmean`, but quiet and quick where a whole slice is missing."""
    gaps = np.isnan(values)
    if values.size and not gaps.any():
        plain: Floats = values.sum(axis) / values.shape[axis]
        return plain
    with np.errstate(invalid="ignore"):
        mean: Floats = np.where(gaps, 0, values).sum(axis) / (~gaps).sum(axis, dtype=values.dtype)
    return mean


def zeroed(values: Floats) -> Floats:
    """A copy with zero for each gap. It is several times as quick as `np.nan_to_num`, which seeks infinities too."""
    filled = values.copy(order="K")
    np.copyto(filled, 0, where=np.isnan(values))
    return filled


def latest(flags: Mask) -> Ints:
    """For each position, the nearest flagged one at or before it, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def neighbours(observed: Mask) -> tuple[Ints, Ints]:
    """For each position, the nearest observed one at or before it (-1 if none) and at or after it (n if none)."""
    positions = np.arange(len(observed))
    after = np.minimum.accumulate(np.where(observed, positions, len(observed))[::-1])[::-1]
    return latest(observed), after


def runs(flags: Mask) -> tuple[Ints, Ints]:
    """Where each run of true values starts, and where it stops."""
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def leading(flags: Mask) -> int:
    """How many true values it begins with."""
    return len(flags) if flags.all() else int(flags.argmin())


def last(values: Floats, count: int) -> Floats:
    """The last `count` values along the last axis, padded on the left with gaps."""
    *others, length = values.shape
    padded = np.full((*others, count), np.nan, values.dtype)
    kept = min(count, length)
    padded[..., count - kept :] = values[..., length - kept :]
    return padded


def round_up(count: int, multiple: int) -> int:
    """The least multiple of `multiple` that is not below `count`."""
    return count + -count % multiple


def in_rows(values: Floats, width: int) -> Floats:
    """Rows that end with the last value. The first is padded with gaps."""
    return last(values, round_up(len(values), width)).reshape(-1, width)


def coarsen(values: Floats, factor: int) -> Floats:
    """Means of `factor` steps each, laid so that the last one ends with the array."""
    return mean_known(in_rows(values, factor), 1)


def refine(values: Floats, factor: int) -> Floats:
    """A smooth, non-negative curve with `factor` steps for each value, and that value as their mean."""
    centres = np.arange(len(values)) + 0.5
    positions = (np.arange(len(values) * factor) + 0.5) / factor
    curve = np.zeros(len(positions))
    # Interpolating shifts the means; interpolating what is still missing shifts them back.
    for _ in range(8):
        curve += np.interp(positions, centres, values - curve.reshape(-1, factor).mean(1))
    blocks = curve.reshape(-1, factor).clip(0) + 1e-12
    refined: Floats = (blocks * (values / blocks.mean(1))[:, None]).ravel()
    return refined


def means_by_step(times: Ints, values: Floats, steps: range) -> Floats:
    """The mean of the known values whose times lie in each of these steps, or NaN."""
    positions = (times - steps.start) // steps.step
    counted = (positions >= 0) & (positions < len(steps)) & ~np.isnan(values)
    totals = np.bincount(positions[counted], values[counted], len(steps))
    with np.errstate(invalid="ignore"):
        return totals / np.bincount(positions[counted], minlength=len(steps))


def fill_by_usual_cycle(values: Floats, period: int) -> Floats:
    """A copy with each gap at its time of day's mean in the weeks around, shifted to meet the values beside it.

    The shift fades over half a cycle, so the middle of a long gap is the usual day. With no value at all, gaps stay.
    """
    gaps = np.isnan(values)
    if gaps.all():
        return values.copy()
    cycles = in_rows(values, period)
    padded = np.pad(cycles, ((_NEAR_CYCLES, _NEAR_CYCLES), (0, 0)), constant_values=np.nan)
    near = mean_known(sliding_window_view(padded, 2 * _NEAR_CYCLES + 1, axis=0), 2)
    usual = np.where(np.isnan(near), interpolate(mean_known(cycles, 0)), near).ravel()[-len(values) :]
    positions = np.arange(len(values))
    before, after = neighbours(~gaps)
    distances = np.minimum(
        np.where(before < 0, np.inf, positions - before), np.where(after == len(values), np.inf, after - positions)
    )
    return np.where(gaps, usual + interpolate(values - usual) * np.exp(-2 * distances / period), values)
