"""The fast path against statsmodels, which stays the reference."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from lowtide import NotReadyError
from lowtide_statistical import sarima
from lowtide_statistical.regressors import seasonal_forecast
from lowtide_statistical.sarima import SarimaOrder, fit_and_forecast

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
REGRESSORS = RNG.normal(size=(168 + 30, 2))
VALUES = 300 + 40 * np.sin(np.arange(168) * np.pi / 12) + REGRESSORS[:168] @ [8, -3]
VALUES += lfilter([1, 0.3], [1, -0.8], RNG.normal(0, 5, 168))


def reference(order, **options):
    seasonal = (order.seasonal_ar, order.seasonal_differences, order.seasonal_ma, order.period * (order.period > 1))
    mean = None if order.lags else np.ones(168)
    return SARIMAX(VALUES, mean, (order.ar, order.differences, order.ma), seasonal, **options)


@pytest.mark.parametrize(
    "order", [SarimaOrder(1, 0, 1, 1, 1, 1, 24), SarimaOrder(2, 0, 0), SarimaOrder(1, 1, 0, 0, 1, 1, 24)], ids=str
)
def test_it_finds_the_optimum_of_the_same_likelihood_and_the_same_forecast(order):
    ours = fit_and_forecast(VALUES, order, 30)
    exact = reference(order, simple_differencing=True).fit(disp=False, maxiter=200)
    assert ours.log_likelihood == pytest.approx(exact.llf, abs=0.15)
    theirs = reference(order).filter(exact.params).forecast(30, exog=None if order.lags else np.ones(30))
    np.testing.assert_allclose(ours.forecast, theirs, rtol=3e-3)


def test_the_analytic_gradient_is_the_numerical_one():
    likelihood = sarima._Likelihood((VALUES[24:] - VALUES[:-24]) / 50, SarimaOrder(3, 0, 2, 1, 1, 1, 24))
    point = np.array([0.5, -0.2, 0.1, 0.3, 0.1, 0.2, 0.6])
    np.testing.assert_allclose(likelihood(point)[1], approx_fprime(point, lambda p: likelihood(p)[0], 1e-7), atol=1e-4)


def test_a_series_that_repeats_exactly_goes_on_repeating():
    night_and_day = np.tile(np.arange(24.0), 7)
    np.testing.assert_array_equal(seasonal_forecast(night_and_day, 48), night_and_day[:48])


def test_a_fit_that_runs_away_is_an_error():
    with pytest.raises(NotReadyError, match="diverged"):
        seasonal_forecast(VALUES, 30, np.vstack([REGRESSORS[:168], np.full((30, 2), 1e6)]))
