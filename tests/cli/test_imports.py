"""Zones that count their imports, from a name to the store, against stand-ins."""

import io
import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.tracing import against_denmark
from lowtide.data.factors import typical_intensity
from lowtide.data.times import DAY, HOUR, MINUTE, format_time, parse_time
from lowtide_gateway import refresh_loop
from lowtide_gateway.store import fetches, tables
from tests.support.hosting import eventually, hosted
from tests.support.providers import KEY, Providers, as_environment, serving_providers
from tests.support.stores import contents
from tests.support.tables import plain

NOW = parse_time("2025-03-20T13:10")
QUICK = ["--model", "ewma", "--intervals", "none"]
JOB = ["--duration", "2h", "--within", "12h", "--model", "ewma"]
OWN = 11  # Denmark's wind.
GERMAN = (1164 * 300 + 11 * 100) / 400
TYPICAL = (100 * OWN + 100 * typical_intensity("DE", "lifecycle")) / 200
HOURLY = (100 * OWN + 100 * GERMAN) / 200


class TwoCountries(Providers):
    """Denmark has wind, and imports as much again from Germany, which burns lignite."""

    def hourly_generation(self, zone, hour):
        size = 1 + hour // HOUR % 7 / 100  # So that nothing looks frozen.
        lignite = {"Fossil brown coal / lignite": 300 * size} if zone == "DE" else {}
        return {"Fossil gas": 0, "Wind onshore": 100 * size} | lignite

    def imports(self, zone, hour):
        flow = 100 * (1 + hour // HOUR % 7 / 100)
        return {"DK": {"DE": flow}, "DE": {"DK": -flow}}.get(zone) or super().imports(zone, hour)


@pytest.fixture
def providers(clock, monkeypatch):
    clock.set(NOW)
    with serving_providers(TwoCountries()) as (stand_ins, settings):
        for name in ("eia", "electricitymaps", "entsoe"):
            del settings[name]["key"]
        stand_ins.settings, stand_ins.kept_since = settings, NOW - 20 * DAY
        for name, value in as_environment(settings).items():
            monkeypatch.setenv(name, value)
        Path("lowtide.toml").write_text('db = "store.db"\nrefresh = { backfill = "10d", weather = false }\n')
        yield stand_ins


def configure(text):
    with Path("lowtide.toml").open("a") as file:
        file.write(text + "\n")


def exported(lowtide, grid="DK"):
    return pd.read_csv(io.StringIO(lowtide("export", grid)[1]))


def is_all(table, value):
    return np.allclose(table["carbon_intensity"], value, atol=0.02)


def serving(providers, db="store.db", **changes):
    refresh = {"enabled": True, "backfill": "10d", "weather": False}
    return hosted(db=db, offline=False, providers=providers.settings, model="ewma", refresh=refresh, **changes)


def test_a_first_call_waits_for_no_neighbour_and_says_what_rests_on_typical_values(providers, lowtide):
    code, _, said = lowtide("forecast", "DK", *QUICK)
    assert (code, "lifecycle average, with imports" in said) == (0, True), said
    assert "note: DK: in its last week, 50% of the electricity is imported and counted at a typical" in said
    assert [(request.path, request.query["country"]) for request in providers.requests] == [
        ("/energycharts/public_power", "dk"),
        ("/energycharts/cbpf", "dk"),
    ]
    table = exported(lowtide)
    assert (is_all(table, TYPICAL), set(table["accounting"])) == (True, {"consumption"})
    assert "50% of the electricity" in lowtide("grids")[2]


def test_a_neighbour_that_is_at_hand_counts_by_the_hour(providers, lowtide):
    assert [lowtide("fetch", zone)[0] for zone in ("DK", "DE")] == [0, 0]
    code, printed, said = lowtide("fetch", "DK")
    assert (code, "238 revised" in printed, "note" in said) == (0, True, False)
    assert is_all(exported(lowtide), HOURLY)
    assert lowtide("fetch", "DK")[1].endswith("0 values added, 0 revised\n")


def test_so_does_a_users_own_grid_of_that_id_on_the_same_basis(providers, lowtide):
    own = plain(20, "DE", start=pd.Timestamp(NOW - NOW % HOUR - 20 * DAY, unit="s", tz="UTC"))
    own.to_csv("DE.csv", index=False)
    for basis, is_used in (("direct", False), ("lifecycle", True)):
        lowtide("delete", "DE", "--yes")
        assert (lowtide("import", "DE.csv", "--basis", basis)[0], lowtide("fetch", "DK")[0]) == (0, 0)
        expected = (OWN + own["carbon_intensity"][-240 + 1 : -1].to_numpy()) / 2 if is_used else TYPICAL
        assert is_all(exported(lowtide), expected)


def test_serve_fills_neighbours_in_without_making_grids_of_them(providers, db_url, clock):
    with serving(providers, db_url, zones=["DK"]) as cluster:
        client = cluster.client
        for hours in (0, 1):
            clock.set(NOW + hours * HOUR)
            eventually(
                lambda count=238 + hours: len(client.history("DK")) == count and is_all(client.history("DK"), HOURLY)
            )
        eventually(lambda: not any("typical" in note for note in client.stored_forecast("DK").details["notes"][0]))
        assert client.grids()[["grid", "accounting"]].to_numpy().tolist() == [["DK", "consumption"]]
    countries = [request.query["country"] for request in providers.requests if request.path.endswith("/cbpf")]
    assert countries == ["dk", "de", "dk", "de"]


def test_a_neighbours_arrival_undoes_no_deletion_and_no_correction(providers, lowtide):
    configure('grids.DK.provider = "energycharts"')
    old = NOW - NOW % HOUR - 8 * DAY
    Path("mine.csv").write_text(f"time,carbon_intensity\n{format_time(old)},222\n")
    assert (lowtide("fetch", "DK")[0], lowtide("import", "mine.csv", "--grid", "DK")[0]) == (0, 0)
    assert (
        lowtide("delete", "DK", "--start", format_time(old + HOUR), "--end", format_time(old + 2 * HOUR), "--yes")[0]
        == 0
    )
    assert [lowtide("fetch", zone)[0] for zone in ("DE", "DK")] == [0, 0]
    values = exported(lowtide).set_index("time")["carbon_intensity"][format_time(old - HOUR) :]
    np.testing.assert_allclose(values[:4], [HOURLY, 222, np.nan, HOURLY], atol=0.02)


@pytest.mark.parametrize(
    ("options", "setting", "accounting", "value"),
    [
        ([], "", "consumption", GERMAN),
        (["--accounting", "generation"], "", "generation", GERMAN),
        (["--factor-table", "worldwide"], "", "consumption", (820 * 300 + 11 * 100) / 400),
        ([], 'grids.DE = { accounting = "generation", factor_table = "worldwide" }', "generation", 617.75),
        ([], "grids.DE.factors = { wind = 0 }", "generation", 615),
        ([], 'grids.DE = { factors = { wind = 0 }, factor_table = "zone" }', "generation", 1164 * 0.75),
    ],
)
def test_options_give_generation_alone_and_the_old_factors_and_a_grid_keeps_them(
    providers, lowtide, clock, options, setting, accounting, value
):
    configure(setting)
    assert lowtide("fetch", "DE", *options)[0] == 0
    assert lowtide("fetch", "DE", *options, "--output", "file.csv")[0] == 0
    assert any("cbpf" in request.path for request in providers.requests) == (accounting == "consumption")
    clock.advance(5)
    assert lowtide("forecast", "DE", *QUICK)[0] == 0
    for table in (exported(lowtide, "DE"), pd.read_csv("file.csv")):
        assert (is_all(table.dropna(), value), set(table["accounting"])) == (True, {accounting})


def as_the_last_release_left_it(lowtide, zone="DK"):
    """Its store, by taking one back to schema 0009."""
    assert lowtide("fetch", zone, "--accounting", "generation", "--factor-table", "worldwide")[0] == 0
    database = tables.open_database("store.db")
    statements = [
        f"ALTER TABLE grids DROP COLUMN {name}"
        for name in ("accounting", "factor_table", "import_notes", "source_note")
    ]
    statements += [f"DROP TABLE {name}" for name in ("balances", "setbacks", "allowances", "prices")]
    statements += ["DROP INDEX ix_jobs_pool", "ALTER TABLE jobs DROP COLUMN pool", "ALTER TABLE jobs DROP busy_until"]
    statements.append("UPDATE gateway_schema SET version_num = '0009'")
    database.run(lambda connection: [connection.exec_driver_sql(statement) for statement in statements], True)
    database.close()


def test_a_grid_of_the_last_release_keeps_what_it_is_until_one_command_switches_it(
    providers, lowtide, clock, monkeypatch
):
    as_the_last_release_left_it(lowtide)
    monkeypatch.setenv("LOWTIDE_PROVIDERS__ENTSOE__KEY", KEY)
    clock.advance(24)
    providers.asked()
    said = lowtide("forecast", "DK", *QUICK)[2]
    assert ("average, without imports" in said, "`lowtide fetch DK --switch`" in said) == (True, True), said
    assert (providers.asked(), is_all(before := exported(lowtide), OWN)) == (["energycharts"], True)
    monkeypatch.delenv("LOWTIDE_PROVIDERS__ENTSOE__KEY")

    assert "pass --switch" in lowtide("fetch", "DK", "--accounting", "consumption")[2]
    providers.down = {"energycharts", "energinet"}
    assert (lowtide("fetch", "DK", "--switch")[0], exported(lowtide).equals(before)) == (1, True)
    providers.down = set()
    code, _, said = lowtide("fetch", "DK", "--switch")
    after = exported(lowtide)
    assert (code, "now stored with imports" in said, "1 earlier forecasts were deleted" in said) == (0, True, True), (
        said
    )
    assert (after["time"].equals(before["time"]), is_all(after, TYPICAL)) == (True, True)
    assert "--switch" not in lowtide("forecast", "DK", *QUICK)[2]
    assert lowtide("fetch", "DK", "--switch", "--accounting", "generation")[0] == 0
    assert is_all(exported(lowtide), OWN)


def test_a_switch_that_would_lose_history_changes_nothing(providers, lowtide):
    as_the_last_release_left_it(lowtide)
    before = exported(lowtide)
    providers.down, providers.kept_since = {"energycharts"}, NOW - 5 * DAY
    code, _, said = lowtide("fetch", "DK", "--switch")
    assert (code, "nothing was switched" in said, exported(lowtide).equals(before)) == (1, True, True), said


def test_a_grid_that_an_older_fetch_pushed_goes_on_without_imports(providers, lowtide, clock):
    start = pd.Timestamp(NOW - NOW % HOUR - 9 * DAY, unit="s", tz="UTC")
    plain(5, "DE", start=start).to_csv("old.csv", index=False)
    assert (lowtide("import", "old.csv")[0], lowtide("fetch", "DE", "--provider", "energycharts")[0]) == (0, 0)
    table = exported(lowtide, "DE")
    assert (is_all(table[-100:].dropna(), 617.75), set(table["accounting"])) == (True, {"generation"})
    for option in ("--accounting=consumption", "--factor-table=zone"):
        assert lowtide("fetch", "DE", "--provider", "energycharts", option)[0] == 1
    assert exported(lowtide, "DE").equals(table)


def test_a_silent_border_is_named_and_stale_flows_bring_in_the_next_source(providers, lowtide):
    usual = providers.imports
    providers.imports = lambda zone, hour: {"DE": None, "NO": 1}
    assert "flows with DE count as none" in lowtide("fetch", "DK")[2]
    providers.imports, answer = usual, providers.energycharts
    providers.energycharts = lambda request, query, now: answer(
        request, query, now - 6 * DAY * ("cbpf" in request.path)
    )
    assert "fetched from energinet" in lowtide("fetch", "DK", "--output", "out.csv")[2]


def test_the_two_are_never_mixed_but_are_ranked_together_with_a_note(providers, lowtide):
    assert (lowtide("fetch", "DK")[0], lowtide("fetch", "DE", "--accounting", "generation")[0]) == (0, 0)
    assert lowtide("export", "DE", "--output", "DE.csv")[0] == 0
    exported(lowtide, "DE")[["time", "coal", "wind"]].to_csv("mix.csv", index=False)
    for file in ("DE.csv", "mix.csv"):
        assert "without imports, but the stored grid's is with imports" in lowtide("import", file, "--grid", "DK")[2]
    code, printed, said = lowtide("schedule", "DK", "DE", *JOB, "--json")
    answer = json.loads(printed)
    assert (code, answer["basis"], answer["accounting"], len(answer["runners_up"])) == (0, "lifecycle average", None, 1)
    assert any("imports are counted for DK, but not for DE" in note for note in answer["notes"]), said
    assert json.loads(lowtide("schedule", "DK", *JOB, "--json")[1])["accounting"] == "consumption"


def test_a_provider_that_cannot_give_what_is_asked_says_so(providers, lowtide, monkeypatch):
    assert "neso gives only consumption" in lowtide("fetch", "GB", "--accounting", "generation")[2]
    monkeypatch.setenv("LOWTIDE_PROVIDERS__ELECTRICITYMAPS__KEY", KEY)
    assert "without imports" in lowtide("fetch", "SG", "--accounting", "generation")[2]
    assert providers.requests[0].query["flowTraced"] == "false"


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [("DK", "energycharts", "energinet"), ("DE", "energycharts", "smard"), ("us-east-1", "eiamonitor", "eiafiles")],
)
@pytest.mark.parametrize("fault", ["down", "cut short", "no flows", "nothing recent"])
def test_the_next_source_stands_in_and_gives_the_same(
    providers, lowtide, monkeypatch, clock, name, first, second, fault
):
    assert lowtide("fetch", name, "--output", "usual.csv")[0] == 0
    answer = getattr(providers, first)

    def faulty(request, query, now):
        status, body = answer(request, query, now - 5 * DAY * (fault == "nothing recent"))
        if fault == "cut short":
            return status, json.dumps(body)[:500], {"Content-Length": 10**6}
        is_flows = "cbpf" in request.path or "interchange" in request.path
        return (503, "") if fault == "down" or (fault == "no flows" and is_flows) else (status, body)

    setattr(providers, first, faulty)
    providers.asked()
    code, _, said = lowtide("forecast", name, *QUICK)
    assert (code, providers.asked(), f"fetched from {second}, because {first}" in said) == (0, [first, second], True), (
        said
    )
    assert f"its newest data is from {second}, in place of {first}" in lowtide("grids")[2]
    usual = pd.read_csv("usual.csv").dropna()
    assert is_all(exported(lowtide, name)[: len(usual)], usual["carbon_intensity"])
    setattr(providers, first, answer)
    clock.advance(3)
    code, printed, _ = lowtide("fetch", name)
    assert (code, providers.asked()[0], printed.endswith(" 0 revised\n")) == (0, first, True), printed


