import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_conformal.intervals import adaptive, carbonx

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
