"""From past forecasts and what then happened to an interval, quantiles and a mean for a new forecast.

`past` and `actual` are [day, lead], oldest day first, with NaN wherever there was no forecast or
its hour has not been observed yet. Every array may have further axes in front, for several
forecasts that have nothing to do with each other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from lowtide.data.arrays import mean_known, zeroed
from lowtide.data.series import MAX_INTENSITY, Floats, Ints, Mask
from lowtide.modelling.discontinuities import cross_fade
from lowtide.v1 import common_pb2
from lowtide_conformal.interval_priors import IntervalPrior

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

_BOUND_ROWS = slice(2)  # The lower and the upper. The quantiles follow.
_MIN_DAYS = 7
_HALF_LIFE_DAYS = 40
_PRIOR_DAYS = 2
_LOG_OFFSET = 0.3  # Of the mean level. Errors do not shrink to nothing as the intensity does.
_ADAPTATION_RATE = 0.06
_OVERLAP_ALLOWANCE = 1.4
_PRIOR_WORTH_DAYS = 20  # Of residuals.
_PRIOR_ENDS_DAYS = 70  # With this many independent days of residuals, the prior has no weight.
_WEATHER_DAYS = 4  # Further ahead than this, the hindcasts of neighbouring days share their errors.
_REVERSION_DAYS = 14  # From `_WEATHER_DAYS` until the bounds allow for a whole return to the usual level.
_REVERSION_COVERAGE = 0.95  # Quantiles nearer the middle than this allow for a part of that return.
_BIAS_HALF_LIFE_DAYS = 20
_BIAS_FADE_IN_DAYS = 30  # The bias of fewer days of residuals is mostly their weather.
_MAX_TIMES_PEAK = 4
_ROUNDING = 1e-6  # Relative. A flat grid's interval has no width but this, and its forecast is rounded.
_INDEPENDENT_HOURS = 3  # Per day: neighbouring hours err together.
_MAX_LEADS_BY_MATRIX = 192  # Up to here, a product smooths quicker than running totals do.


@dataclass(frozen=True)
class Bounds:
    lower: Floats
    upper: Floats
    calibrated: Mask  # One flag for each forecast.
    quantiles: dict[float, Floats] = field(default_factory=dict)  # By level, rising.

    @classmethod
    def of(cls, lower: Floats, upper: Floats, calibrated: bool | Mask) -> "Bounds":
        """Clipped to what an intensity can be."""
        return cls(lower.clip(0, 10 * MAX_INTENSITY), upper.clip(0, 10 * MAX_INTENSITY), np.asarray(calibrated))

    def __getitem__(self, number: int) -> "Bounds":
        """Those of one forecast among several."""
        quantiles = {level: values[number] for level, values in self.quantiles.items()}
        return Bounds(self.lower[number], self.upper[number], self.calibrated[number], quantiles)


def interval_bounds(
    method: int,
    forecast: Floats,
    past: Floats,
    actual: Floats,
    history: Floats,
    coverage: float,
    period: int,
    prior: IntervalPrior | None = None,
    levels: Sequence[float] = (),
) -> Bounds:
    """By a `lowtide.v1.IntervalMethod`. `history` holds the recent true values, and a day has `period` steps.

    The adaptive method also gives the quantiles at `levels`, which rise.
    """
    if method == common_pb2.INTERVAL_METHOD_CARBONX:
        return carbonx(forecast, past, actual, history, coverage)
    return adaptive(forecast, past, actual, history, coverage, period, prior, levels)


def carbonx(forecast: Floats, past: Floats, actual: Floats, history: Floats, coverage: float) -> Bounds:
    """As published: add to each lead the plain quantiles of that lead's residuals."""
    residuals = actual - past
    tail = (1 - coverage) / 2
    counts = (~np.isnan(residuals)).sum(-2)
    ordered = np.sort(residuals, axis=-2)
    fallback = fallback_bounds(forecast, history, coverage)

    def quantile(level: float) -> Floats:
        position = np.maximum(counts - 1, 0) * level
        below, above = (_at_rank(ordered, rounded(position).astype(int), -2) for rounded in (np.floor, np.ceil))
        between: Floats = below + (above - below) * (position % 1)
        return between

    enough = counts >= _MIN_DAYS
    lower = np.where(enough, forecast + quantile(tail), fallback.lower)
    return Bounds.of(lower, np.where(enough, forecast + quantile(1 - tail), fallback.upper), enough.all(-1))


