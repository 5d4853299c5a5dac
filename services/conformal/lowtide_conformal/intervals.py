"""From past forecasts and what then happened to an interval around a new forecast.

`past` and `actual` are [day, lead], oldest day first, with NaN wherever there was no forecast or
its hour has not been observed yet. Every array may have further axes in front, for several
forecasts that have nothing to do with each other.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import MAX_INTENSITY, Floats, Ints, Mask
from lowtide.modelling.discontinuities import cross_fade
from lowtide.v1 import common_pb2
from lowtide_conformal.interval_priors import IntervalPrior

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
_MAX_TIMES_PEAK = 4
_INDEPENDENT_HOURS = 3  # Per day: neighbouring hours err together.
_MAX_LEADS_BY_MATRIX = 192  # Up to here, a product smooths quicker than running totals do.


@dataclass(frozen=True)
class Bounds:
    lower: Floats
    upper: Floats
    calibrated: Mask  # One flag for each forecast.

    @classmethod
    def of(cls, lower: Floats, upper: Floats, calibrated: bool | Mask) -> "Bounds":
        """Clipped to what an intensity can be."""
        return cls(lower.clip(0, 10 * MAX_INTENSITY), upper.clip(0, 10 * MAX_INTENSITY), np.asarray(calibrated))

    def __getitem__(self, number: int) -> "Bounds":
        """Those of one forecast among several."""
        return Bounds(self.lower[number], self.upper[number], self.calibrated[number])


def interval_bounds(
    method: int,
    forecast: Floats,
    past: Floats,
    actual: Floats,
    history: Floats,
    coverage: float,
    period: int,
    prior: IntervalPrior | None = None,
) -> Bounds:
    """By a `lowtide.v1.IntervalMethod`. `history` holds the recent true values, and a day has `period` steps."""
    if method == common_pb2.INTERVAL_METHOD_CARBONX:
        return carbonx(forecast, past, actual, history, coverage)
    return adaptive(forecast, past, actual, history, coverage, period, prior)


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
) -> Bounds:
    """Split conformal on scaled log residuals, pooled by lead day, and widened after a run of misses.

    Each day's residuals are divided by a scale that rests on the days before it, so the scores include
    the surprise of errors growing with the season, and the new forecast is treated just as they were.
    A `prior` gives the first widths, and the residuals take over as they grow in number.
    """
    offset = log_offset(history)
    residuals = np.log((actual + offset[..., None]) / (past + offset[..., None]))
    sizes = np.fmax(np.abs(residuals), 0)
    known = (~np.isnan(residuals)).astype(np.float32)
    margin, residual_share, calibrated = _conformal_margins(residuals, _scales(sizes, known, period), coverage, period)
    if prior:
        days = known.sum(-2)
        residual_share = np.minimum(residual_share, _residual_weight(days, period))
        reversion = _mean_reversion_margin(forecast, history, offset, period)
        margin = margin + reversion
        prior_margin = _prior_margin(sizes.sum(-2), days, prior, period)
        prior_bounds = _as_bounds(forecast, offset, np.array([-prior_margin, prior_margin]) + reversion)
    else:
        fallback = fallback_bounds(forecast, history, coverage)
        prior_bounds = np.array([fallback.lower, fallback.upper])
    lower, upper = residual_share * _as_bounds(forecast, offset, margin) + (1 - residual_share) * prior_bounds
    # After a run of zeros the log residuals are huge, and say nothing of how high the grid can go.
    highest = np.maximum(forecast, np.fmax.reduce(history, -1, keepdims=True))
    upper = np.minimum(upper, _MAX_TIMES_PEAK * highest + offset)
    return Bounds.of(np.minimum(lower, forecast), np.maximum(upper, forecast), calibrated)


def _as_bounds(forecast: Floats, offset: Floats, margin: Floats) -> Floats:
    bounds: Floats = (forecast + offset) * np.exp(np.minimum(margin, 20)) - offset
    return bounds


def _conformal_margins(residuals: Floats, scales: Floats, coverage: float, period: int) -> tuple[Floats, Floats, Mask]:
    """From the residuals alone: the log bounds [2, lead], how far each lead has any, and whether all are calibrated."""
    steps = residuals.shape[-1]
    firsts = np.arange(0, steps, period)
    stops = np.minimum(firsts + period, steps)
    by_day, has_margin, calibrated = _lead_day_quantiles(
        residuals / scales[..., :-1, :], stops - firsts, coverage, period
    )
    margin = np.zeros((2, *has_margin.shape[:-1], steps))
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


def _prior_margin(total_size: Floats, days: Floats, prior: IntervalPrior, period: int) -> Floats:
    """By lead: the prior's width, moved towards the size of the residuals that there are."""
    total_size, days = _smooth(total_size, period // 6), _smooth(days, period // 6)
    margin: Floats = prior.multiple * (total_size + _PRIOR_WORTH_DAYS * prior.errors) / (days + _PRIOR_WORTH_DAYS)
    return margin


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


def _lead_day_quantiles(scores: Floats, lengths: Ints, coverage: float, period: int) -> tuple[Floats, Mask, Mask]:
    """For each day of leads, which have these `lengths`: how far its bounds lie below and above the forecast.

    That is [2, lead day], in scales. The flags say which days have such bounds, and which are calibrated.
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
    return np.array([below, above]) * widening, days >= _MIN_DAYS / 2, (days >= _MIN_DAYS) & (hours * tail >= 1)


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
    """Without residuals: as wide as the history's own spread, or a tenth of its level."""
    spread = np.maximum(np.nanstd(history, -1, keepdims=True), 0.1 * np.nanmean(history, -1, keepdims=True))
    margin = spread * math.sqrt(-2 * math.log(1 - coverage))
    return Bounds.of(forecast - margin, forecast + margin, calibrated=np.zeros(forecast.shape[:-1], bool))
