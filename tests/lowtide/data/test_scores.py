import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.stats import somersd

from lowtide.data.scores import concordance, score


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=3, max_size=30))
def test_concordance_is_somers_d_rescaled(pairs):
    forecast, actual = np.array(pairs, float).T
    assume(np.ptp(actual) and np.ptp(forecast))
    assert concordance(forecast, actual) == pytest.approx((1 + somersd(actual, forecast).statistic) / 2)


def test_gaps_are_left_out_and_zeros_only_from_relative_figures():
    forecast, actual = np.array([[110, 5, 7, 150.0]]), np.array([[100, 0, np.nan, 200]])
    scores = score(forecast, actual, forecast - 20, forecast + 20)
    expected = {"mape": 17.5, "p90": 17.5, "mae": 65 / 3, "concordance": 100, "coverage": 200 / 3, "width": 30}
    assert scores == pytest.approx(expected)
