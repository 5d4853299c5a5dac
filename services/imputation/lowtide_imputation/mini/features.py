"""The features of each missing value.

The baseline is the series' daily profile, pinned to both edges of the gap. The network has two inputs, whose names the
ONNX file fixes: `hints` are candidate corrections to the baseline, and `facts` are context features that say how far
each can be trusted here. All are free of units and of the step, so one network serves every grid from 5 to 60
minutes, and the work grows with the number of gaps.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats, Ints, Mask
from lowtide.data.times import HOUR, period_of

HINTS = 51
FACTS = 48

_EDGE_STEPS = np.array([1, 2, 3, 4, 6, 9, 14])
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 18])
_DAYS_AROUND = np.outer([1, 2, 7, *range(3, 7), *range(8, 29)], [-1, 1]).ravel()
_NAMED_DAYS = 6  # The first few of the above get a hint each; the rest count only as look-alikes.
_MAX_HINT = 50  # In units of `GapFeatures.scale`.


@dataclass(frozen=True)
class GapFeatures:
    """One row per missing value. The network's answer, times `scale`, is added to `base`."""

    base: Floats
    scale: Floats
    hints: Floats
    facts: Floats


def gap_features(values: Floats, step: int, missing: Ints) -> GapFeatures:
    """The features of each of `missing`: hints as [missing, HINTS] and facts as [missing, FACTS].

    `values` is one series, or several as rows, each with at least one observation. `missing` are positions of gaps in
    all the rows laid end to end. `step` is in seconds.
    """
    rows = np.atleast_2d(values).astype(np.float64)
    count = rows.shape[1]
    observed_rows = ~np.isnan(rows)
    observed = observed_rows.ravel()
    known = np.flatnonzero(observed)
    period = period_of(step)
    series = missing // count
    first = series * count
    last = first + count - 1
    # The observations on either side of each gap. At an end of the series, both are the same one.
    left, right = _observations_around(missing, known, count)
    span = np.maximum(right - left, 1)
    along = (missing - left) / span * (right > left)  # From 0 at the left edge to 1 at the right.

    def detrended(curve: Floats, at: Ints = missing, start: Ints = left, end: Ints = right) -> Floats:
        """How far a curve deviates from the straight line between the gap's edges."""
        deviations: Floats = curve[..., at] - (1 - along) * curve[..., start] - along * curve[..., end]
        return deviations

    # The baseline: the daily profile, plus a straight line through what that leaves unexplained.
    shape_rows, volatility = _seasonal_profiles(rows, period, max(1, HOUR // step))
    shapes, volatility = shape_rows.reshape(len(shape_rows), -1), volatility.ravel()
    rest = _interpolated(rows.ravel() - shapes[0], known, count)
    filled = rest + shapes[0]
    rest_rows, filled_rows = rest.reshape(rows.shape), filled.reshape(rows.shape)
    base = filled[missing]

    # The scale: how much the unexplained part usually changes over the distance to the nearest observation.
    lags = np.append(_LAGS, [max(1, period // 2), period])
    variogram = (_variogram(rest_rows, observed_rows, lags) + 1e-6 * np.abs(filled_rows).mean(1) + 1e-9)[:, series]
    unit = variogram[3]
    nearest = np.minimum(np.abs(missing - left), np.abs(right - missing))
    order = np.argsort(lags)
    shares = np.array([np.interp(nearest, lags[order], own) for own in np.eye(len(lags))])
    scale = (shares * variogram[order]).sum(0)

    # What happened just outside the gap.
    sides = np.concatenate([left - _EDGE_STEPS[:, None], right + _EDGE_STEPS[:, None]]).clip(first, last)
    edges = np.repeat([left, right], len(_EDGE_STEPS), 0)
    closest = [0, 1, len(_EDGE_STEPS), len(_EDGE_STEPS) + 1]
    deviations = detrended(shapes)
    volatility_before = np.where(right > left, volatility[missing] - volatility[left], 0)
    volatility_across = np.abs(volatility[right] - volatility[left]) + 1e-12

    # The same stretch on other days, as [day, missing]. Near, well observed and similar days count for more.
    shifts = _DAYS_AROUND[:, None] * period
    inside = (np.minimum(left, missing) + shifts >= first) & (np.maximum(right, missing) + shifts <= last)
    at, start, end = (position + shifts * inside for position in (missing, left, right))
    seen = observed[at] & inside
    other_days = (detrended(filled, at, start, end) - deviations[0]) * inside
    distance = (1 - along) * (filled[start] - filled[left]) ** 2 + along * (filled[end] - filled[right]) ** 2
    distance += (filled[end] - filled[start] - filled[right] + filled[left]) ** 2
    day_weights = seen * (1.0 + observed[start] + observed[end]) / (1 + np.abs(_DAYS_AROUND[:, None]) / 7)
    similarity = day_weights / (1 + distance / (2 * scale**2)) ** 2
    same_time = (filled[at] - base) * inside

    def average(hints: Floats, weights: Floats) -> Floats:
        """The weighted mean over days, drawn towards zero where there is little weight."""
        mean: Floats = (hints * weights).sum(0) / (weights.sum(0) + 0.1)
        return mean

    # How other days differed at the gap's edges, in level and in slope, and what that meant in between.
    inward = [filled[start] - filled[np.maximum(start - 2, first)], filled[end] - filled[np.minimum(end + 2, last)]]
    own = [filled[left] - filled[np.maximum(left - 2, first)], filled[right] - filled[np.minimum(right + 2, last)]]
    edge_differences = np.stack(
        [filled[start] - filled[left], filled[end] - filled[right], *np.subtract(inward, np.array(own)[:, None])]
    )
    regressed = [
        _intercept(edge_differences[:count] / scale, other_days, weights, penalty)
        for count, weights, penalty in (
            (2, day_weights, 1.0),
            (4, day_weights, 2.0),
            (4, np.sqrt(similarity * day_weights), 0.5),
        )
    ]
    levels = _local_means(rest_rows, observed_rows, missing, np.array([8, period, 4 * period])[:, None] + nearest)
    hints = np.vstack(
        [
            deviations[0],
            deviations[1:-1] - deviations[0],
            deviations[-1],
            rest[sides] - rest[edges],
            filled[sides[closest]] - filled[edges[closest]],
            rest[right] - rest[left],
            filled[right] - filled[left],
            (rest[right] - rest[left]) * (volatility_before / volatility_across - along),
            filled[left] - base,
            filled[right] - base,
            other_days[:_NAMED_DAYS],
            same_time[:2],
            average(other_days, similarity),
            average(other_days, day_weights),
            average(same_time, similarity),
            average(same_time, day_weights),
            average((filled[start] - filled[left]) * inside, day_weights),
            average((filled[end] - filled[right]) * inside, day_weights),
            *regressed,
            levels - rest[missing],
            np.fmin.reduce(rows, 1)[series] - base,
            np.fmax.reduce(rows, 1)[series] - base,
            mean_known(rows, 1)[series] - base,
        ]
    )
    movement = np.abs(np.diff(rest_rows, prepend=rest_rows[:, :1]))
    moved = np.zeros_like(observed_rows)
    moved[:, 1:] = observed_rows[:, 1:] & observed_rows[:, :-1]
    facts = np.vstack(
        [
            np.log(variogram / unit),
            _skills(filled_rows, shape_rows, observed_rows)[:, series],
            np.full(len(missing), np.log(period / 24)),
            observed_rows.mean(1)[series],
            np.log(np.abs([missing - left, right - missing])),
            1 / np.abs([missing - left, right - missing]),
            along,
            right == left,
            np.log(scale / unit),
            np.log(volatility_across / span / (volatility[last] / count + 1e-12) + 0.05),
            np.log(_local_means(movement, moved, missing, 12 + nearest) / variogram[0] + 0.05),
            observed[sides[[0, 1, 3, 5, 7, 8, 10, 12]]],
            seen[:_NAMED_DAYS],
            np.log([similarity.sum(0) + 0.1, day_weights.sum(0) + 0.1]),
            np.log(np.sqrt(average((same_time - average(same_time, day_weights)) ** 2, day_weights)) / scale + 0.05),
            np.log(np.sqrt(average(other_days**2, day_weights)) / scale + 0.05),
        ]
    )
    scaled_hints = (hints / scale).T.clip(-_MAX_HINT, _MAX_HINT)
    return GapFeatures(base, scale, scaled_hints.astype(np.float32), facts.T.astype(np.float32))


def _observations_around(gaps: Ints, known: Ints, count: int) -> tuple[Ints, Ints]:
    """The nearest of `known` before and after each gap in its own row of `count` steps, or else the one that it has."""
    following = known.searchsorted(gaps)
    before, after = known[np.maximum(following - 1, 0)], known[np.minimum(following, len(known) - 1)]
    row = gaps // count
    return np.where(before // count == row, before, after), np.where(after // count == row, after, before)


def _interpolated(curve: Floats, known: Ints, count: int) -> Floats:
    """Rows of `count` steps laid end to end, each with straight lines across its gaps, and level at its ends."""
    gaps = np.flatnonzero(np.isnan(curve))
    left, right = _observations_around(gaps, known, count)
    filled = curve.copy()
    filled[gaps] = curve[left] + (curve[right] - curve[left]) * (gaps - left) / np.maximum(right - left, 1)
    return filled


def _seasonal_profiles(values: Floats, period: int, per_hour: int) -> tuple[Floats, Floats]:
    """Curves [curve, series, step] that change as each series usually does, and a running total of its volatility.

    They are built from changes between observed neighbours, which a wandering level hardly disturbs.
    A day never counts towards its own shape. The curves are: the surrounding weeks, the nearest days,
    all days, the same weekday, and the pattern within each hour.
    """
    series, count = values.shape
    days = math.ceil(count / period)
    changes = np.full((series, days * period), np.nan)
    changes[:, 1:count] = np.diff(values)
    changes = changes.reshape(series, days, period)
    unknown = np.isnan(changes)
    changes[unknown] = 0
    known = (~unknown).astype(np.float64)
    everything, within_weeks, within_days, same_weekday = _day_weights(days)

    def mean(weights: Floats, of: Floats, prior: Floats | float, prior_weight: float) -> Floats:
        weighted: Floats = (weights @ of + prior_weight * prior) / (weights @ known + prior_weight)
        return weighted

    overall = mean(everything, changes, 0.0, 0.5)
    weeks = mean(within_weeks, changes, overall, 1.5)
    nearby = mean(within_days, changes, weeks, 0.3)
    weekday = mean(same_weekday, changes, weeks, 0.7)
    residual = (changes - weeks) * known
    by_hour = (series, -1, per_hour)
    within_hour = residual.reshape(by_hour).sum(1) / (known.reshape(by_hour).sum(1) + 3)
    hourly = np.tile(within_hour - within_hour.mean(1, keepdims=True), days * period // per_hour).reshape(changes.shape)
    squares = residual**2
    volatility = mean(
        everything, squares, squares.sum((1, 2), keepdims=True) / (known.sum((1, 2), keepdims=True) + 1), 1.0
    )
    curves = np.stack([weeks, nearby, overall, weekday, hourly, volatility])
    curves[:-1] -= curves[:-1] @ np.full((period, 1), 1 / period)
    totals = curves.reshape(len(curves), series, -1)[..., :count].cumsum(2)
    return totals[:-1], totals[-1]


@lru_cache(128)
def _day_weights(days: int) -> tuple[Floats, Floats, Floats, Floats]:
    """[day, other day] weights: of all days, the surrounding weeks, the nearest days, and the same weekday."""
    apart = np.abs(np.arange(days)[:, None] - np.arange(days))
    everything, within_weeks, within_days = (np.exp(-apart / reach) * (apart > 0) for reach in (30, 6, 1.5))
    return everything, within_weeks, within_days, everything * (apart % 7 == 0)


def _intercept(inputs: Floats, target: Floats, weights: Floats, penalty: float) -> Floats:
    """For each missing value, a ridge regression across days, read off where the inputs [input, day, value] are 0."""
    design = np.concatenate([np.ones_like(inputs[:1]), inputs]).transpose(2, 0, 1)
    weighted = design * weights.T[:, None]
    gram = weighted @ design.transpose(0, 2, 1) + np.diag([0.1] + [penalty] * len(inputs))
    intercepts: Floats = np.linalg.solve(gram, weighted @ target.T[..., None])[:, 0, 0]
    return intercepts


def _variogram(curves: Floats, observed: Mask, lags: Ints) -> Floats:
    """[lag, series]: the root mean square change over each lag, between observed values where there are enough."""
    sizes = np.zeros((len(lags), len(curves)))
    for row, lag in enumerate(np.minimum(lags, curves.shape[1] - 1)):
        if lag:
            squares = np.square(curves[:, lag:] - curves[:, :-lag])
            both = (observed[:, lag:] & observed[:, :-lag]).astype(np.float64)
            sizes[row] = (np.vecdot(squares, both) + 3 * squares.mean(1)) / (both.sum(1) + 3)
    return np.sqrt(sizes)


def _skills(filled: Floats, shapes: Floats, observed: Mask) -> Floats:
    """By series: how much of the observed changes each shape explains, and by what factor it should be scaled."""
    pairs = (observed[:, 3:] & observed[:, :-3]).astype(np.float64)
    actual = (filled[:, 3:] - filled[:, :-3]) * pairs
    usual = (shapes[..., 3:] - shapes[..., :-3]) * pairs
    size = np.vecdot(actual, actual) + 1e-12
    agreement = np.vecdot(usual, actual)
    usual_size = np.vecdot(usual, usual) + 1e-12
    errors = np.log((size - 2 * agreement + usual_size).clip(0) / size + 0.01).clip(max=2)
    return np.concatenate([errors, (agreement / usual_size).clip(-1, 2)[:4]])


def _local_means(curves: Floats, known: Mask, centres: Ints, reaches: Ints) -> Floats:
    """The mean of the known values within `reaches` steps of each centre in its own row, or zero if there are none."""
    count = curves.shape[1]
    totals, counts = np.zeros((2, len(curves), count + 1))
    (curves * known).cumsum(1, out=totals[:, 1:])
    counts[:, 1:] = known.cumsum(1, np.int32)
    row, position = np.divmod(centres, count)
    first = np.maximum(position - reaches, 0)
    stop = np.minimum(position + reaches + 1, count)
    means: Floats = (totals[row, stop] - totals[row, first]) / np.maximum(counts[row, stop] - counts[row, first], 1)
    return means
