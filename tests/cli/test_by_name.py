"""From a zone's name to a forecast, on an empty store and against stand-ins for every provider."""

import io
import json
import subprocess
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path

import grpc
import pandas as pd
import pytest

from lowtide import Basis, Client
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.v1.common_pb2 import CovariateRun
from lowtide_statistical.models.linear import _Fitted
from tests.support.hosting import LOWTIDE, Served, eventually, hosted
from tests.support.providers import KEY, as_environment, serving_providers
from tests.support.stores import contents
from tests.support.tables import plain

NOW = parse_time("2025-03-20T13:10")
MIDNIGHT = NOW - NOW % DAY
EVERYTHING = ["energycharts", "openmeteo", "previousruns"]
QUICK = ["--model", "ewma", "--intervals", "none"]
JOB = ["--duration", "2h", "--within", "12h"]


@pytest.fixture
def providers(clock, monkeypatch):
    clock.set(NOW)
    with serving_providers() as (stand_ins, settings):
        stand_ins.settings, stand_ins.kept_since = settings, NOW - 40 * DAY
        del settings["entsoe"]["key"]  # It would be preferred.
        for name, value in as_environment(settings).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("LOWTIDE_REFRESH__BACKFILL", "10d")
        monkeypatch.setenv("LOWTIDE_DB", "store.db")
        yield stand_ins


@contextmanager
def gateway(providers, **changes):
    settings = {"offline": False, "db": "served.db", "refresh": {"backfill": "10d"}, "model": "ewma"} | changes
    with hosted({"token": "writer"}, providers=providers.settings, **settings) as cluster:
        yield cluster


def recent(days, grid="DE", hours_ago=0):
    end = NOW - NOW % HOUR - hours_ago * HOUR
    return plain(days, grid, start=pd.Timestamp(end - days * DAY, unit="s", tz="UTC"))


def countries(providers):
    return [request.query["country"] for request in providers.requests if request.path.endswith("/public_power")]


def stored_runs(url="store.db"):
    runs = [CovariateRun.FromString(row[-1]) for row in contents(url)["covariates"]]
    return sorted(runs, key=lambda run: run.issue_time.seconds)


