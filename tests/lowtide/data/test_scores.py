import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.stats import somersd

from lowtide.data.scores import DistributionScores, concordance, score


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


def test_bias_and_pinball_loss_go_by_totals_over_the_steps_that_have_them():
    scores, actual = DistributionScores(), np.array([100, 0, np.nan])
    assert np.isnan(list(scores.percentages().values())).all()
    scores.add(actual, np.array([80, 10, 5]), np.array([95, 10, 5]), {0.1: np.zeros(3), 0.9: np.full(3, 120)})
    scores.add(actual, actual, None, {})
    pinball = (0.1 * 100 + 0.1 * 20 + 0 + 0.1 * 120) / 2
    assert scores.percentages() == pytest.approx({"bias": -5, "mean_bias": 5, "pinball": pinball})
