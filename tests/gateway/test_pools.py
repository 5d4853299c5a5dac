"""Limits that stored jobs share."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from lowtide import InvalidInputError, NotReadyError
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain

POOLS = {"one": {"grid": "eu-central-1", "max_running": 1}, "rack": {"grid": "DE", "max_running": 3, "max_kw": 10}}
HOURS = np.arange(24.0)
JOB = {"duration": 1, "start": day(5, 1), "within": 23}


def cleanest_at(hour, days=5, grid="DE"):
    return plain(days, grid).assign(carbon_intensity=np.tile(100 + np.abs(HOURS - hour - 0.1), days))


def start_hours(client):
    waiting = (job for job in client.jobs() if job.state == "planned")
    return {job.id: job.schedule.plan.slots[0].start.hour for job in waiting}


@pytest.fixture
def pooled(db_url, clock):
    clock.set(day(5).timestamp())
    with hosted(db=db_url, model="persistence", pools=POOLS) as cluster:
        cluster.client.push(
            pd.concat([cleanest_at(12), cleanest_at(12, grid="FR").eval("carbon_intensity = carbon_intensity + 0.5")])
        )
        yield cluster.client


def test_jobs_take_the_best_room_that_is_left_and_give_it_back(pooled, clock):
    for name in "abc":
        pooled.create_job(job_id=name, pool="one", **JOB)
    pooled.create_job("DE", job_id="unpooled", **JOB)
    assert start_hours(pooled) == {"a": 12, "b": 13, "c": 11, "unpooled": 12}
    assert pooled.create_job(job_id="a", pool="one", **JOB) == pooled.job("a")
    assert pooled.create_job(["DE", "FR"], pool="one", **JOB).schedule.plan.grid == "FR"

    pooled.cancel_job("a")
    assert pooled.create_job(pool="one", **JOB).schedule.plan.slots[0].start == day(5, 12)
    pooled.record_run("b", started=day(5))  # Early, so it takes up this hour in place of its own.
    at_once = pooled.create_job(pool="one", duration=1, start=day(5), within=24, min_saving_percent=99)
    assert at_once.schedule.plan.slots[0].start == day(5, 13)
    with pytest.raises(NotReadyError, match="pool 'one' has no room") as raised:
        pooled.create_job(job_id="urgent", pool="one", duration="10min", within="50min")
    assert (raised.value.reason, "urgent" in [job.id for job in pooled.jobs()]) == ("POOL_FULL", False)
    pooled.record_run("b", started=day(5), ended=day(5))
    pooled.create_job(job_id="urgent", pool="one", duration="10min", within="50min")


def test_waiting_jobs_make_way_for_one_that_has_no_other_time(pooled):
    for name in "ab":
        pooled.create_job(job_id=name, pool="one", **JOB)
    tight = {"pool": "one", "duration": 2, "start": day(5, 12), "within": 2}
    pooled.create_job(job_id="tight", **tight)
    hours = start_hours(pooled)
    assert (hours.pop("tight"), sorted(hours.values()), pooled.job("a").moves) == (12, [11, 14], 1)
    before = pooled.jobs()
    with pytest.raises(NotReadyError, match="no room"):
        pooled.create_job(**tight)
    assert pooled.jobs() == before


@pytest.mark.parametrize(
    ("job", "error", "cause"),
    [
        ({"pool": "two"}, InvalidInputError, "no pool 'two'; .* has one, rack"),
        ({"pool": "rack"}, InvalidInputError, "must state"),
        ({"pool": "rack", "power_kw": 11}, InvalidInputError, "at most 10 kW"),
        ({"pool": "one", "grids": "FR"}, InvalidInputError, "does not name"),
    ],
)
def test_a_job_that_cannot_be_in_a_pool_is_told_why(pooled, job, error, cause):
    with pytest.raises(error, match=cause):
        pooled.create_job(**job, **JOB)
    with pytest.raises(InvalidInputError, match="only a stored job"):
        pooled.schedule("DE", pool="one", **JOB)


def test_two_gateways_that_are_called_at_once_keep_both_limits(pooled, db_url):
    rng = np.random.default_rng(0)
    jobs = [
        {"duration": f"{rng.integers(20, 200)}min", "within": int(rng.integers(4, 20)), "power_kw": rng.integers(1, 7)}
        | {"interruptible": bool(rng.integers(2)), "job_id": str(number), "start": day(5, 1), "pool": "rack"}
        for number in range(36)
    ]
    with hosted(db=db_url, model="persistence", pools=POOLS) as other, ThreadPoolExecutor(6) as callers:
        calls = [callers.submit((pooled, other.client)[n % 2].create_job, **job) for n, job in enumerate(jobs)]
        assert {call.exception().reason for call in calls if call.exception()} == {"POOL_FULL"}
    use = np.zeros((2, 86_400))
    for job in pooled.jobs():
        for slot in job.schedule.plan.slots:
            assert slot.end <= job.deadline
            first, stop = (int((time - day(5)).total_seconds()) for time in (slot.start, slot.end))
            use[:, first:stop] += [[1], [jobs[int(job.id)]["power_kw"]]]
    assert use.max(1).tolist() == [3, 10]


def test_replanning_keeps_the_limit(db_url, clock):
    table = pd.concat([cleanest_at(20, 9)[:120], cleanest_at(6, 9)[120:]])
    with hosted(db=db_url, model="persistence", pools=POOLS, refresh={"enabled": True}) as cluster:
        client = cluster.client
        for hour in (120, 144, 152):
            clock.set(day(0, hour).timestamp() + 60)
            client.push(table[:hour])
            eventually(lambda hour=hour: client.stored_forecast("DE").details["data_end_time"][0] == day(0, hour))
            if hour == 120:
                for name in "abc":
                    client.create_job(job_id=name, pool="one", duration=1, start=day(7), within=24)
                assert start_hours(client) == {"a": 20, "b": 21, "c": 19}
        eventually(lambda: start_hours(client) == {"a": 6, "b": 7, "c": 5})