def test_a_name_gives_a_forecast_with_the_weather_and_later_only_what_is_due_is_fetched(
    providers, lowtide, clock, monkeypatch, db_url, calls
):
    monkeypatch.setenv("LOWTIDE_DB", db_url)
    monkeypatch.setenv("LOWTIDE_REFRESH__BACKFILL", "20d")
    seen = calls(_Fitted, "forecast_batch")
    code, printed, said = lowtide("forecast", "DE", "--model", "linear")
    table = pd.read_csv(io.StringIO(printed))
    assert (code, len(table), table["time"][0]) == (0, 97, format_time(MIDNIGHT + 13 * HOUR)), said
    assert providers.asked() == EVERYTHING
    assert all("zone_wind_100m_ms" in past.covariates.names for past in seen)
    assert any(past.covariates.runs[-1].issued >= NOW for past in seen)
    assert "covariates" not in said
    *past_runs, present_run = (run.issue_time.seconds for run in stored_runs(db_url))
    assert (past_runs, present_run >= NOW) == (list(range(MIDNIGHT - 19 * DAY, NOW, DAY)), True)

    def asked_after(hours):
        clock.advance(hours)
        assert lowtide("forecast", "DE", *QUICK)[0] == 0
        return providers.asked()

    assert asked_after(0) == []
    assert asked_after(1) == ["energycharts"]
    assert asked_after(20) == ["energycharts", "openmeteo"], "present runs within a day of each other leave no hole"
    assert asked_after(72) == EVERYTHING
    days = [(run.issue_time.seconds - MIDNIGHT) // DAY for run in stored_runs(db_url)[len(past_runs) :]]
    assert days == [0, 1, 3, 4, 4]


def test_schedule_and_run_take_names_and_regions(providers, lowtide):
    Path("lowtide.toml").write_text('model = "ewma"\n[regions]\nbasement = "FR"\neu-central-1 = "PL"\n')
    code, printed, said = lowtide("schedule", "Germany", "basement", "eu-central-1", "DE", *JOB, "--json")
    answer = json.loads(printed)
    assert (code, {plan["grid"] for plan in [answer, *answer["runners_up"]]}) == (0, {"DE", "FR", "PL"}), said
    assert sorted(countries(providers)) == ["de", "fr", "pl"]

    command = [*LOWTIDE, "run", "eu-west-2", "--duration", "1h", "--within", "1h", "--", "printenv", "LOWTIDE_GRID"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "GB\n"), done.stderr


def test_run_fetches_what_is_due_for_a_configured_grid(providers, lowtide, clock):
    Path("lowtide.toml").write_text('model = "ewma"\n[grids.office]\nprovider = "energycharts"\nzone = "DE"\n')
    assert lowtide("fetch", "office")[0] == 0
    providers.asked()
    clock.advance(30 * 24)
    command = [*LOWTIDE, "run", "office", "--duration", "1h", "--within", "1h", "--", "true"]
    assert (subprocess.run(command).returncode, providers.asked()[0]) == (0, "energycharts")


def test_ireland_needs_no_key(providers, lowtide):
    command = [*LOWTIDE, "run", "eu-west-1", "--duration", "1h", "--within", "1h", "--", "printenv", "LOWTIDE_GRID"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "IE\n"), done.stderr
    assert lowtide("fetch", "Northern Ireland")[1].startswith("GB-NIR (direct average)")
    assert [r.query["region"] for r in providers.requests if "region" in r.query] == ["ROI", "NI"]
    assert providers.asked() == ["eirgrid", *EVERYTHING[1:]]


def test_a_slow_provider_shows_a_bar(providers, lowtide, monkeypatch):
    monkeypatch.setenv("LOWTIDE_PROVIDERS__ENERGYCHARTS__RETRY_WAIT", "1")
    providers.next_replies.append((429, "slow down"))
    code, _, said = lowtide("forecast", "DE", *QUICK)
    assert (code, "fetching" in said, "100%" in said) == (0, True, True)


def test_a_missing_key_or_an_unknown_name_is_one_line(providers, lowtide, monkeypatch):
    monkeypatch.delenv("LOWTIDE_PROVIDERS__ELECTRICITYMAPS__KEY")
    for arguments in (["forecast", "ap-south-1"], ["schedule", "ap-south-1", *JOB], ["fetch", "ap-south-1"]):
        code, _, said = lowtide(*arguments)
        assert (code, said.count("\n")) == (1, 1), said
        assert "LOWTIDE_PROVIDERS__ELECTRICITYMAPS__KEY" in said
        assert "https://portal.electricitymaps.com" in said
    for arguments in (["forecast", "Germny"], ["schedule", "Germny", *JOB], ["serve", "gateway", "--zone", "Germny"]):
        done = subprocess.run([*LOWTIDE, *arguments], capture_output=True, text=True, timeout=60)
        assert (done.returncode, done.stderr.count("\n"), "did you mean DE" in done.stderr) == (1, 1, True), done.stderr
    assert providers.asked() == []

    code, printed, said = lowtide("schedule", "ap-south-1", "DE", "Frnace", *JOB, "--model", "ewma")
    assert "did you mean FR" in said
    assert (code, printed.startswith("Run on DE"), said.count("MAPS__KEY"), said.count("is stored")) == (0, True, 1, 1)


def test_a_key_that_has_gone_is_one_note(providers, lowtide, clock, monkeypatch):
    monkeypatch.setenv("LOWTIDE_PROVIDERS__ENTSOE__KEY", KEY)
    assert (lowtide("forecast", "Sicily", *QUICK)[0], providers.asked()) == (0, ["entsoe", *EVERYTHING[1:]])
    monkeypatch.delenv("LOWTIDE_PROVIDERS__ENTSOE__KEY")
    clock.advance(7)
    code, _, said = lowtide("forecast", "Sicily", *QUICK)
    assert (code, said.count("needs a key")) == (0, 1)


def test_a_failed_fetch_is_a_note_if_data_is_stored_and_is_tried_again(providers, lowtide, clock):
    providers.down = {"energycharts"}
    code, _, said = lowtide("forecast", "FR", *QUICK)
    assert (code, providers.asked()) == (1, ["energycharts"])
    assert "error: FR cannot be fetched: energycharts is unavailable" in said

    providers.down = {"openmeteo", "previousruns"}
    code, _, said = lowtide("forecast", "FR", *QUICK)
    assert (code, providers.asked(), said.count("weather could not be fetched")) == (0, EVERYTHING, 2)
    providers.down = {"previousruns"}
    assert (lowtide("forecast", "FR", *QUICK)[0], providers.asked()) == (0, EVERYTHING[1:])

    providers.down = {"energycharts"}
    clock.advance(2)
    code, _, said = lowtide("forecast", "FR", *QUICK)
    assert (code, providers.asked(), len(stored_runs())) == (0, ["energycharts", "previousruns"], 11)
    assert "note: FR: going on with the stored history: energycharts is unavailable" in said


def test_files_and_a_users_own_grids_cause_no_call(providers, lowtide, clock):
    recent(10).to_csv("DE.csv", index=False)
    assert lowtide("forecast", "DE.csv", *QUICK)[0] == 0
    assert lowtide("import", "DE.csv")[0] == 0
    for name in ("DE", "Germany", "eu-central-1"):
        assert lowtide("forecast", name, *QUICK)[0] == 0
    for more in ([], ["--end", format_time(NOW)]):
        assert "holds data that this could overwrite" in lowtide("fetch", "DE", *more)[2]
    assert providers.asked() == []

    assert (lowtide("forecast", "FR", *QUICK)[0], providers.asked()) == (0, EVERYTHING)
    assert lowtide("import", "DE.csv", "--grid", "FR")[0] == 0
    clock.advance(30)
    assert (lowtide("forecast", "FR", *QUICK)[0], providers.asked()) == (0, [])


def test_a_configured_provider_and_coordinates_win_and_are_never_mixed_with_the_catalogues(providers, lowtide, clock):
    Path("lowtide.toml").write_text('[grids.DE]\nprovider = "electricitymaps"\nlatitude = 52\nlongitude = 10\n')
    assert (lowtide("forecast", "Germany", *QUICK)[0], providers.asked()) == (0, ["electricitymaps", "openmeteo"])
    [run] = stored_runs()
    names = {"wind_speed_ms", "temperature_c", "dew_point_c", "radiation_wm2", "precipitation_mm"}
    assert {column.name for column in run.variables} == names
    Path("lowtide.toml").unlink()
    clock.advance(7)
    assert (lowtide("forecast", "DE", *QUICK)[0], providers.asked()) == (0, [])


def test_storing_ones_own_values_in_a_fetched_zone_says_that_its_updates_stop(providers, lowtide, clock):
    recent(2).to_csv("DE.csv", index=False)
    assert lowtide("fetch", "DE")[0] == 0
    assert lowtide("export", "DE", "--output", "same.csv")[0] == 0
    assert "note" not in lowtide("import", "same.csv")[2] + lowtide("import", "DE.csv", "--grid", "FR")[2]
    code, _, said = lowtide("import", "DE.csv")
    assert (code, "note: DE was fetched from energycharts; it now mixes" in said) == (0, True)

    assert 'provider = "energycharts", zone = "de" and weather = true under [grids.DE]' in said
    Path("lowtide.toml").write_text('[grids.DE]\nprovider = "energycharts"\nzone = "de"\nweather = true\n')
    providers.asked()
    clock.advance(7)
    assert (lowtide("forecast", "DE", *QUICK)[0], providers.asked()) == (0, EVERYTHING[:2])
    assert "note" not in lowtide("import", "DE.csv")[2], "a configured provider goes on being asked"


def test_a_push_into_a_fetched_zone_has_a_note_and_is_still_a_pair(providers):
    with gateway(providers) as cluster:
        cluster.client.fetch("DE")
        added, revised = stored = cluster.client.push(recent(2))
        [note] = stored.notes
        assert (added + revised, "is updated any more" in note) == (48, True)
        assert cluster.client.push(recent(3)).notes == ()


def test_providers_are_credited_when_their_data_is_fetched(providers, lowtide):
    said = lowtide("schedule", "DE", "FR", "IE", *JOB, "--model", "ewma")[2]
    for credit in ("credit: ", "Energy-Charts.info", "Open-Meteo.com", "Supported by EirGrid Group Data"):
        assert said.count(credit) == 1
    assert "credit" not in lowtide("forecast", "DE", *QUICK)[2]
    assert "NESO" in lowtide("fetch", "GB", "--output", "GB.csv")[2]
    assert "Open-Meteo.com" in lowtide("forecast", "GB.csv", "--zone", "GB", *QUICK)[2]


def test_a_configured_provider_gets_a_zones_weather_only_if_asked(providers, lowtide, monkeypatch):
    Path("lowtide.toml").write_text('[grids.DE]\nprovider = "electricitymaps"\n')
    code, _, said = lowtide("forecast", "DE", *QUICK)
    assert (code, providers.asked(), "set grids.DE.weather = true" in said) == (0, ["electricitymaps"], True)
    for choice, asked in (("false", []), ("true", EVERYTHING[1:])):
        monkeypatch.setenv("LOWTIDE_GRIDS__DE__WEATHER", choice)
        code, _, said = lowtide("forecast", "DE", *QUICK)
        assert (code, providers.asked(), "grids.DE.weather" in said) == (0, asked, False)


def test_the_refresh_loop_gets_the_weather_that_is_asked_for(providers):
    grids = {"DE": {"provider": "energycharts", "weather": True}}
    with gateway(providers, grids=grids, refresh={"enabled": True, "backfill": "10d"}) as cluster:
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].notna().any())
    assert providers.asked() == EVERYTHING


