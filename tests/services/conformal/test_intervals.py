import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_conformal.interval_priors import IntervalPrior
from lowtide_conformal.intervals import DECILES, adaptive, carbonx, expected_values

UNOBSERVED = 24 * np.arange(75)[:, None] + np.arange(48) >= 75 * 24


def coverage_of(truth, level, forecast=300.0):
    hits = []
    for today in range(75, len(truth)):
        actual, flat = np.where(UNOBSERVED, np.nan, truth[today - 75 : today]), np.full((75, 48), forecast)
        bounds = adaptive(flat[0], flat, actual, actual[:, 0], level, 24)
        assert bounds.calibrated
        hits.append((bounds.lower <= truth[today]) & (truth[today] <= bounds.upper))
    return np.mean(hits)


def errors(days, seed=0):
    """Heavy-tailed, shared within a day, and growing with the lead."""
    rng = np.random.default_rng(seed)
    return (rng.standard_t(5, (days, 1)) + rng.standard_t(5, (days, 48))) * np.linspace(0.01, 0.05, 48)


@pytest.mark.parametrize(("level", "tolerance"), [(0.5, 0.05), (0.8, 0.04), (0.95, 0.02), (0.99, 0.008)])
def test_it_covers_at_any_level(level, tolerance):
    assert coverage_of(300 * np.exp(errors(600)), level) == pytest.approx(level, abs=tolerance)


def test_it_keeps_covering_while_errors_grow():
    assert coverage_of(300 * np.exp(errors(400) * np.geomspace(0.3, 4, 400)[:, None]), 0.95) > 0.93


def test_carbonx_adds_each_leads_plain_quantiles():
    residuals = np.where(UNOBSERVED, np.nan, 100 * errors(75))
    past = np.full((75, 48), 300.0)
    bounds = carbonx(np.full(48, 200.0), past, past + residuals, past[0], 0.95)
    np.testing.assert_allclose([bounds.lower, bounds.upper], 200 + np.nanquantile(residuals, [0.025, 0.975], axis=0))


@given(st.integers(0, 2**32 - 1), st.floats(1e-6, 1 - 1e-9), st.sampled_from([0.0, 1e-3, 300.0, 1e5]), st.floats(0, 1))
def test_bounds_are_finite_ordered_and_never_negative(seed, level, scale, missing):
    rng = np.random.default_rng(seed)
    past, actual = (scale * rng.exponential(size=(2, 75, 30)) * (rng.random((2, 75, 30)) > 0.3)).astype(np.float32)
    actual[rng.random(actual.shape) < missing] = np.nan
    for bounds in (adaptive(past[0], past, actual, past[1], level, 24), carbonx(past[0], past, actual, past[1], level)):
        assert np.isfinite(bounds.upper).all()
        assert ((bounds.lower >= 0) & (bounds.lower <= bounds.upper)).all()


def test_too_few_residuals_are_owned_up_to():
    past, actual = np.full((75, 48), 300.0), np.where(UNOBSERVED, np.nan, 300 * np.exp(errors(75)))
    assert not adaptive(past[0], past, actual, past[0], 0.9999, 24).calibrated
    actual[:70] = np.nan
    assert not adaptive(past[0], past, actual, past[0], 0.95, 24).calibrated


def test_the_quantiles_and_the_mean_are_right_around_a_forecast_that_leans_low():
    truth = 300 * np.exp(0.03 + 2 * errors(500)) + 30 * np.random.default_rng(1).exponential(size=(500, 48))
    flat, below, means = np.full((75, 48), 300.0), [], []
    for today in range(75, len(truth)):
        actual = np.where(UNOBSERVED, np.nan, truth[today - 75 : today])
        bounds = adaptive(flat[0], flat, actual, actual[:, 0], 0.95, 24, levels=DECILES)
        below.append([(truth[today] <= values).mean() for values in bounds.quantiles.values()])
        means.append(expected_values(flat[0], flat, actual, actual[:, 0], 24))
    np.testing.assert_allclose(np.mean(below, axis=0), DECILES, atol=0.025)
    assert np.mean(means) == pytest.approx(truth[75:].mean(), rel=0.005)


def test_the_mean_sets_out_from_the_forecast_and_leaves_it_as_residuals_grow_in_number():
    flat = np.full((75, 48), 300.0)
    means = []
    for days in (0, 3, 30):
        actual = np.where(np.arange(75)[:, None] < 75 - days, np.nan, flat + 30)
        means.append(expected_values(flat[0], flat, actual, flat[0] + 30, 24).mean())
    assert means == pytest.approx([300, 303, 330])


def test_after_a_change_of_level_the_mean_stays_within_what_the_grid_has_done():
    past, actual = np.full((75, 48), 300.0), np.full((75, 48), 200.0)
    history = np.repeat([300.0, 198.0], 500)
    assert expected_values(actual[0], past, actual, history, 24) == pytest.approx(198)


@given(
    st.integers(0, 2**32 - 1),
    st.floats(1e-6, 1 - 1e-9) | st.sampled_from([0.2, 0.4, 0.6, 0.8]),
    st.sampled_from([0.0, 1e-3, 300.0, 1e5]),
    st.floats(0, 1),
    st.sampled_from([1, 7, 24]),
    st.sampled_from([None, IntervalPrior(np.full(30, 0.1, np.float32), 3.0)]),
)
def test_quantiles_cross_neither_each_other_nor_the_bounds(seed, coverage, scale, missing, period, prior):
    rng = np.random.default_rng(seed)
    past, actual = (scale * rng.exponential(size=(2, 75, 30)) * (rng.random((2, 75, 30)) > 0.3)).astype(np.float32)
    actual[rng.random(actual.shape) < missing] = np.nan
    alone, bounds = (adaptive(past[0], past, actual, past[1], coverage, period, prior, own) for own in ((), DECILES))
    np.testing.assert_array_equal([alone.lower, alone.upper], [bounds.lower, bounds.upper])
    curves = [*bounds.quantiles.items(), ((1 - coverage) / 2, bounds.lower), ((1 + coverage) / 2, bounds.upper)]
    rising = np.array([values for _, values in sorted(curves, key=lambda curve: curve[0])])
    assert (np.diff(rising, axis=0) >= 0).all()
    for values in (rising, expected_values(past[0], past, actual, past[1], period)):
        assert (np.isfinite(values) & (values >= 0)).all()
