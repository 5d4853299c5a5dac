"""Deleting, renaming and exporting covariates, on SQLite and on PostgreSQL."""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from lowtide import Basis, InvalidInputError, NotFoundError, NotReadyError, UnavailableError
from lowtide_gateway.forecasting.pipeline.flow import Pipeline
from tests.support.hosting import eventually, hosted
from tests.support.stores import contents
from tests.support.tables import day, plain, windy

pytestmark = pytest.mark.usefixtures("no_late_fits")
QUICK = {"model": "linear", "horizon": 24}


def fill(client, grid):
    """A grid with one of everything."""
    table, weather = windy(12, grid)
    client.push(table)
    client.push(plain(0.25, grid, step="15min", start=day(1)))
    client.push_covariates(weather)
    client.set_model("ewma", grid=grid)
    client.forecast(grid, issue_time=day(12), **QUICK)
    client.forecast(grid, issue_time=day(12), seed=1, model="ewma")
    client.forecast(table, model="ewma")


def test_a_deleted_grid_leaves_no_row_and_its_neighbours_lose_none(cluster, db_url):
    client = cluster.client
    for neighbour in ("a", "x/A"):
        fill(client, neighbour)
    before = contents(db_url)
    fill(client, "A")
    filled = contents(db_url)
    preview = client.delete("A", validate_only=True)
    assert contents(db_url) == filled
    assert (preview.observations, preview.forecasts, preview.covariate_runs, preview.sent_series) == (288, 2, 13, 1)
    assert min(preview.fits, preview.replays) > 0
    assert client.delete("A") == preview
    assert contents(db_url) == before
    with pytest.raises(NotFoundError, match="no grid 'A' is stored; did you mean 'a'"):
        client.delete("A")
    assert client.push(plain(1, step="30min"), basis=Basis("direct")).added == 48


def test_a_range_takes_the_forecasts_that_read_it_and_no_others(cluster):
    client = cluster.client
    table, weather = windy(40)
    client.push(table)
    client.push_covariates(weather)
    for issued in (20, 21):
        client.forecast("A", model="ewma", issue_time=day(issued))
    client.forecast("A", model="ewma", issue_time=day(35), seed=1)
    deleted = client.delete("A", start=day(20), end=day(33, 5))
    assert (deleted.observations, deleted.forecasts, deleted.covariate_runs) == (13 * 24 + 5, 2, 0)
    left = table[(table["time"] < day(20)) | (table["time"] >= day(33, 5))]
    assert client.history("A").dropna(thresh=3)["time"].tolist() == left["time"].tolist()
    assert client.stored_forecast("A", issue_time=day(35)).details["issue_time"][0] == day(20)

    client.delete("A", end=day(2))
    client.delete("A", start=day(19))
    [grid] = client.grids().to_dict("records")
    assert (grid["start_time"], grid["end_time"], grid["observed_percent"]) == (day(2), day(19), 100)
    with pytest.raises(NotFoundError, match="no observation in that range"):
        client.delete("A", start=day(19))
    with pytest.raises(InvalidInputError, match="must end after"):
        client.delete("A", start=day(3), end=day(3))
    assert "all its observations" in client.delete("A", start=day(0)).notes[0]
    assert client.grids().empty
    assert client.delete("A").covariate_runs == 41


def test_covariates_are_deleted_with_what_read_them(cluster, db_url, lowtide):
    client = cluster.client
    table, weather = windy(12)
    client.push(table)
    client.push_covariates(weather.assign(grid="unobserved"))
    without = client.forecast("A", issue_time=day(12), **QUICK).table
    client.push_covariates(weather)
    for issued in (10, 11, 12):
        client.forecast("A", issue_time=day(issued), **QUICK)
    before = contents(db_url)
    preview = client.delete("A", covariates=True, start=day(11), end=day(12), validate_only=True)
    assert contents(db_url) == before
    assert (preview.observations, preview.covariate_runs, preview.forecasts) == (0, 1, 2)
    assert min(preview.fits, preview.replays) > 0
    assert client.delete("A", covariates=True, start=day(11), end=day(12)) == preview
    assert set(client.covariates("A")["issue_time"]) == set(weather["issue_time"]) - {day(11)}
    assert client.stored_forecast("A", issue_time=day(12)).details["issue_time"][0] == day(10)
    with pytest.raises(NotFoundError, match="no covariates issued in that range"):
        client.delete("A", covariates=True, start=day(13))

    printed = lowtide("delete", "A", "--covariates", "--yes", "--gateway", cluster.address())[1]
    assert printed == "covariates of A: deleted 1 issued forecast, 12 covariate runs\n"
    with pytest.raises(NotFoundError, match="no covariates are stored"):
        client.delete("A", covariates=True)
    pd.testing.assert_frame_equal(client.forecast("A", issue_time=day(12), **QUICK).table, without)
    assert client.delete("unobserved", covariates=True, end=day(99)).covariate_runs == 13


