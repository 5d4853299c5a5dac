import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide.data.arrays import coarsen, refine
from lowtide.data.covariates import Covariates, Run
from lowtide.data.mix import combine, emission_factors, intensity
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.past import Options, Origin, view

NAN = np.nan


def run(issued, start, values, step=HOUR):
    return Run(issued * HOUR, start * HOUR, step, {"wind": np.array(values, np.float32)})


@given(st.lists(st.floats(0, 900) | st.just(NAN), min_size=1, max_size=60), st.integers(0, 70 * HOUR))
def test_a_view_holds_only_whole_steps_from_before_the_origin(values, origin):
    values = np.array(values, np.float32)
    past = view(Series("A", 0, HOUR, values), Covariates(), Origin(origin, origin, 1), 10 * DAY, Options())
    known = values[: origin // HOUR]
    np.testing.assert_array_equal(past.observed[~np.isnan(past.observed)], known[~np.isnan(known)])
    assert not np.isnan(past.values).any()
    assert not np.shares_memory(past.observed, values)


def test_the_latest_run_wins_and_older_ones_show_through_its_holes():
    runs = Covariates([run(3, 3, [9, 9, 9]), run(0, 0, [1, 1, 1, 1, 1]), run(2, 2, [2, NAN])])
    seen = runs.as_issued(["wind"], np.array([1, 2, 3]) * HOUR, np.array([2, 2, 2]) * HOUR, 5)[:, :, 0]
    np.testing.assert_array_equal(seen, [[1, 1, 1, NAN, NAN], [2, 1, 1, NAN, NAN], [2, 9, 9, 9, NAN]])


@pytest.mark.parametrize(
    ("values", "step", "hourly"), [([0, 6], 3 * HOUR, [0, 2, 4, 6]), ([1, 3, 5, 9], HOUR // 2, [2, 7])]
)
def test_runs_at_other_steps_are_read_by_the_hour(values, step, hourly):
    np.testing.assert_allclose(run(0, 0, values, step).hourly["wind"][: len(hourly)], hourly)


@given(st.lists(st.floats(0, 1000), min_size=1, max_size=40), st.sampled_from([2, 4, 12]))
def test_refining_keeps_each_mean_and_stays_non_negative(values, factor):
    fine = refine(np.array(values), factor)
    assert (fine >= 0).all()
    np.testing.assert_allclose(coarsen(fine, factor), values, atol=1e-6)


def test_an_unreported_source_makes_a_gap_only_if_it_matters():
    mix = {"coal": np.array([NAN, 50, 50]), "wind": np.array([50, 50, 50.0]), "oil": np.array([0, 0.01, NAN])}
    np.testing.assert_allclose(intensity(mix, emission_factors("direct", {})), [NAN, 380, 380], rtol=1e-3)


def test_a_source_that_is_added_later_leaves_no_long_gap():
    mix = {"gas": np.full(1000, 100.0), "solar": np.where(np.arange(1000) < 900, NAN, 20)}
    assert (intensity(mix, emission_factors("direct", {}))[:700] == 370).all()


def test_negative_generation_is_nothing_if_small_or_pumping_and_unreported_otherwise():
    parts = [
        ("gas", np.array([100, 100, 100.0])),
        ("hydro", np.array([-30, 5, 5.0])),
        ("wind", np.array([20, -0.5, -40])),
    ]
    mix = combine(parts, HOUR)
    np.testing.assert_array_equal([mix["hydro"], mix["wind"]], [[0, 5, 5], [20, 0, NAN]])
