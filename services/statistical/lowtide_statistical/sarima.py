"""Seasonal ARIMA, by exact maximum likelihood.

A Kalman filter carries a state of some fifty values through every hour, once for each parameter of
each numerical gradient. On a week or two of data it is far cheaper to treat the differenced series
as one Gaussian vector: its covariance is Toeplitz and follows from the spectrum by one FFT, the
mean and the variance have closed forms, and the gradient is analytic. The likelihood is the
one that statsmodels' SARIMAX maximises, and the tests hold the two together.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.optimize import minimize

from lowtide.data.series import Floats
from lowtide.errors import NotReadyError

_FREQUENCIES = 4096
# Bounds on partial autocorrelations. They keep the covariance's tail well inside the FFT's length.
_BOUND = 0.995
_SEASONAL_AR_BOUND = 0.9


@dataclass(frozen=True)
class SarimaOrder:
    """The (p, d, q)(P, D, Q, s) of a seasonal ARIMA, in that order."""

    ar: int = 0
    differences: int = 0
    ma: int = 0
    seasonal_ar: int = 0
    seasonal_differences: int = 0
    seasonal_ma: int = 0
    period: int = 1

    @property
    def factors(self) -> list[tuple[int, int, int]]:
        """For each polynomial in use: its degree, the spacing of its lags, and its power in the spectrum.

        The power is -1 for an autoregression and 1 for a moving average.
        """
        factors = [
            (self.ar, 1, -1),
            (self.ma, 1, 1),
            (self.seasonal_ar, self.period, -1),
            (self.seasonal_ma, self.period, 1),
        ]
        return [(degree, spacing, power) for degree, spacing, power in factors if degree]

    @property
    def lags(self) -> list[int]:
        """The lag of each differencing pass."""
        return [1] * self.differences + [self.period] * self.seasonal_differences


@dataclass(frozen=True)
class Fit:
    """A fitted model's forecast and scores. A lower `aicc`, the corrected Akaike criterion, is better."""

    forecast: Floats
    log_likelihood: float
    aicc: float
    partials: Floats  # Partial autocorrelations of each polynomial of `SarimaOrder.factors`, as 1 - a1 L - ...