@pytest.mark.parametrize(
    "setting",
    [
        "grids.DE.weather = false",
        "refresh.weather = false",
        "grids.DE = { weather = false, latitude = 52, longitude = 10 }",
    ],
)
def test_a_zone_can_go_without_weather(providers, lowtide, setting):
    Path("lowtide.toml").write_text(setting)
    code, _, said = lowtide("forecast", "DE", *QUICK)
    assert (code, "Open-Meteo" in said) == (0, False)
    assert lowtide("fetch", "DE", "--provider", "energycharts")[0] == 0
    assert providers.asked() == ["energycharts"]


def test_weather_needs_a_zone_or_coordinates(providers, lowtide):
    Path("lowtide.toml").write_text("grids.mine.weather = true")
    code, _, said = lowtide("forecast", "mine")
    assert (code, said.count("\n"), "needs latitude and longitude" in said) == (1, 1, True)


def test_a_gb_that_an_older_fetch_stored_is_told_how_to_get_weather_and_updates(providers, lowtide, clock):
    assert lowtide("fetch", "GB", "--provider", "neso")[0] == 0  # Pushes, as every fetch once did.
    providers.asked()
    code, _, said = lowtide("forecast", "GB", *QUICK)
    assert (code, providers.asked()) == (0, [])
    assert 'set provider = "neso" and weather = true under [grids.GB]' in said
    for setting, asked in (("", EVERYTHING[1:]), ('provider = "neso"', ["neso"])):
        Path("lowtide.toml").write_text(f"[grids.GB]\nweather = true\n{setting}")
        code, _, said = lowtide("forecast", "GB", *QUICK)
        assert (code, providers.asked(), "grids.GB" in said) == (0, asked, False)


