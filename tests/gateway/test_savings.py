"""Recorded runs, and what they saved."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import Basis, InvalidInputError, NotFoundError
from lowtide.sdk.client.planning import JobRun
from lowtide.v1.scheduling_pb2 import ListJobsRequest
from tests.support.hosting import hosted
from tests.support.tables import day, plain, with_gaps


def ran(client, job_id, ready, started, length, grid="A", home=None, **job):
    job = {"grids": home or grid, "start": ready, "duration": 1, "within": 48, **job}
    ended = started + pd.Timedelta(hours=length)
    return client.record_run(job_id, started=started, ended=ended, exit_code=0, grid=grid, job=job)


def by_the_minute(table, grid, start, hours):
    values = table[table["grid"] == grid].set_index("time")["carbon_intensity"].astype(float)
    minutes = pd.date_range(start, periods=round(60 * hours), freq="min")
    return values.reindex(minutes.floor("h")).to_numpy().mean()


def test_a_run_decides_the_state_and_reports_are_safe_to_repeat_and_to_reorder(db_url, clock):
    clock.set(day(10).timestamp())
    with hosted(db=db_url, model="ewma") as cluster:
        client = cluster.client
        client.push(plain(10, "DE"))
        client.create_job("DE", job_id="j", duration=1, within=24)
        clock.advance(30)
        assert client.job("j").state == "finished"
        assert client.savings().jobs["unknown_reason"].tolist() == ["no run is recorded"]
        assert client.record_run("j", started=day(10, 20)).state == "started"
        report = {"started": day(10, 20), "ended": day(10, 23), "exit_code": 3, "grid": "eu-central-1"}
        job = client.record_run("j", pauses=[(day(10, 21), day(10, 22))], **report)
        assert (job.state, job.run.grid, job.run.end, job.run.exit_code) == ("finished", "DE", day(10, 23), 3)
        assert client.record_run("j", started=day(10, 20)) == client.cancel_job("j") == job
        assert "DE is observed only until" in client.savings().jobs["unknown_reason"][0]

        table = plain(11, "DE")
        client.push(table)
        client.rename("DE", "mine")
        [row] = client.savings().jobs.to_dict("records")
        assert (row["grid"], row["hours"], row["exit_code"]) == ("mine", 2, 3)
        assert row["intensity"] == pytest.approx(table["carbon_intensity"][[260, 262]].mean())

        for bad, cause in (
            ({"started": day(10), "ended": day(9)}, "in order"),
            ({"started": day(10), "exit_code": 0}, "needs an end"),
            ({"started": day(12)}, "yet to come"),
            ({"started": day(10, 21)}, "an id of its own"),
        ):
            with pytest.raises(InvalidInputError, match=cause):
                client.record_run("j", **bad)
        with pytest.raises(NotFoundError):
            client.record_run("other", started=day(10))
        job = {"grids": "mine", "duration": 1, "within": 2, "timezone": "Asia/Tokyo"}
        assert client.record_run("other", started="2023-01-12 09:00", job=job).run.start == day(10)


def test_a_report_adds_to_a_recorded_run_and_never_overwrites_it():
    job = {"grids": "A", "start": day(0), "duration": 1, "within": 2}
    whole = {"started": day(5), "ended": day(5, 2)}
    with hosted(db="store.db") as cluster:
        record = partial(cluster.client.record_run, "backup", job=job)
        record(started=day(5), grid="B", fallback_reason="no plan")
        with pytest.raises(InvalidInputError, match="already has a different run"):
            record(started=day(4), ended=day(6))
        with pytest.raises(InvalidInputError, match="already has a different run"):
            record(**whole, grid="A")
        record(**whole)
        run = record(**whole, exit_code=0).run
        assert run == JobRun("B", day(5), day(5, 2), 0, "no plan")
        for other in (
            {"started": day(5, 1), "ended": day(5, 3)},
            {"started": day(6), "job": job | {"start": day(6)}},
            whole | {"ended": day(5, 1)},
            whole | {"exit_code": 1},
            whole | {"grid": "A"},
        ):
            with pytest.raises(InvalidInputError, match="already has a different run"):
                record(**other)
        assert record(**whole).run == record(started=day(5)).run == run


def test_losses_unknowns_and_totals_as_a_table_json_and_a_plot(lowtide):
    table = with_gaps(plain(10), (100, 101))
    table.loc[200, "carbon_intensity"] = 99999
    with hosted(db="store.db") as cluster:
        client = cluster.client
        assert lowtide("savings", "--db", "store.db", "--plot", "empty.png")[:2] == (0, "(none)\n")
        client.push(table)
        client.push(plain(10, "B"), basis=Basis("direct"))
        ran(client, "won", day(1, 6), day(1, 17.5), 1.5, power_kw=10)
        ran(client, "=lost", day(2, 18), day(3, 6), 1, power_kw=2)
        ran(client, "waited", day(5, 6), day(5, 12), 1, hours="12-14")
        ran(client, "other basis", day(6), day(6), 0, grid="B", power_kw=1)
        ran(client, "gap", day(4), day(4, 3.5), 1)
        ran(client, "spike", day(8, 8), day(8, 12), 1)
        ran(client, "mixed", day(7), day(7), 1, grid="B", home="A")
        assert client.savings(start=day(3, 6), end=day(5, 12)).jobs["id"].tolist() == ["=lost", "gap"]
    observed_only = "--db", "store.db", "--observed-only"
    code, printed, _ = lowtide("savings", *observed_only, "--json", "--plot", "s.png", "--output", "s.csv")
    answer = json.loads(printed)
    jobs = {job["id"]: job for job in answer["jobs"]}
    won = 15 * (by_the_minute(table, "A", day(1, 6), 1.5) - by_the_minute(table, "A", day(1, 17.5), 1.5)) / 1000
    lost = 2 * (by_the_minute(table, "A", day(2, 18), 1) - by_the_minute(table, "A", day(3, 6), 1)) / 1000
    assert (code, won > 0 > lost, answer["unknown_jobs"]) == (0, True, 3)
    assert [jobs[name]["saved_kg"] for name in ("won", "=lost", "waited")] == pytest.approx([won, lost, None])
    assert (jobs["waited"]["saving_percent"], jobs["waited"]["baseline_start"]) == (0, "2023-01-07T12:00:00Z")
    for name, cause in {"gap": "gap or a suspect", "spike": "gap or a suspect", "mixed": "cannot be compared"}.items():
        assert (jobs[name]["saving_percent"], cause in jobs[name]["unknown_reason"]) == (None, True)
    totals = [(total["basis"], total["jobs"], total["losses"], total["saved_kg"]) for total in answer["totals"]]
    assert totals == [
        ("direct average", 1, 0, 0),
        ("lifecycle average", 2, 1, pytest.approx(won + lost)),
        ("lifecycle average", 1, 0, None),
    ]
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert "\n'=lost," in Path("s.csv").read_text()
    printed = lowtide("savings", *observed_only, "--power", 1, "--timezone", "Asia/Tokyo")[1]
    for part in ("2023-01-04 02:30 JST", "Total of 3 jobs", "1 did worse", "in no total: 3 of 7"):
        assert part in printed


def test_a_retry_is_another_run_and_measured_energy_replaces_the_power(lowtide, clock):
    clock.set(day(10).timestamp())
    table = plain(10)
    with hosted(db="store.db") as cluster:
        client = cluster.client
        client.push(table)
        ran(client, "j", day(1), day(1, 17), 2, power_kw=10)
        client.record_run("j", started=day(2, 6), ended=day(2, 7), exit_code=1)
        assert lowtide("record", "j", "--energy", 4, "--label", "team=a=b", "--db", "store.db")[0] == 0
        client.record_run("j", started=day(1, 17), energy_kwh=30)
        job = client.job("j")
        assert ([run.energy_kwh for run in (*job.earlier_runs, job.run)], job.labels) == ([30, 4], {"team": "a=b"})
        savings = client.savings()
        client.create_job("A", job_id="waiting", duration=1, start=day(10), within=2)
        for bad, cause in (
            ({"energy_kwh": 1}, "no run"),
            ({"energy_kwh": -1}, "negative"),
            ({"labels": {"": "a"}}, "key"),
        ):
            with pytest.raises(InvalidInputError, match=cause):
                client.record_run("waiting", **bad)
    emitted = 30 * by_the_minute(table, "A", day(1, 17), 2) + 4 * by_the_minute(table, "A", day(2, 6), 1)
    at_once = 30 * by_the_minute(table, "A", day(1), 2) + 4 * by_the_minute(table, "A", day(1, 2), 1)
    [total] = savings.totals.to_dict("records")
    assert (len(savings.jobs), total["jobs"], total["energy_kwh"]) == (2, 1, 34)
    assert (total["emissions_kg"], total["baseline_kg"]) == pytest.approx((emitted / 1000, at_once / 1000))


def test_jobs_are_found_and_summed_by_their_labels_and_missing_hours_are_estimated(lowtide, db_url):
    table = plain(60)
    with hosted(db=db_url) as cluster:
        client = cluster.client
        client.push(with_gaps(table, (24 * 40, 24 * 43)))
        ran(client, "a1", day(1), day(1, 18), 1, power_kw=10, labels={"team": "a", "kind": "x"})
        ran(client, "a2", day(41), day(41, 18), 1, power_kw=10, labels={"team": "a"})
        ran(client, "a3", day(2), day(2, 18), 1, labels={"team": "a"})
        ran(client, "b", day(29), day(29, 18), 1, power_kw=1, labels={"team": "=b", "kind": "x"})
        ran(client, "nobody's", day(3), day(3, 18), 1, power_kw=1)
        elsewhere = {"grids": "not stored", "start": day(4), "duration": 1, "within": 9}
        client.record_run("c", started=day(4), ended=day(4, 1), job=elsewhere, labels={"team": "=b"})
        assert [job.id for job in client.jobs(labels={"kind": "x"})] == ["a1", "b"]
        assert [job.id for job in client.jobs(labels={"kind": "x", "team": "a"})] == ["a1"]
        assert not client.jobs(labels={"team": ""})
        pages = cluster.stub().ListJobs(ListJobsRequest(labels={"team": "a"}, page_size=2))
        assert ([job.id for job in pages.jobs], pages.next_page_token) == (["a1", "a2"], "a2")
        runs = client.savings(labels={"team": "a"}).jobs.set_index("id")
    assert runs[["estimated", "estimated_percent"]].loc[["a1", "a2"]].to_numpy().tolist() == [
        ["", 0],
        ["intensity", 100],
    ]
    assert runs.loc["a2", "intensity"] == pytest.approx(225, rel=0.03)

    printed = lowtide("savings", "--by", "team", "--output", "teams.csv", "--db", db_url)[1]
    assert ("(none)" in printed, "1 partly estimated" in printed) == (True, True)
    teams = pd.read_csv("teams.csv", keep_default_na=False).set_index("team")
    assert teams[["jobs", "estimated_jobs", "uncounted_jobs"]].T.to_dict("list") == {
        "": [1, 0, 0],
        "'=b": [1, 0, 1],
        "a": [2, 1, 1],
    }
    assert teams.loc["a", "saved_kg"] == pytest.approx(runs["saved_kg"].sum())
    for zone, counts in (("UTC", [3, 1]), ("Asia/Tokyo", [2, 2])):
        answer = json.loads(lowtide("savings", "--by", "month", "--json", "--timezone", zone, "--db", db_url)[1])
        assert [(row["month"], row["jobs"]) for row in answer["groups"]] == [
            ("2023-01", counts[0]),
            ("2023-02", counts[1]),
        ]


def test_savings_agree_with_an_independent_sum_on_real_data(real_data):
    grids = ["DE", "US-CAL-CISO"]
    table = pd.read_parquet(real_data / "data/benchmark/lifecycle.parquet", filters=[("grid", "in", grids)])
    table = table.loc[table["time"] >= "2021-07-01", ["grid", "time", "carbon_intensity"]]
    rng = np.random.default_rng(0)
    expected = {}
    with hosted(db="store.db") as cluster:
        cluster.client.push(table)
        for number in range(200):
            ready = table["time"].min() + pd.Timedelta(minutes=rng.integers(170 * 1440))
            started = ready + pd.Timedelta(minutes=rng.integers(1440))
            hours, power = rng.integers(1, 600) / 60, rng.uniform(1, 50)
            home, grid = rng.choice(grids, 2)
            ran(cluster.client, str(number), ready, started, hours, grid, home, power_kw=power)
            means = by_the_minute(table, grid, started, hours), by_the_minute(table, home, ready, hours)
            expected[str(number)] = np.array(means) * hours * power / 1000
        savings = cluster.client.savings(estimate_gaps=False)
    known = savings.jobs[savings.jobs["unknown_reason"] == ""]
    masses = np.array([expected[job_id] for job_id in known["id"]])
    assert len(known) >= 190
    np.testing.assert_allclose(known[["emissions_kg", "baseline_kg"]], masses, rtol=1e-6)
    assert savings.totals["saved_kg"].item() == pytest.approx(np.diff(masses).sum(), abs=1e-3)