@pytest.mark.parametrize(
    ("name", "way_out"),
    [("us-east-1", "__EIA__KEY"), ("DK", "__ENTSOE__KEY"), ("GB", "`lowtide import FILE --grid GB`")],
)
def test_with_no_source_left_one_line_names_the_way_out_and_nothing_is_stored(providers, lowtide, name, way_out):
    providers.down = set(providers.settings)
    code, _, said = lowtide("forecast", name, *QUICK)
    assert (code, said.split("\r")[-1].count("error"), way_out in said) == (1, 1, True), said
    assert {table for table, rows in contents("store.db").items() if rows and "schema" not in table} <= {"allowances"}


def test_a_key_is_preferred_but_a_stored_grid_takes_only_what_measures_the_same(providers, lowtide, monkeypatch, clock):
    assert [lowtide("fetch", name)[0] for name in ("us-east-1", "ap-northeast-1")] == [0, 0]
    assert providers.asked() == ["eiamonitor", "japan"]
    for name in ("EIA", "ELECTRICITYMAPS"):
        monkeypatch.setenv(f"LOWTIDE_PROVIDERS__{name}__KEY", KEY)
    assert [lowtide("fetch", name)[0] for name in ("us-east-1", "ap-northeast-1", "Osaka")] == [0, 0, 0]
    assert providers.asked() == ["eia", "japan", "electricitymaps"]
    providers.down = {"electricitymaps"}
    assert (lowtide("fetch", "Osaka")[0], providers.asked()) == (1, ["electricitymaps"])