def test_marginal_rates_never_join_average_ones(providers, lowtide, clock):
    assert lowtide("forecast", "GB", *QUICK)[0] == 0
    entry = '{ provider = "watttime", zone = "CAISO_NORTH" }'
    Path("lowtide.toml").write_text(f'model = "ewma"\n[grids]\nGB = {entry}\nmarginal = {entry}\n')
    assert "it is direct marginal, but the stored grid is direct average" in lowtide("forecast", "GB", *QUICK)[2]
    assert "gCO2eq/kWh, direct marginal" in lowtide("forecast", "marginal", *QUICK)[2]
    code, _, said = lowtide("schedule", "GB", "marginal", *JOB)
    assert (code, "not ranked" in said, "direct marginal" in said) == (0, True, True)


def test_a_zone_on_another_basis_is_named_with_a_cure_that_works(providers, lowtide):
    for first, second in (("DE", "GB"), ("GB", "DE")):
        code, printed, said = lowtide("schedule", first, second, *JOB, "--model", "ewma")
        assert (code, printed.splitlines()[-1]) == (0, f"Left out: {second}")
        assert f"cannot be ranked with '{first}'" in said
        assert 'grids.DE.scope = "direct" and fetch it again after `lowtide delete DE`' in said
    Path("lowtide.toml").write_text('grids.DE.scope = "direct"')
    assert "fetched again when a command next names it" in lowtide("delete", "DE", "--yes")[2]
    answer = json.loads(lowtide("schedule", "DE", "GB", *JOB, "--model", "ewma", "--json")[1])
    assert (answer["basis"], answer["errors"], len(answer["runners_up"])) == ("direct average", {}, 1)