def adaptive(
    forecast: Floats,
    past: Floats,
    actual: Floats,
    history: Floats,
    coverage: float,
    period: int,
    prior: IntervalPrior | None = None,
    levels: Sequence[float] = (),
) -> Bounds:
    """Split conformal on scaled log residuals, pooled by lead day, and widened after a run of misses.

    Each day's residuals are divided by a scale that rests on the days before it, so the scores include
    the surprise of errors growing with the season, and the new forecast is treated just as they were.
    A `prior` gives the first widths, and the residuals take over as they grow in number.
    The quantiles at `levels` come from the same scores, as further rows after the two bounds.
    """
    offset = log_offset(history)
    residuals = np.log((actual + offset[..., None]) / (past + offset[..., None]))
    sizes = np.fmax(np.abs(residuals), 0)
    known = (~np.isnan(residuals)).astype(np.float32)
    scales = _scales(sizes, known, period)
    margin, residual_share, calibrated = _conformal_margins(residuals, scales, coverage, levels, period)
    # Each row bounds a central interval. This is its coverage, negative for a lower bound.
    signed_coverage = np.array([-coverage, coverage, *(round(2 * level - 1, 9) for level in levels)])
    signed_coverage = signed_coverage.reshape(-1, *[1] * forecast.ndim)
    if prior:
        days = known.sum(-2)
        residual_share = np.minimum(residual_share, _residual_weight(days, period) ** prior.trust)
        multiples = _laplace(signed_coverage)  # The prior's own table of multiples is close to these.
        below, above = _mean_reversion_margin(forecast, history, offset, period)
        shares = np.abs(multiples) / _laplace(np.array(_REVERSION_COVERAGE))
        shares[_BOUND_ROWS] = 1
        reversion = np.where(multiples < 0, below, above) * shares
        margin = margin + reversion
        multiples[_BOUND_ROWS] = np.sign(multiples[_BOUND_ROWS]) * prior.multiple
        prior_margin = multiples * _prior_size(sizes.sum(-2), days, prior, period)
        prior_rows = _as_bounds(forecast, offset, prior_margin + reversion)
    else:
        prior_rows = (forecast + _fallback_margin(history, signed_coverage)).clip(0, 10 * MAX_INTENSITY)
    rows = residual_share * _as_bounds(forecast, offset, margin) + (1 - residual_share) * prior_rows
    rows = np.minimum(rows, _ceiling(forecast, history, offset))
    rounding = _ROUNDING * forecast
    bounds = Bounds.of(np.minimum(rows[0], forecast - rounding), np.maximum(rows[1], forecast + rounding), calibrated)
    if not levels:
        return bounds
    quantiles = _consistent_with(bounds, np.sort(rows[2:], axis=0), signed_coverage[2:] / coverage)
    return replace(bounds, quantiles=dict(zip(levels, quantiles, strict=True)))