def test_a_forecast_under_way_does_not_outlive_its_grid(cluster, db_url, monkeypatch):
    forecast = Pipeline.forecast
    cluster.client.push(plain(5))

    async def after_a_deletion(self, client, task):
        await asyncio.to_thread(cluster.client.delete, "A")
        return await forecast(self, client, task)

    monkeypatch.setattr(Pipeline, "forecast", after_a_deletion)
    assert not cluster.client.forecast("A", model="ewma", issue_time=day(5)).errors
    assert not contents(db_url)["forecasts"]


def test_deleting_beside_pushes_keeps_the_grid_whole(cluster):
    client = cluster.client
    table = plain(20)
    client.push(table[:240])
    with ThreadPoolExecutor(4) as pool:
        pushes = [pool.submit(client.push, table[24 * n : 24 * n + 24]) for n in range(10, 20)]
        deletions = [pool.submit(client.delete, "A", start=day(n), end=day(n + 1)) for n in range(9)]
        for call in pushes + deletions:
            call.result()
    [grid] = client.grids().to_dict("records")
    assert (grid["start_time"], grid["end_time"], grid["observed_percent"]) == (day(9), day(20), 100)


def test_a_waiting_job_is_planned_again_when_its_forecast_is_deleted(db_url, clock):
    clock.set(day(5, 0.1).timestamp())
    with hosted(
        db=db_url, model="persistence", refresh={"enabled": True}, grids={"A": {"screening": False}}
    ) as cluster:
        client = cluster.client
        table = plain(5)
        client.push(table.assign(carbon_intensity=table["carbon_intensity"].mask(table["time"] == day(4, 6), 0)))
        eventually(lambda: client.stored_forecast("A"))
        job = client.create_job("A", duration=1, within=23)
        assert job.schedule.plan.mean_intensity < 5
        clock.advance(0.1)
        assert "waiting jobs" in client.delete("A", start=day(4, 6), end=day(4, 7)).notes[0]
        eventually(lambda: client.job(job.id).moves)
        assert client.job(job.id).schedule.plan.mean_intensity > 150
        assert client.stored_forecast("A").table["forecast"].min() > 150

        client.delete("A")
        assert "was deleted" in client.job(job.id).schedule.notes[-1]


def test_nothing_is_deleted_without_the_conformal_service():
    with hosted(db="store.db") as cluster:
        cluster.client.push(plain(1))
        cluster.stop("conformal")
        with pytest.raises(UnavailableError, match="conformal"):
            cluster.client.delete("A")
        assert len(cluster.client.history("A")) == 24


def test_a_renamed_grid_keeps_all_that_it_had(cluster, db_url, clock):
    clock.set(day(12, 0.1).timestamp())
    client = cluster.client
    fill(client, "DE")
    job = client.create_job("eu-central-1", duration=1, within=23, start=day(12, 2))
    history = client.history("DE")
    issued = client.stored_forecast("DE", model="linear").table
    client.push(plain(1, "taken"))
    for old, new, error in (("DE", "taken", NotReadyError), ("de", "B", NotFoundError), ("DE", "", InvalidInputError)):
        with pytest.raises(error):
            client.rename(old, new)
    sizes = {name: len(rows) for name, rows in contents(db_url).items()}

    assert "still stored as DE" in client.rename("DE", "home/1")[0]
    assert client.grids()["grid"].tolist() == ["home/1", "taken"]
    pd.testing.assert_frame_equal(client.history("home/1"), history.assign(grid="home/1"))
    pd.testing.assert_frame_equal(client.stored_forecast("home/1", model="linear").table, issued.assign(grid="home/1"))
    moved = client.job(job.id).schedule.plan
    assert (moved.grid, moved.location, moved.slots) == ("home/1", "home/1", job.schedule.plan.slots)
    again = client.forecast("home/1", issue_time=day(12), **QUICK).table
    pd.testing.assert_frame_equal(again, issued.assign(grid="home/1"))
    assert {name: len(rows) for name, rows in contents(db_url).items()} == sizes, "no fit or replay was made again"
    left = client.delete("DE")
    assert (left.observations, left.forecasts, left.covariate_runs, left.fits, left.sent_series) == (0, 0, 0, 0, 1)


