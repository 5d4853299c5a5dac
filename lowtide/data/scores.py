"""How good forecasts were. Arrays are [forecast, lead]; a NaN truth, missing or imputed, is left out."""

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats


def score(
    forecast: Floats, actual: Floats, lower: Floats | None = None, upper: Floats | None = None
) -> dict[str, float]:
    """`mae` is in the series' unit and the rest are percentages. Relative figures also leave out a truth of zero."""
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
        inside = np.where(np.isnan(actual + lower), np.nan, (lower <= actual) & (actual <= upper))
        scores |= {"coverage": 100 * _mean(inside), "width": 100 * _mean((upper - lower) / positive)}
    return scores


def concordance(forecast: Floats, actual: Floats) -> float:
    """The share of pairs of steps that one forecast puts in the right order. A tie in the forecast counts half."""
    known = ~np.isnan(actual + forecast)
    forecast = forecast[known]
    actual = actual[known]
    agreed = tied = pairs = 0
    for first in range(0, len(actual), 512):  # In slices, to bound memory at fine steps.
        rises = actual[first : first + 512, None] < actual
        ours = forecast[first : first + 512, None]
        pairs += int(np.count_nonzero(rises))
        agreed += int(np.count_nonzero(rises & (ours < forecast)))
        tied += int(np.count_nonzero(rises & (ours == forecast)))
    return (agreed + tied / 2) / pairs if pairs else np.nan


def _mean(values: Floats) -> float:
    return float(mean_known(values.ravel(), 0))
