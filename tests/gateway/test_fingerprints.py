import numpy as np
import pytest

from lowtide import wire
from lowtide.data.covariates import Run
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide.v1.common_pb2 import Model
from lowtide.v1.pipeline_pb2 import ForecastOptions
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs
from lowtide_gateway.forecasting.pipeline.fingerprints import Fingerprints
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

T0 = 19_000 * DAY
DAYS = range(5, 21)
READS_ALL = Model(uses_mix=True, uses_covariates=True, fit_window=wire.duration(2 * DAY))


def series():
    values, coal, wind = np.random.default_rng(0).uniform(100, 400, (3, 20 * 24)).astype(np.float32)
    return Series("A", T0, HOUR, values, mix={"coal": coal, "wind": wind})


def run(day, level=1.0):
    return Run(T0 + day * DAY, T0 + day * DAY, HOUR, {"wind": np.full(48, level, np.float32)})


def of_hindcasts(data, runs=(), model=READS_ALL, imputer="1", fitted_days_before=None):
    """Of the replay from each of `DAYS`, which reads three days."""
    order = ForecastTask(data, Runs(wire.encode_runs(runs)), [], ForecastOptions())
    starts = [T0 + day * DAY for day in DAYS]
    cutoffs = [start - fitted_days_before * DAY for start in starts] if fitted_days_before else []
    return Fingerprints(order, imputer).of_hindcasts(model, starts, 3 * DAY, cutoffs)


def days_that_differ(one, other):
    return np.array(DAYS)[one != other].tolist()


def test_data_outside_the_windows_changes_nothing():
    whole = of_hindcasts(series())
    assert len(set(whole)) == len(DAYS)
    assert days_that_differ(whole, of_hindcasts(series().cut(48, 19 * 24))) == [20]


@pytest.mark.parametrize(("hour", "days"), [(240, [11, 12, 13]), (239, [10, 11, 12])])
@pytest.mark.parametrize("column", ["intensity", "coal"])
def test_the_least_revision_changes_just_the_hindcasts_that_read_it(column, hour, days):
    revised = series()
    values = revised.mix.get(column, revised.values)
    values[hour] = np.nextafter(values[hour], np.float32(0))
    assert days_that_differ(of_hindcasts(series()), of_hindcasts(revised)) == days
    unmixed = days_that_differ(*(of_hindcasts(one, model=Model()) for one in (series(), revised)))
    assert unmixed == (days if column == "intensity" else [])


def test_a_source_that_generates_nothing_is_not_an_absent_one():
    idle = series()
    idle.mix["oil"] = np.zeros_like(idle.values)
    assert days_that_differ(of_hindcasts(series()), of_hindcasts(idle)) == list(DAYS)


def test_values_that_change_places_are_other_data():
    across_time, across_sources = series(), series()
    across_time.values[[245, 246]] = across_time.values[[246, 245]]
    mix = across_sources.mix
    mix["coal"][245], mix["wind"][245] = mix["wind"][245], mix["coal"][245]
    for swapped in (across_time, across_sources):
        assert days_that_differ(of_hindcasts(series()), of_hindcasts(swapped)) == [11, 12, 13]


def test_a_hindcast_changes_with_the_data_of_its_fit():
    revised = series()
    revised.values[245] += 1
    before, after = (of_hindcasts(one, fitted_days_before=5) for one in (series(), revised))
    assert days_that_differ(before, after) == [11, 12, 13, 16, 17]


def test_the_imputer_counts_only_where_there_are_gaps_before_the_last_observation():
    gapped = series()
    gapped.values[238:240] = np.nan
    assert days_that_differ(of_hindcasts(gapped), of_hindcasts(gapped, imputer="2")) == [11, 12]


def test_a_run_counts_from_its_issue_for_as_long_as_it_is_read_and_so_does_which_of_two_wins():
    first, second = run(10), run(10, 2.0)
    both = of_hindcasts(series(), [first, second])
    for other in ([], [first], [second, first]):
        assert days_that_differ(both, of_hindcasts(series(), other)) == [10, 11, 12, 13, 14]