def expected_values(forecast: Floats, past: Floats, actual: Floats, history: Floats, period: int) -> Floats:
    """The mean: the forecast, corrected at each lead by the ratio of the recent true total to the hindcasts' total.

    Every error is thus paid back over the next weeks, which keeps long totals right as the seasons change.
    """
    offset = log_offset(history)
    residuals = actual - past
    known = ~np.isnan(residuals)
    weights = 0.5 ** (np.arange(past.shape[-2], dtype=np.float32)[::-1] / _BIAS_HALF_LIFE_DAYS)
    totals = [weights @ zeroed(residuals), weights @ np.where(known, past + offset[..., None], 0), known.sum(-2)]
    missed, total, days = (_smooth(one.astype(np.float32), period // 2) for one in totals)
    correction = missed / np.maximum(total, 1e-9) * (days / _BIAS_FADE_IN_DAYS).clip(max=1)
    # After a lasting change of level, paying the errors back would take the mean where the grid has never been.
    least = np.fmin(forecast, np.fmin.reduce(history, -1, keepdims=True))
    most = np.fmax(forecast, np.fmax.reduce(history, -1, keepdims=True))
    return np.asarray((forecast + (forecast + offset) * correction).clip(least, most))


def _ceiling(forecast: Floats, history: Floats, offset: Floats) -> Floats:
    """After a run of zeros the relative errors are huge, and say nothing of how high the grid can go."""
    ceiling: Floats = _MAX_TIMES_PEAK * np.maximum(forecast, np.fmax.reduce(history, -1, keepdims=True)) + offset
    return ceiling


def _laplace(signed_coverage: Floats) -> Floats:
    """The bounds of central intervals of a Laplace distribution, in mean absolute errors."""
    bounds: Floats = -np.sign(signed_coverage) * np.log1p(-np.abs(signed_coverage))
    return bounds


def _consistent_with(bounds: Bounds, quantiles: Floats, positions: Floats) -> Floats:
    """Each quantile on its proper side of both bounds, whose own `positions` are -1 and 1."""
    least = np.select([positions >= 1, positions >= -1], [bounds.upper, bounds.lower], 0)
    most = np.select([positions <= -1, positions <= 1], [bounds.lower, bounds.upper], 10 * MAX_INTENSITY)
    consistent: Floats = quantiles.clip(least, most)
    return consistent


def _as_bounds(forecast: Floats, offset: Floats, margin: Floats) -> Floats:
    bounds: Floats = (forecast + offset) * np.exp(np.minimum(margin, 20)) - offset
    return bounds


def _conformal_margins(
    residuals: Floats, scales: Floats, coverage: float, levels: Sequence[float], period: int
) -> tuple[Floats, Floats, Mask]:
    """From the residuals alone: log margins [row, lead], how far each lead has any, and whether all are calibrated."""
    steps = residuals.shape[-1]
    firsts = np.arange(0, steps, period)
    stops = np.minimum(firsts + period, steps)
    by_day, has_margin, calibrated = _lead_day_quantiles(
        residuals / scales[..., :-1, :], stops - firsts, coverage, levels, period
    )
    margin = np.zeros((len(by_day), *has_margin.shape[:-1], steps))
    # Only the lead days that have a margin fade into each other, and most forecasts have the same ones.
    for pattern in set(map(tuple, has_margin.reshape(-1, len(firsts)).tolist())):
        if any(pattern):
            chosen = np.array(pattern)
            faded = by_day[..., None, chosen] @ cross_fade(firsts[chosen], stops[chosen], steps)
            np.copyto(margin, faded[..., 0, :], where=(has_margin == chosen).all(-1, keepdims=True))
    share = (has_margin[..., None, :] @ cross_fade(firsts, stops, steps))[..., 0, :]
    share[has_margin.all(-1)] = 1
    return margin * scales[..., -1, :], share, np.asarray(calibrated.all(-1))


def _residual_weight(days: Floats, period: int) -> Floats:
    """By lead, from 0 to 1: the weight of these days of residuals against the prior."""
    lead_days = np.arange(days.shape[-1]) / period
    independent_days = _smooth(days, period // 2) / np.maximum(1, lead_days / _WEATHER_DAYS)
    weight: Floats = (independent_days / _PRIOR_ENDS_DAYS).clip(max=1)
    return weight


def _prior_size(total_size: Floats, days: Floats, prior: IntervalPrior, period: int) -> Floats:
    """By lead: the prior's error size, moved towards that of the residuals that there are."""
    total_size, days = _smooth(total_size, period // 6), _smooth(days, period // 6)
    worth = _PRIOR_WORTH_DAYS * prior.trust
    size: Floats = (total_size + worth * prior.errors) / (days + worth)
    return size


def _mean_reversion_margin(forecast: Floats, history: Floats, offset: Floats, period: int) -> Floats:
    """[2, lead]: what far log bounds gain, on one side, when the forecast lies away from the history's level.

    An outage or a wet season can end within weeks, and the residuals may hold no such end.
    """
    leads = np.arange(forecast.shape[-1])
    share = ((leads / period - _WEATHER_DAYS) / _REVERSION_DAYS).clip(0, 1)
    level_so_far = np.log(forecast + offset).cumsum(-1) / (leads + 1)
    away = mean_known(np.log(history + offset), -1)[..., None] - level_so_far
    reversion: Floats = np.array([away.clip(max=0), away.clip(min=0)]) * share
    return reversion


def log_offset(history: Floats) -> Floats:
    """What is added to intensities before their logarithm is taken, with an axis of length 1 for the steps."""
    return (_LOG_OFFSET * mean_known(history, -1)[..., None] + 1e-3).astype(np.float32)


def _lead_day_quantiles(
    scores: Floats, lengths: Ints, coverage: float, levels: Sequence[float], period: int
) -> tuple[Floats, Mask, Mask]:
    """For each day of leads, which have these `lengths`: how far its bounds and quantiles lie from the forecast.

    That is [row, lead day], in scales. The flags say which days have such bounds, and which are calibrated.
    """
    tail = (1 - coverage) / 2
    steps = scores.shape[-1]
    missing = np.full((*scores.shape[:-1], -steps % period), np.nan, scores.dtype)
    scores = np.concatenate([scores, missing], -1)
    scores = scores.reshape(*scores.shape[:-1], len(lengths), period)  # [day, lead day, step]
    daily_counts = (~np.isnan(scores)).sum(-1, np.float64)
    counts = daily_counts.sum(-2)
    days = counts / lengths
    ordered = np.sort(scores.swapaxes(-2, -3).reshape(*counts.shape, -1))
    # The finite-sample correction, for the number of scores that are really independent.
    rank = (counts * (tail - tail / (2 + 2 * tail * days * min(period, _INDEPENDENT_HOURS)))).astype(int)
    below = np.fmin(-1e-9, _at_rank(ordered, rank, -1))
    above = np.fmax(1e-9, _at_rank(ordered, counts.astype(int) - 1 - rank, -1))
    # Far ahead, consecutive days' forecasts share their errors, and the window holds only a few weathers.
    overlap = 1 + _OVERLAP_ALLOWANCE * np.minimum(0.5, (np.arange(len(lengths)) - 3).clip(0) / days.clip(1))
    excess = np.maximum(scores / below[..., None, :, None], scores / above[..., None, :, None])
    widening = _adaptive_widening(excess, daily_counts, lengths, 2 * tail) * overlap
    hours = counts * min(1, 24 / period)
    quantiles = [zeroed(_at_rank(ordered, (counts * level).astype(int), -1)) * overlap for level in levels]
    rows = np.array([below * widening, above * widening, *quantiles])
    return rows, days >= _MIN_DAYS / 2, (days >= _MIN_DAYS) & (hours * tail >= 1)


def _at_rank(ordered: Floats, ranks: Ints, axis: int) -> Floats:
    return np.take_along_axis(ordered, np.expand_dims(ranks, axis), axis).squeeze(axis)


def _scales(sizes: Floats, known: Floats, period: int) -> Floats:
    """[day, lead]: the typical error size before each day, with a last row for the new forecast.

    `sizes` are those of the residuals, and `known` is 1 for each. Both are 0 where there is none.
    """
    *forecasts, days, leads = sizes.shape
    sizes, known = _smooth(sizes, period // 12), _smooth(known, period // 12)
    total_size, total_known = sizes.sum(-2, keepdims=True), known.sum(-2, keepdims=True)
    of_all_leads = total_size.sum(-1, keepdims=True) / np.maximum(total_known.sum(-1, keepdims=True), 1e-9)
    overall = total_size / np.maximum(total_known, 1e-9) + 0.02 * of_all_leads + 1e-7
    recent_size, recent_known = np.empty((2, *forecasts, days + 1, leads), np.float32)
    for first in range(0, leads, period):
        part = slice(first, first + period)
        weights = _recency_weights(days, first // period)
        np.matmul(weights, sizes[..., part], out=recent_size[..., part])
        np.matmul(weights, known[..., part], out=recent_known[..., part])
    scales: Floats = (recent_size + _PRIOR_DAYS * overall) / (recent_known + _PRIOR_DAYS)
    return scales


@lru_cache(512)
def _recency_weights(days: int, lead_day: int) -> Floats:
    """[day, earlier day] weights. A lead day's residual is known only that many days later."""
    age = np.arange(days + 1)[:, None] - np.arange(days)
    known = age > lead_day
    known[-1] = True  # The new forecast has NaN for what it cannot know, and this would only add a discontinuity.
    return np.asarray((0.5 ** (age.clip(0) / _HALF_LIFE_DAYS) * known).astype(np.float32))


def _smooth(values: Floats, radius: int) -> Floats:
    """A moving mean over neighbouring leads, narrower at first where errors grow quickly."""
    steps = values.shape[-1]
    if steps <= _MAX_LEADS_BY_MATRIX and values.ndim > 2:
        return values @ _smoothing_matrix(steps, radius)
    totals = np.zeros((*values.shape[:-1], steps + 1), np.float32)
    np.cumsum(values, -1, out=totals[..., 1:])
    leads = np.arange(steps)
    radii = np.minimum(radius, leads // 2)
    first = leads - radii
    stop = np.minimum(leads + radii + 1, steps)
    mean: Floats = (totals.take(stop, -1) - totals.take(first, -1)) / (stop - first).astype(np.float32)
    return mean


@lru_cache(32)
def _smoothing_matrix(steps: int, radius: int) -> Floats:
    return _smooth(np.eye(steps, dtype=np.float32), radius)


def _adaptive_widening(excess: Floats, daily_counts: Floats, lengths: Ints, miss_rate: float) -> Floats:
    """By lead day: adaptive conformal inference (Gibbs and Candès), which widens after too many misses.

    `excess` is [day, lead day, step], and above 1 outside the plain interval. That is never narrowed: the scores that
    set it are in-sample.
    """
    rate = _ADAPTATION_RATE / math.sqrt(miss_rate / 0.05) / lengths
    allowed_misses = miss_rate * daily_counts
    log_widening = np.zeros_like(daily_counts[..., 0, :])
    for day in range(excess.shape[-3]):
        misses = (excess[..., day, :, :] > np.exp(log_widening)[..., None]).sum(-1)
        log_widening = np.maximum(0, log_widening + rate * (misses - allowed_misses[..., day, :]))
    widening: Floats = np.exp(np.minimum(1, log_widening))
    return widening


def fallback_bounds(forecast: Floats, history: Floats, coverage: float) -> Bounds:
    """For a forecast without residuals."""
    margin = _fallback_margin(history, np.array(coverage))
    return Bounds.of(forecast - margin, forecast + margin, calibrated=np.zeros(forecast.shape[:-1], bool))


def _fallback_margin(history: Floats, signed_coverage: Floats) -> Floats:
    """As wide as the history's own spread, or a tenth of its level."""
    spread = np.maximum(np.nanstd(history, -1, keepdims=True), 0.1 * np.nanmean(history, -1, keepdims=True))
    margin: Floats = spread * np.sign(signed_coverage) * np.sqrt(-2 * np.log1p(-np.abs(signed_coverage)))
    return margin