def test_fetch_keeps_a_zone_fetchable_and_can_reach_further_back(providers, lowtide, clock):
    assert lowtide("fetch", "Germany")[1] == "DE (lifecycle average): 238 values added, 0 revised\n"
    assert lowtide("fetch", "DE", "--start", format_time(MIDNIGHT - 15 * DAY))[0] == 0
    assert [run.issue_time.seconds for run in stored_runs()[:-1]] == list(range(MIDNIGHT - 15 * DAY, NOW, DAY))
    assert lowtide("fetch", "Germany", "--output", "out.csv")[0] == 0
    providers.asked()
    clock.advance(1)
    assert (lowtide("forecast", "DE", *QUICK)[0], providers.asked()) == (0, ["energycharts"])


def test_offline_forbids_every_call(providers, lowtide, clock, monkeypatch):
    recent(10).to_csv("file.csv", index=False)
    assert "offline" not in lowtide("forecast", "mine", "--offline")[2], "being online would not help"
    assert "because Lowtide is set to be offline" in lowtide("schedule", "file.csv", "FR", *JOB, "--offline")[2]
    for arguments in (
        ["forecast", "DE"],
        ["backtest", "Germany", "--start", "2025-03-01", "--end", "2025-03-02"],
        ["schedule", "DE", "eu-west-1", *JOB],
        ["run", "eu-west-1", "true", *JOB],
        ["fetch", "DE"],
        ["fetch", "DE", "--output", "out.csv"],
        ["forecast", "file.csv", "--zone", "DE"],
    ):
        code, _, said = lowtide(*arguments, "--offline")
        assert (code, said.count("\n"), "offline" in said) == (1, 1, True)
    with gateway(providers, offline=True, zones=["DE"], refresh={"enabled": True}) as cluster:
        assert "the gateway is set to be offline" in lowtide("forecast", "DE", "--gateway", cluster.address())[2]
        eventually(lambda: cluster.client.grids()["refresh_error"].any())
    assert providers.asked() == []

    assert (lowtide("forecast", "DE", *QUICK)[0], providers.asked()) == (0, EVERYTHING)
    clock.advance(30)
    monkeypatch.setenv("LOWTIDE_OFFLINE", "true")
    assert (lowtide("forecast", "DE", *QUICK)[0], providers.asked()) == (0, [])


