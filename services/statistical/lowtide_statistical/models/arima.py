"""Seasonal ARIMA with its order chosen on each call, after Hyndman and Khandakar."""

from dataclasses import replace
from functools import cache

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past

_MAX_DEGREES = {"ar": 3, "ma": 2, "seasonal_ar": 1, "seasonal_ma": 1}
_KPSS_5_PERCENT = 0.463
_STRONG_SEASON = 0.3
_POINTS_PER_DEGREE = 8
_MAX_POINTS = 400  # The fit's cost grows with the cube of this.


class Arima(Forecaster):
    """Differences the series as its tests suggest, then searches for the order with the lowest AICc."""

    spec = ModelSpec(min_history=3 * DAY, context=14 * DAY, auto_history=3 * DAY, auto_coarse_only=True)

    def forecast(self, past: Past, steps: int) -> Prediction:
        from lowtide_statistical.sarima import Fit, SarimaOrder, fit_and_forecast

        values = past.values[-_MAX_POINTS:].astype(np.float64)
        period = past.period
        is_seasonal = period > 1 and _seasonal_strength(values, period) > _STRONG_SEASON
        deseasonalised = values[period:] - values[:-period] if is_seasonal else values
        differences = int(_kpss(deseasonalised) > _KPSS_5_PERCENT)
        limits = {name: most for name, most in _MAX_DEGREES.items() if period > 1 or "seasonal" not in name}

        @cache
        def fit(order: SarimaOrder) -> Fit:
            return fit_and_forecast(values, order, steps)

        # Change one degree at a time for as long as the information criterion improves.
        seasonal = int(is_seasonal)
        order = SarimaOrder(
            ar=1, differences=differences, seasonal_differences=seasonal, seasonal_ma=seasonal, period=period
        )
        while True:
            nearby = [
                replace(order, **{name: degree})
                for name, most in limits.items()
                for degree in (getattr(order, name) - 1, getattr(order, name) + 1)
                if 0 <= degree <= min(most, len(values) // _POINTS_PER_DEGREE)
            ]
            best = min([order, *nearby], key=lambda candidate: fit(candidate).aicc)
            if best == order:
                return Prediction(fit(order).forecast)
            order = best


def _seasonal_strength(values: Floats, period: int) -> float:
    """The share of the variance within cycles that the mean cycle explains."""
    cycles = values[len(values) % period :].reshape(-1, period)
    within = cycles - cycles.mean(1, keepdims=True)
    return float(1 - (within - within.mean(0)).var() / (within.var() + 1e-12))


def _kpss(values: Floats) -> float:
    """The KPSS statistic for stationarity around a level."""
    residuals = values - values.mean()
    count = len(values)
    lags = min(count - 1, int(12 * (count / 100) ** 0.25))
    products = np.correlate(residuals, residuals, "full")[count - 1 : count + lags]
    variance = (products[0] + 2 * products[1:] @ (1 - np.arange(1, lags + 1) / (lags + 1))) / count
    return float((residuals.cumsum() ** 2).sum() / (count**2 * variance + 1e-12))