def test_the_refresh_loop_waits_twice_as_long_after_each_failure(providers, clock, monkeypatch):
    monkeypatch.setattr(refresh_loop, "_TICK_SECONDS", 0.05)
    providers.down = {"previousruns"}
    with serving(providers, zones=["GB"], grids={"GB": {"weather": True}}) as cluster:
        database = cluster.servers["gateway"]._service.database

        def failure_after(failures):
            found = database.run(partial(fetches.failures, grid="GB"), False).get("past weather")
            return found if found and found.failures == failures else None

        waits = []
        for failures in range(1, 10):  # The later ones outlast the hour's round, which must not try early.
            failure = eventually(partial(failure_after, failures))
            waits.append(round((failure.retry - clock.now()) / MINUTE))
            eventually(lambda: "503" in cluster.client.grids()["refresh_error"][0])
            providers.down = {"previousruns"} if failures < 9 else set()
            clock.set(failure.retry + 1)
        assert waits == [1, 2, 4, 8, 16, 32, 64, 128, 256]
        eventually(lambda: not database.run(partial(fetches.failures, grid="GB"), False))
    assert sum("previousruns" in request.path for request in providers.requests) <= 9 * 4 + 7


def test_bornholm_is_part_of_east_denmark_and_its_old_configuration_still_opens(providers, lowtide):
    configure("grids.DK-BHM.weather = true")
    assert lowtide("fetch", "DK-DK2")[0] == 0
    assert json.loads(lowtide("zones", "DK-BHM", "--json")[1])[0]["id"] == "DK-DK2"


def test_denmark_comes_close_to_electricity_maps(real_data):
    figures = against_denmark(real_data / "data")
    hourly, typical = figures.loc["hourly neighbours"], figures.loc["typical neighbours"]
    assert (hourly["correlation"] >= 0.97, abs(hourly["level %"]) <= 15) == (True, True)
    assert (hourly["4 h over the best %"] <= 3, typical["4 h over the best %"] <= 4) == (True, True)