def test_a_gateway_fetches_for_a_write_token_only_and_once_for_many_callers(providers, lowtide, monkeypatch):
    with gateway(providers, security={"read_tokens": ["reader"], "write_tokens": ["writer"]}) as cluster:
        monkeypatch.setenv("LOWTIDE_GATEWAY", cluster.address())
        monkeypatch.setenv("LOWTIDE_SECURITY__TOKEN", "reader")
        assert ("because the token is read-only" in lowtide("forecast", "DE")[2], providers.asked()) == (True, [])
        cluster.client.forecast(recent(10))
        assert providers.asked() == []

        with futures.ThreadPoolExecutor() as threads:
            added = [table["added"][0] for table in threads.map(cluster.client.fetch, ["DE"] * 4)]
        assert (sorted(added), len(providers.requests)) == ([0, 0, 0, 238], 2 + 1 + 3)
        assert lowtide("forecast", "Germany", *QUICK)[0] == 0
        monkeypatch.setenv("LOWTIDE_SECURITY__TOKEN", "writer")
        assert lowtide("schedule", "FR", *JOB, "--keep")[0] == 0
    assert not Path("store.db").exists()


def test_an_older_gateway_is_used_as_before(providers, lowtide):
    with gateway(providers) as cluster, grpc.insecure_channel(cluster.address()) as onward:
        cluster.client.push(recent(10))
        relay = onward.unary_unary("/lowtide.v1.GatewayService/Forecast")
        handlers = {"Forecast": grpc.unary_unary_rpc_method_handler(lambda request, _: relay(request))}
        older = grpc.server(futures.ThreadPoolExecutor(1))
        older.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("lowtide.v1.GatewayService", handlers)])
        port = older.add_insecure_port("127.0.0.1:0")
        older.start()
        try:
            code, _, said = lowtide("forecast", "DE", *QUICK, "--gateway", f"127.0.0.1:{port}")
        finally:
            older.stop(0).wait()
    assert (code, said.count("\n") - said.count("\nwhy: "), providers.asked()) == (0, 1, [])


def test_serve_keeps_its_zones_fresh_and_leaves_a_users_own_alone(providers, lowtide, clock, tmp_path):
    recent(10, "FR").to_csv("FR.csv", index=False)
    assert lowtide("import", "FR.csv")[0] == 0
    arguments = ["serve", "--port", 0, "--http-port", 0, "--zone", "Germany", "--zone", "GB", "--zone", "FR"]
    environment = as_environment(providers.settings) | {"LOWTIDE_MODEL": "ewma"}
    providers.imports = lambda zone, hour: {"PL": -20}  # So that it has no neighbours to fill in.
    with Served(arguments, tmp_path / "log", environment) as served, Client(served.address) as client:
        for hours in (0, 7):
            clock.set(NOW + hours * HOUR)
            since = pd.Timestamp(NOW + hours * HOUR, unit="s", tz="UTC")
            eventually(
                lambda since=since: sum(at >= since for at in client.grids()["forecast_issue_time"].dropna()) == 3
            )
            grids = client.grids().set_index("grid")
            assert (grids["data_age"][["DE", "GB"]] < pd.Timedelta("2h")).all()
            assert grids["basis"]["GB"] == str(Basis("direct"))
            assert grids["refresh_error"][["DE", "GB"]].tolist() == ["", ""]
            assert "holds data from another source" in grids["refresh_error"]["FR"]
            assert countries(providers).count("de") == 1
            assert set(providers.asked()) == {"energycharts", "neso", "openmeteo"} | (
                {"previousruns"} if not hours else set()
            )