def fit_and_forecast(values: Floats, order: SarimaOrder, steps: int) -> Fit:
    """Fit a model of this order to `values`, which have no gaps, and forecast `steps` steps.

    Without differencing, a mean is fitted as well. Raises NotReadyError if the fit diverges.
    """
    target = values.astype(np.float64)
    for lag in order.lags:
        target = target[lag:] - target[:-lag]
    count = len(target)
    scale = float(np.abs(target).max())
    if scale < 1e-9 or (not order.lags and np.ptp(target) < 1e-9 * scale):
        return Fit(_integrate(np.full(steps, target[-1]), values, order.lags), np.inf, -np.inf, np.zeros(0))

    likelihood = _Likelihood(target / scale, order)
    partials = np.concatenate([np.zeros(0), *(_first_guess(*factor) for factor in order.factors)])
    if len(partials):
        bounds = []
        for degree, spacing, power in order.factors:
            is_seasonal_ar = spacing > 1 and power < 0
            bound = _SEASONAL_AR_BOUND if is_seasonal_ar else _BOUND
            bounds += [(-bound, bound)] * degree
        partials = minimize(likelihood, partials, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x
    deviance, _ = likelihood(partials)
    if not np.isfinite(deviance):
        raise NotReadyError("the ARIMA fit diverged")

    lags_ahead = np.arange(steps)[:, None] + np.arange(count, 0, -1)
    longest_lag = _FREQUENCIES // 2  # From here on, the covariance is taken as zero.
    covariance_by_lag = np.append(likelihood.autocovariance[:longest_lag], 0)
    covariance_ahead = covariance_by_lag[lags_ahead.clip(max=longest_lag)]
    changes = (likelihood.mean + covariance_ahead @ likelihood.innovations) * scale
    log_likelihood = -count / 2 * (deviance + np.log(2 * np.pi * scale**2) + 1)
    fitted = len(partials) + 1  # With the variance.
    if not order.lags:
        fitted += 1  # The mean.
    aicc = -2 * log_likelihood + 2 * fitted * count / max(1, count - fitted - 1)
    return Fit(_integrate(changes, values, order.lags), log_likelihood, aicc, partials)


class _Likelihood:
    """-2 log likelihood per observation and its gradient, with the mean and the variance profiled out."""

    def __init__(self, target: Floats, order: SarimaOrder) -> None:
        self._target = target
        self._order = order
        self.mean = 0.0
        self.autocovariance: Floats = np.zeros(0)
        self.innovations: Floats = np.zeros(0)

    def __call__(self, partials: Floats) -> tuple[float, Floats]:
        """Also leaves `mean`, `autocovariance` and `innovations` as they are under these partials."""
        count = len(self._target)
        spectrum, log_slopes = _spectrum(partials, self._order)
        self.autocovariance = np.fft.irfft(spectrum)
        mirrored = np.concatenate([self.autocovariance[count - 1 : 0 : -1], self.autocovariance[:count]])
        factor, failed = lapack.dpotrf(sliding_window_view(mirrored, count)[::-1], lower=True, clean=False)
        if failed:
            return np.inf, np.zeros(len(partials))
        solved, _ = lapack.dpotrs(factor, np.column_stack([np.eye(count, 1), self._target, np.ones(count)]), lower=True)
        self.mean = 0.0 if self._order.lags else float(solved[:, 1].sum() / solved[:, 2].sum())
        self.innovations = solved[:, 1] - self.mean * solved[:, 2]
        squares = max(1e-300, float((self._target - self.mean) @ self.innovations))
        deviance = np.log(squares / count) + 2 * np.log(np.diag(factor)).mean()

        # The gradient needs only the sums along the inverse's diagonals, and by Gohberg and
        # Semencul's formula those follow from its first column.
        first = solved[:, 0]
        lag = np.arange(count)
        sums = (count - lag) * _lagged_products(first, first) - 2 * _lagged_products(first, lag * first)
        diagonals = sums / first[0]
        by_lag = diagonals / count - _lagged_products(self.innovations, self.innovations) / squares
        by_lag[1:] *= 2
        by_frequency = np.fft.rfft(by_lag, _FREQUENCIES).real * 2 / _FREQUENCIES
        by_frequency[[0, -1]] /= 2
        return float(deviance), log_slopes @ (by_frequency * spectrum)


def _lagged_products(later: Floats, earlier: Floats) -> Floats:
    return np.correlate(later, earlier, "full")[len(later) - 1 :]


def _spectrum(partials: Floats, order: SarimaOrder) -> tuple[Floats, Floats]:
    """The spectral density, and the derivatives of its logarithm."""
    spectrum = np.ones(_FREQUENCIES // 2 + 1)
    slopes = [np.empty((0, _FREQUENCIES // 2 + 1))]
    used = 0
    for degree, spacing, power in order.factors:
        coefficients, jacobian = polynomial(partials[used : used + degree])
        waves = _waves(degree, spacing)
        gain = 1 - coefficients @ waves
        spectrum *= (gain.real**2 + gain.imag**2) ** power
        slopes.append(jacobian.T @ (-2 * power * (waves / gain).real))
        used += degree
    return spectrum, np.concatenate(slopes)


def polynomial(partials: Floats) -> tuple[Floats, Floats]:
    """The stationary polynomial with these partial autocorrelations (Durbin-Levinson), and its Jacobian."""
    coefficients = np.array(partials)
    jacobian = np.eye(len(partials))
    for known in range(1, len(partials)):
        jacobian[:known] -= partials[known] * jacobian[known - 1 :: -1].copy()
        jacobian[:known, known] -= coefficients[known - 1 :: -1]
        coefficients[:known] -= partials[known] * coefficients[known - 1 :: -1].copy()
    return coefficients, jacobian


@cache
def _waves(degree: int, spacing: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(_FREQUENCIES // 2 + 1) / _FREQUENCIES
    return np.asarray(np.exp(-1j * spacing * np.arange(1, degree + 1)[:, None] * angles))


def _first_guess(degree: int, spacing: int, power: int) -> Floats:
    """Persistent from hour to hour, with a daily shape that changes slowly."""
    is_plain_ar = spacing == 1 and power < 0
    is_seasonal_ma = spacing != 1 and power > 0
    typical = 0.7 if is_plain_ar or is_seasonal_ma else 0.0
    return np.array([typical] + [0.0] * (degree - 1))


def _integrate(changes: Floats, values: Floats, lags: list[int]) -> Floats:
    """Undo the differencing at `lags`: from forecast changes to the values that follow `values`."""
    if not lags:
        return changes
    lag = lags[0]
    history = values.astype(np.float64)
    changes = _integrate(changes, history[lag:] - history[:-lag], lags[1:])
    cycles = np.resize(changes, (math.ceil(len(changes) / lag), lag))
    return np.asarray((history[-lag:] + cycles.cumsum(0)).ravel()[: len(changes)])