@pytest.mark.parametrize("file", ["runs.csv", "runs.parquet"])
def test_exported_covariates_are_read_back(lowtide, file):
    weather = windy(40, reach=12)[1]
    with hosted(db="first.db") as cluster:
        cluster.client.push_covariates(weather)
        # Another publisher's, issued at the same times and starting later.
        cluster.client.push_covariates(weather[weather["time"].dt.hour > 3].rename(columns={"wind_speed": "load"}))
        stored = cluster.client.covariates("A")
        assert lowtide("export", "A", "--covariates", "--output", file, "--gateway", cluster.address())[0] == 0
        with pytest.raises(NotFoundError, match="no covariates"):
            cluster.client.covariates("B")
    assert list(stored) == ["grid", "issue_time", "time", "load", "wind_speed"]
    assert stored["wind_speed"].tolist() == pytest.approx(weather["wind_speed"].tolist())
    assert lowtide("import", file, "--covariates", "--db", "second.db")[0] == 0
    with hosted(db="second.db") as cluster:
        pd.testing.assert_frame_equal(cluster.client.covariates("A"), stored)


@pytest.mark.parametrize("file", ["runs.csv", "runs.parquet"])
def test_exported_runs_of_different_steps_give_the_same_forecast(lowtide, file):
    table, weather = windy(20, reach=48)
    temperature = weather.rename(columns={"wind_speed": "temp"}).assign(temp=weather["time"].dt.day % 3)
    off_the_hour = weather.rename(columns={"wind_speed": "sun"}).assign(time=weather["time"] + pd.Timedelta("30min"))
    with hosted(db="store.db") as cluster:
        client = cluster.client
        gateway = ("--gateway", cluster.address())
        client.push(pd.concat([table, table.assign(grid="twin")]))
        client.push_covariates([weather[::3], temperature, off_the_hour])
        assert lowtide("export", "A", "--covariates", "--output", file, *gateway)[0] == 0
        assert lowtide("import", file, "--covariates", "--grid", "twin", *gateway)[0] == 0
        exported = client.covariates("A")
        pd.testing.assert_frame_equal(client.covariates("twin"), exported.assign(grid="twin"))
        own, twin = (client.forecast(grid, issue_time=day(20), **QUICK).table["forecast"] for grid in ("A", "twin"))
        assert own.equals(twin)
        for step, cause in ((7000, "has times off"), (-1, "whole numbers")):
            with pytest.raises(InvalidInputError, match=cause):
                client.push_covariates(exported.assign(run_step_seconds=step))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_command_says_what_will_go_and_asks(lowtide, monkeypatch):
    with hosted(db="store.db") as cluster:
        cluster.client.push(plain(3))
        gateway = ("--gateway", cluster.address())
        code, _, said = lowtide("delete", "A", *gateway)
        assert (code, said.count("\n")) == (1, 1)
        assert "would delete 72 observations; there is no terminal to ask at, so pass --yes" in said
        said = lowtide("delete", "A", "--end", "9999-01-01", *gateway)[2]
        assert "9999-01-01T00:00:00Z is outside the years 1970 to 2199; for a range that is open" in said
        monkeypatch.setattr("sys.stdin", Terminal("n\n"))
        assert "nothing was deleted" in lowtide("delete", "A", *gateway)[2]
        monkeypatch.setattr("sys.stdin", Terminal("y\n"))
        _, printed, said = lowtide("delete", "A", "--end", "2023-01-03", *gateway)
        assert "A before 2023-01-03T00:00:00Z: this would delete 24 observations" in said
        assert printed.endswith("deleted 24 observations\n")
    assert lowtide("rename", "A", "B", "--db", "store.db")[:2] == (0, "A is now B\n")
    assert lowtide("delete", "B", "--yes", "--db", "store.db")[:2] == (0, "B: deleted 48 observations\n")