@pytest.mark.parametrize(
    ("arguments", "asked"),
    [
        (["forecast"], {"previousruns"}),
        (["backtest", "--start", format_time(MIDNIGHT - 2 * DAY), "--end", format_time(MIDNIGHT)], {"previousruns"}),
        (["schedule", *JOB], {"previousruns", "openmeteo"}),
    ],
)
def test_a_file_gets_a_zones_weather_and_leaves_no_state(providers, lowtide, calls, arguments, asked):
    recent(18, "mine", hours_ago=2).to_csv("file.csv", index=False)
    seen = calls(_Fitted, "forecast_batch")
    code, _, said = lowtide(*arguments, "file.csv", "--zone", "Germany", "--model", "linear")
    assert (code, set(providers.asked()), Path("store.db").exists()) == (0, asked, False), said
    assert any("zone_wind_100m_ms" in past.covariates.names for past in seen)
    assert "covariates cover" not in said


def test_a_file_is_forecast_without_its_weather_if_that_fails_and_a_zone_needs_one_series(providers, lowtide):
    recent(10).to_csv("file.csv", index=False)
    providers.down = {"previousruns"}
    code, _, said = lowtide("forecast", "file.csv", "--zone", "DE", *QUICK)
    assert (code, "note: the weather of DE could not be fetched" in said) == (0, True)
    pd.concat([recent(10), recent(10, "FR")]).to_csv("two.csv", index=False)
    for source, zone, cause in (("two.csv", "DE", "--grid"), ("DE", "DE", "a file"), ("file.csv", "Germny", "mean DE")):
        code, _, said = lowtide("forecast", source, "--zone", zone)
        assert (code > 0, said.count("\n"), cause in said) == (True, 1, True), said


def test_prices_are_fetched_when_asked_for_where_their_terms_allow_and_never_over_a_users_own(
    providers, lowtide, clock
):
    def asked():
        return [request.query["bzn"] for request in providers.requests if request.path.endswith("/price")]

    job = ["--duration", "1h", "--within", "24h", "--model", "ewma", "--json"]
    assert (lowtide("schedule", "DE", *job)[0], asked()) == (0, [])
    _, printed, told = lowtide("schedule", "DE", *job, "--carbon-price", "1")
    assert json.loads(printed)["slots"][0]["start"] == format_time(MIDNIGHT + DAY + 2 * HOUR)
    assert ("SMARD.de" in told, "the usual day's stand in" in told) == (True, True)
    clock.set(NOW + HOUR)
    lowtide("fetch", "DE")
    assert asked() == ["DE-LU"] * 2

    Path("own.csv").write_text("time,price\n2025-03-20T00:00Z,1\n2025-03-20T01:00Z,2\n")
    assert lowtide("import", "own.csv", "--prices", "--grid", "DE")[0] == 0
    clock.set(NOW + DAY)
    assert "free to use only for AT" in lowtide("fetch", "ES", "--prices")[2]
    assert (lowtide("schedule", "DE", *job, "--carbon-price", "1")[0], len(asked())) == (0, 2)
    assert (lowtide("fetch", "DE", "--prices")[0], len(asked())) == (0, 3)
    assert [row[-1] for row in contents("store.db")["prices"] if row[1] == MIDNIGHT] == [1]
    assert "no longer gives them under CC BY" in lowtide("fetch", "FR", "--prices")[2]


def test_a_footprint_fetches_its_zone_from_before_the_meters_year(providers, lowtide):
    Path("meter.csv").write_text("time,kWh\n2025-02-01T00:00Z,1\n2025-02-01T01:00Z,1\n")
    code, printed, told = lowtide("footprint", "meter.csv", "--grid", "eu-central-1", "--json")
    assert (code, json.loads(printed)["estimated_intensity_percent"], "2025 rests on 2" in told) == (0, 0, True)
    calls = len(countries(providers))
    assert (lowtide("footprint", "meter.csv", "--grid", "DE")[0], len(countries(providers))) == (0, calls)
