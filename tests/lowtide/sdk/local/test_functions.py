"""`lowtide.forecast` and its like, called in this process."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import polars as pl
import psutil
import pytest

import lowtide
from lowtide import Basis, InvalidInputError, NotFoundError
from lowtide.sdk.local import hosting
from tests.support.hosting import eventually, hosted
from tests.support.providers import as_environment, serving_providers
from tests.support.tables import day, plain, windy, with_gaps

QUICK = {"model": "ewma", "intervals": "none"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    yield tmp_path_factory.mktemp("local") / "store.db"
    hosting._hosts.stop()


@pytest.fixture(autouse=True)
def one_configuration(isolated, store, monkeypatch):
    """So that the tests share one host."""
    monkeypatch.setenv("LOWTIDE_DB", str(store))


def hosts():
    children = psutil.Process().children()
    return [one for one in children if one.status() != "zombie" and one.cmdline()[-1:] == ["lowtide_cli.hosting"]]


def test_threads_share_one_host_and_get_a_gateways_answer(client):
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda seed: lowtide.forecast(plain(10, seed=seed)), range(4)))
    assert len(hosts()) == 1
    pd.testing.assert_frame_equal(results[3].table, client.forecast(plain(10, seed=3), stateless=True).table)


def test_tables_and_files_give_the_same_and_leave_nothing(store):
    table, weather = windy(10)
    table.to_parquet("history.parquet")
    weather.to_parquet("weather.parquet")
    lowtide.forecast(table, **QUICK)
    [host] = hosts()
    expected = lowtide.forecast(pl.from_pandas(table), weather).table
    for form in ("history.parquet", Path("history.parquet"), lowtide.read("history.parquet")):
        pd.testing.assert_frame_equal(lowtide.forecast(form, "weather.parquet").table, expected, rtol=1e-4)
    assert lowtide.impute(with_gaps(table, (50, 53))).table["imputed"].sum() == 3
    assert lowtide.backtest("history.parquet", **QUICK).scores["forecasts"].tolist() == [2]
    assert lowtide.schedule("history.parquet", duration=3, within=24).plan.slots[0].start >= day(10)
    assert not store.exists()
    assert hosts() == [host]


def test_a_file_of_covariates_may_lack_issue_times():
    table, weather = windy(10)
    weather.drop_duplicates("time").drop(columns="issue_time").to_csv("weather.csv", index=False)
    assert "without an issue_time" in repr(lowtide.forecast(table, [Path("weather.csv")]))
    with pytest.raises(InvalidInputError, match="could see the future"):
        lowtide.backtest(table, "weather.csv")


def test_a_job_leaves_out_a_files_stale_grids_and_takes_own_forecasts():
    pd.concat([plain(10), plain(3, "old", level=10)]).to_csv("two.csv", index=False)
    answer = lowtide.schedule("two.csv", duration=3, within=24, model="ewma")
    assert (answer.plan.grid, list(answer.errors)) == ("A", ["old"])
    own = plain(1).rename(columns={"carbon_intensity": "forecast"})
    own.to_csv("own.csv", index=False)
    from_file, from_table = (
        lowtide.schedule(forecasts=form, duration=3, within=24).plan for form in ("own.csv", pl.from_pandas(own))
    )
    assert from_file.slots == from_table.slots


def test_a_backtest_reports_progress():
    shares = []
    lowtide.backtest(plain(8), progress=shares.append, **QUICK)
    assert shares[-1] == 1


def test_it_works_inside_an_event_loop():
    async def cell():
        return lowtide.forecast(plain(3), **QUICK)

    assert len(asyncio.run(cell()).table) == 96


def test_mistakes_are_named():
    with pytest.raises(InvalidInputError, match=r"absent\.csv: no such file"):
        lowtide.forecast("absent.csv")
    with pytest.raises(InvalidInputError, match="of type dict"):
        lowtide.forecast({"DE": [1.0]})
    with pytest.raises(TypeError, match="horizn"):
        lowtide.forecast(plain(3), horizn=5)


def test_read_takes_hints_and_states_the_basis():
    Path("odd.csv").write_text("when;x\n01/02/2024 00:00;1,0\n01/02/2024 01:00;2,0\n")
    hints = {"columns": {"when": "time", "x": "carbon_intensity"}, "unit": "kg/kWh", "timezone": "Europe/Berlin"}
    with pytest.raises(InvalidInputError, match=r"keywords of lowtide\.read"):
        lowtide.read("odd.csv")
    table = lowtide.read("odd.csv", grids="DE", date_order="dmy", basis=Basis("direct", "marginal"), **hints)
    assert table.iloc[0].tolist() == ["DE", pd.Timestamp("2024-01-31T23:00Z"), 1000, "direct marginal"]
    with pytest.raises(InvalidInputError, match="unit is one of"):
        lowtide.read("odd.csv", unit="tons")
    with pytest.raises(TypeError, match="time_zone"):
        lowtide.read("odd.csv", time_zone="UTC")


def test_a_host_that_has_died_is_replaced():
    lowtide.forecast(plain(3), **QUICK)
    [host] = hosts()
    host.kill()
    eventually(lambda: host.status() == "zombie" and host.num_threads() == 1)
    assert len(lowtide.forecast(plain(3), **QUICK).table) == 96


def test_a_zone_is_fetched_with_its_credit_until_the_configuration_forbids_it(clock, monkeypatch, capsys):
    clock.set("2025-03-20T13:10")
    with serving_providers() as (providers, settings):
        for name, value in as_environment(settings).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("LOWTIDE_REFRESH__BACKFILL", "10d")
        monkeypatch.setenv("LOWTIDE_DB", "zones.db")
        monkeypatch.delenv("LOWTIDE_PROVIDERS__ENTSOE__KEY")
        result = lowtide.forecast(["Germany", "IT-NO"], **QUICK)
        assert list(result.details["grid"]) == ["DE"]
        assert "cannot be fetched" in str(result.errors["IT-NO"])
        assert "credit: " in capsys.readouterr().err
        assert "energycharts" in providers.asked()
        assert result.plot().axes[0].lines[0].get_label() == "observed"
        assert lowtide.schedule("eu-central-1", duration=2, within=12, model="ewma").plan.grid == "DE"
        assert Path("zones.db").exists()

        monkeypatch.setenv("LOWTIDE_OFFLINE", "true")
        with pytest.raises(NotFoundError, match="set to be offline"):
            lowtide.forecast("FR")
        assert len(hosts()) == 1


def test_a_named_gateway_is_used_and_nothing_is_started(monkeypatch):
    hosting._hosts.stop()
    with hosted() as cluster:
        cluster.client.push(plain(3))
        monkeypatch.setenv("LOWTIDE_GATEWAY", cluster.address())
        assert len(lowtide.impute("A").table) == 72
    assert not hosts()


def test_a_broken_installation_is_named(monkeypatch):
    hosting._hosts.stop()
    Path("sqlalchemy.py").write_text("raise ImportError('it is broken')")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    with pytest.raises(lowtide.UnavailableError, match="stopped while starting: ImportError: it is broken"):
        lowtide.forecast(plain(3))


def test_wait_returns_at_the_clean_hour_and_never_plans_in_the_past(monkeypatch):
    slept = []
    monkeypatch.setattr("lowtide.data.times.sleep_until", slept.append)
    now = pd.Timestamp.now("UTC")
    history = plain(9, start=now.floor("h") - pd.Timedelta(days=15))
    plan = lowtide.wait(history, duration=1, within=25)
    assert slept == [plan.slots[0].start.timestamp()]
    assert plan.slots[0].start > now
    assert 16 <= plan.slots[0].start.hour <= 20
    with pytest.raises(lowtide.NotReadyError, match="the plan ended"):
        lowtide.schedule(history, duration=1, within=25).plan.wait()


def test_a_jobs_time_zone_is_that_of_its_file_too():
    history = plain(9)
    history.assign(time=history["time"].dt.tz_convert("Asia/Tokyo").dt.tz_localize(None)).to_csv("jp.csv", index=False)
    job = {"duration": 3, "within": 24, "model": "ewma"}
    assert (
        lowtide.schedule("jp.csv", timezone="Asia/Tokyo", **job).plan.slots
        == lowtide.schedule(history, **job).plan.slots
    )
