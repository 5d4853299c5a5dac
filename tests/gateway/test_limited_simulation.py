"""Simulated jobs under a limit."""

import numpy as np
import pytest

from lowtide.data.times import HOUR
from lowtide_gateway.scheduling.packing import Limit
from lowtide_gateway.scheduling.planner import Curve, Demand
from lowtide_gateway.scheduling.simulation import ForecastPolicy, Job, queued


def hourly(first, values):
    return Curve(first * HOUR, HOUR, np.array(values, dtype=float))


def job(arrival, deadline, power=1.0):
    return Job(Demand(HOUR, arrival * HOUR, deadline * HOUR), power)


def starts(placements):
    return [one and one.slots[0][0] / HOUR for one in placements]


def test_a_plan_knows_neither_later_jobs_nor_later_forecasts():
    forecasts = {"A": [hourly(0, [9, 8, 7, 1, 2, 6]), hourly(2, [5, 4, 9, 1])]}
    policy = ForecastPolicy([0, 2 * HOUR], forecasts, {})
    jobs = [job(0, 6), job(1, 6, power=100), job(2, 6), job(3, 4)]
    assert starts(policy.limited(["A"], jobs, Limit(1))) == [3, 4, 5, None]


def test_jobs_that_arrive_together_are_packed_together():
    policy = ForecastPolicy([0], {"A": [hourly(0, [9, 1, 2])]}, {})
    assert starts(policy.limited(["A"], [job(0, 3), job(0, 3, power=5)], Limit(1))) == [2, 1]


@pytest.mark.parametrize(("trusted", "expected"), [(True, [1, 3, 2]), (False, [1, 4, 5])])
def test_replanning_moves_only_waiting_jobs_and_only_by_the_rule(monkeypatch, trusted, expected):
    monkeypatch.setattr(ForecastPolicy, "_proxy_ranks_better", lambda *_: trusted)
    policy = ForecastPolicy([0, 2 * HOUR], {"A": [hourly(0, [9, 1, 9, 9, 2, 3]), hourly(2, [1, 2, 9, 9])]}, {})
    jobs = [job(0, 6, power=9), job(0, 6, power=1), job(1, 6, power=2)]
    assert starts(policy.limited(["A"], jobs, Limit(1), replan=True)) == expected


def test_running_now_under_a_limit_is_a_queue():
    jobs = [job(0, 9, power=2), job(0, 9, power=2), job(0, 9), job(1, 2, power=2)]
    assert starts(queued(["A"], jobs, Limit(power=3))) == [0, 1, 0, None]
