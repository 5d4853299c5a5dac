"""How good forecasts were. Arrays are [forecast, lead]; a NaN truth, missing or imputed, is left out."""

from collections.abc import Mapping

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats

_SLICE_STEPS = 512  # Steps are compared in slices, to bound memory when there are many.


def score(
    forecast: Floats, actual: Floats, lower: Floats | None = None, upper: Floats | None = None
) -> dict[str, float]:
    """`mape`, `p90`, `mae` and `concordance`, and with both bounds also `coverage` and `width`.

    `p90` is the 90th percentile of the single forecasts' MAPE. `mae` is in the series' unit and the rest are
    percentages. Figures that are relative to the truth also leave out a truth of zero.
    """
    forecast = forecast.astype(np.float64)
    actual = actual.astype(np.float64)
    positive = np.where(actual > 0, actual, np.nan)
    relative = np.abs(forecast - actual) / positive
    by_forecast = mean_known(relative, 1)
    by_forecast = by_forecast[~np.isnan(by_forecast)]
    scores = {
        "mape": 100 * _mean(relative),
        "p90": 100 * float(np.percentile(by_forecast, 90)) if len(by_forecast) else np.nan,
        "mae": _mean(np.abs(forecast - actual)),
        "concordance": 100 * _mean(np.array(list(map(concordance, forecast, actual)))),
    }
    if lower is not None and upper is not None:
        unknown = np.isnan(actual + lower)
        inside = np.where(unknown, np.nan, (lower <= actual) & (actual <= upper))
        scores |= {"coverage": 100 * _mean(inside), "width": 100 * _mean((upper - lower) / positive)}
    return scores


class DistributionScores:
    """Running totals, so that a long backtest need not hold its forecasts."""

    def __init__(self) -> None:
        self._totals = {name: np.zeros(2) for name in ("bias", "mean_bias", "pinball")}  # Of errors, and of the truth.

    def add(self, actual: Floats, forecast: Floats, mean: Floats | None, quantiles: Mapping[float, Floats]) -> None:
        """All arrays have one shape, and the quantiles are by level."""
        errors = {"bias": forecast - actual}
        if mean is not None:
            errors["mean_bias"] = mean - actual
        if quantiles:
            misses = actual[..., None] - np.stack(list(quantiles.values()), -1)
            errors["pinball"] = (misses * (np.array(list(quantiles)) - (misses < 0))).mean(-1)
        for name, own in errors.items():
            known = ~np.isnan(own)
            self._totals[name] += own[known].sum(dtype=np.float64), actual[known].sum(dtype=np.float64)

    def percentages(self) -> dict[str, float]:
        """Of the total truth: the total error of the forecast and of the mean, and the quantiles' mean pinball loss."""
        return {name: float(100 * error / truth) if truth else np.nan for name, (error, truth) in self._totals.items()}


def concordance(forecast: Floats, actual: Floats) -> float:
    """The share of pairs of steps that one forecast puts in the right order. A tie in the forecast counts half."""
    known = ~np.isnan(actual + forecast)
    forecast = forecast[known]
    actual = actual[known]
    agreed = 0
    tied = 0
    pairs = 0
    for first in range(0, len(actual), _SLICE_STEPS):
        rises = actual[first : first + _SLICE_STEPS, None] < actual
        ours = forecast[first : first + _SLICE_STEPS, None]
        pairs += int(np.count_nonzero(rises))
        agreed += int(np.count_nonzero(rises & (ours < forecast)))
        tied += int(np.count_nonzero(rises & (ours == forecast)))
    return (agreed + tied / 2) / pairs if pairs else np.nan


def _mean(values: Floats) -> float:
    return float(mean_known(values.ravel(), 0))
