"""The planner against brute force, on a clock so small that every second can be tried."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide import NotReadyError
from lowtide.data.series import Series
from lowtide.data.times import HOUR
from lowtide_gateway.scheduling.planner import Curve, Demand, cheapest_slots, place
from lowtide_gateway.scheduling.simulation import ForecastPolicy, oracle

levels = st.sampled_from([0.0, 0.1, 0.3, 100.0, 100.1, np.nan]) | st.integers(0, 900).map(float)
curves = st.builds(Curve, st.integers(0, 8), st.integers(1, 7), st.lists(levels, min_size=1, max_size=14).map(np.array))
windows = st.tuples(st.integers(1, 25), st.integers(0, 30), st.integers(0, 70))


def by_second(curve, demand):
    """Exact, in tenths."""
    seconds = range(max(curve.start, demand.earliest), min(curve.end, demand.deadline))
    values = {second: curve.values[(second - curve.start) // curve.step] for second in seconds}
    return {second: round(10 * value) for second, value in values.items() if not np.isnan(value)}


@settings(max_examples=600)
@given(curves, windows, st.booleans())
def test_it_finds_the_true_optimum_and_of_equals_the_earliest(curve, window, interruptible):
    duration, earliest, slack = window
    demand = Demand(duration, earliest, earliest + duration + slack, interruptible)
    cost = by_second(curve, demand)
    if interruptible:
        options = [sorted(sorted(cost, key=cost.get)[:duration])] * (len(cost) >= duration)
    else:
        runs = (list(range(start, start + duration)) for start in cost)
        options = [run for run in runs if all(second in cost for second in run)]
    if not options:
        with pytest.raises(NotReadyError, match="no "):
            cheapest_slots(curve, demand)
        return
    best, slots = min(options, key=lambda run: sum(map(cost.get, run))), cheapest_slots(curve, demand)
    assert [second for start, end in slots for second in range(start, end)] == best
    assert all(first[1] < second[0] for first, second in pairwise(slots))
    assert curve.mean(slots) == pytest.approx(sum(map(cost.get, best)) / 10 / duration)

    plan = place(curve, demand)
    seconds = [second for start, end in plan for second in range(start, end)]
    assert (len(seconds), len(plan) <= len(slots), cost.keys() >= set(seconds)) == (duration, True, True)
    assert all(first[1] < second[0] for first, second in pairwise(plan))
    assert curve.mean(plan) <= curve.mean(slots) * (1 + min(0.005, 0.001 * (len(slots) - len(plan)))) + 1e-8


@pytest.mark.parametrize(
    ("values", "minutes", "expected"),
    [
        ([300, 120, 100, 300], 90, [(90, 180)]),
        ([100, 101, 300, 100.9], 63, [(0, 63)]),
        ([100, 100.1, 100, 900, 50], 180, [(0, 120), (240, 300)]),
        ([100, 300, 100, 300, 100, 100, 300, 50], 180, [(240, 360), (420, 480)]),
        ([0, 300, 0, 0], 120, [(120, 240)]),
        ([100, 101, 100], 120, [(0, 60), (120, 180)]),
        ([100, np.nan, 100], 120, [(0, 60), (120, 180)]),
    ],
)
def test_a_job_pauses_only_where_that_saves_something(values, minutes, expected):
    slots = place(Curve(0, HOUR, np.array(values, float)), Demand(60 * minutes, 0, len(values) * HOUR, True))
    assert [(start / 60, end / 60) for start, end in slots] == expected


@pytest.mark.parametrize(("proxy_ranks_well", "realised"), [(True, 1.0), (False, 130.0)])
def test_a_job_is_moved_only_if_newer_forecasts_have_ranked_better(proxy_ranks_well, realised):
    values = np.where(np.arange(48) == 20, 1.0, 100 + np.arange(48.0))
    truth, wrong = Series("A", 0, HOUR, values), np.where(np.arange(48) == 30, 0, 500 - np.arange(48.0))
    proxy = values if proxy_ranks_well else wrong
    issued = [Curve(hour * HOUR, HOUR, forecast[hour:]) for hour, forecast in ((0, wrong), (6, proxy), (12, values))]
    forecaster, demand = (
        ForecastPolicy([0, 6 * HOUR, 12 * HOUR], {"A": issued}, {"A": truth}),
        Demand(HOUR, 0, 40 * HOUR),
    )
    assert (forecaster.realised(["A"], demand), oracle(truth, demand)) == (130, 1)
    assert forecaster.realised(["A"], demand, replan=True) == realised
