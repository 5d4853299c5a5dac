import json
import threading
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from lowtide.serving.database import parse_url
from lowtide.settings import Settings
from lowtide_cli.diagnostics.database import check_database
from lowtide_cli.diagnostics.providers import check_providers
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway.fetching.providers.http import Http
from lowtide_gateway.store import tables as gateway_tables
from lowtide_statistical.models.ewma import Ewma
from lowtide_statistical.models.persistence import Persistence
from tests.support.hosting import eventually, free_port, hosted
from tests.support.providers import KEY, Providers, serving_providers
from tests.support.stores import contents
from tests.support.tables import plain


@pytest.fixture
def few_models(monkeypatch):
    """The fitted ones take seconds, and one test runs them."""
    models = {"persistence": Persistence(), "ewma": Ewma()}
    monkeypatch.setattr("lowtide_statistical.service.load_models", lambda *_: models)


@pytest.fixture
def doctor(lowtide):
    """Gives the checks by name, and the names of those that failed."""

    def run(*arguments):
        code, out, _ = lowtide("doctor", "--json", *arguments)
        report = json.loads(out)
        named = [(f"{check['check']} {check['subject']}".strip(), check) for check in report["checks"]]
        failed = {name for name, check in named if check["status"] == "fail"}
        assert (code, report["ok"]) == ((1, False) if failed else (0, True))
        return dict(named), failed

    return run


def test_a_fresh_install_passes_with_every_ready_model_and_leaves_nothing(lowtide, client, tmp_path):
    code, out, err = lowtide("doctor", "--timeout", 600)
    assert (code, err) == (0, ""), out
    passed = {tuple(line.split()[1:3]) for line in out.splitlines() if line.startswith("ok ")}
    for model in client.models().query("ready and id != 'auto'").itertuples():
        assert ("imputer" if model.service == "imputation" else "model", model.id) in passed
    assert sum(check == "service" for check, _ in passed) == 5
    assert not list(tmp_path.iterdir())


def test_each_fault_of_a_configuration_has_its_line(doctor, few_models):
    Path("lowtide.toml").write_text("prot = 1")
    assert "prot: unknown key" in doctor()[0]["configuration"]["detail"]
    Path("lowtide.toml").write_text(
        'host = "0.0.0.0"\nzones = ["Germani"]\nmodel = "emwa"\nrequire_checkpoints = true\n'
        'grids.A.model = "chronos"\ncompute.device = "abacus"\ncheckpoints.sundial = "absent"'
    )
    checks, failed = doctor()
    assert failed == {
        *(f"configuration {key}" for key in ("security", "zones", "model")),
        *("device abacus", "checkpoint sundial", "model chronos"),
    }
    assert checks["checkpoint sundial"]["detail"] == "there is no folder absent"


def test_a_gateway_is_checked_without_a_write_and_a_lost_service_is_named(doctor, few_models, monkeypatch):
    tokens = {"read_tokens": ["reader"], "write_tokens": ["writer"]}
    with hosted(db="store.db", security=tokens) as cluster:
        checks, failed = doctor("--gateway", cluster.address())
        assert (failed, "TOKEN" in checks["service gateway"]["cure"]) == ({"service gateway"}, True)
        for token in ("reader", "writer"):
            monkeypatch.setenv("LOWTIDE_SECURITY__TOKEN", token)
            checks, failed = doctor("--gateway", cluster.address())
            assert (failed, checks["model ewma"]["status"]) == (set(), "ok")
        assert not any(rows for name, rows in contents("store.db").items() if not name.endswith("_schema"))
        cluster.stop("tsfm")
        cluster.stop("conformal")
        failed = doctor("--gateway", cluster.address())[1]
        assert {name for name in failed if not name.startswith("imputer")} == {"service tsfm", "service conformal"}
    assert doctor("--gateway", cluster.address(), "--timeout", 4)[1] == {"service gateway"}


def test_a_gateways_failed_refresh_is_passed_on(doctor, few_models):
    with hosted(db="store.db", model="chronos", refresh={"enabled": True}) as cluster:
        cluster.client.push(plain(3, start=pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(days=3)))
        eventually(lambda: cluster.client.grids()["refresh_error"].ne("").all())
        checks, failed = doctor("--gateway", cluster.address())
    assert (failed, "not ready" in checks["refresh A"]["detail"]) == ({"refresh A", "model chronos"}, True)


def test_a_stale_grid_is_named_though_no_refresh_failed(doctor, few_models):
    start = pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(days=9)
    with hosted(db="store.db", refresh={"stale_after": "2d"}) as cluster:
        cluster.client.push(
            pd.concat([plain(days, grid, start=start) for grid, days in {"A": 3, "B": 6, "C": 9}.items()])
        )
        checks, failed = doctor("--gateway", cluster.address())
    assert (failed, "6 days old" in checks["data A"]["detail"]) == ({"data A", "data B"}, True)
    checks, failed = doctor("--db", "store.db")
    assert (failed, checks["data A"]["status"], "data B" in checks) == (set(), "warn", False)


@pytest.mark.long
def test_a_model_that_hangs_fails(doctor, few_models, monkeypatch):
    released, forecast = threading.Event(), Ewma.forecast
    monkeypatch.setattr(Ewma, "forecast", lambda *arguments: released.wait(60) and forecast(*arguments))
    with hosted() as cluster:
        checks, failed = doctor("--gateway", cluster.address(), "--timeout", 8)
        released.set()
    assert ("model ewma" in failed, checks["model ewma"]["cure"]) == (True, "raise --timeout")


def test_a_database_is_neither_created_nor_migrated(db_url):
    assert "on first use" in check_database(db_url).detail
    assert not Path(db_url).exists()
    assert not contents(db_url)
    engine = sa.create_engine(parse_url(db_url))
    schemas = [tables.open_database(db_url).schema for tables in (gateway_tables, conformal_tables)]
    with engine.begin() as connection:
        for schema in schemas:
            schema.migrate(connection, schema.revisions()[0])
    before = contents(db_url)
    assert ("will be migrated" in check_database(db_url).detail, contents(db_url)) == (True, before)
    with engine.begin() as connection:
        for schema in schemas:
            schema.migrate(connection)
    assert "up to date" in check_database(db_url).detail
    with engine.begin() as connection:
        connection.exec_driver_sql("UPDATE conformal_schema SET version_num = '9999'")
    assert check_database(db_url).cure == "upgrade Lowtide"
    engine.dispose()


def test_a_database_that_cannot_be_written_fails(postgres_url):
    Path("notes.db").write_text("not a database, but long enough to have a header")
    read_only = parse_url(postgres_url).update_query_dict({"options": "-c default_transaction_read_only=on"})
    for db, cause in {
        "notes.db": "not a database",
        "notes.db/below.db": "cannot be written",
        read_only.render_as_string(hide_password=False): "read-only",
    }.items():
        finding = check_database(db)
        assert (finding.status, cause in finding.detail) == ("fail", True)


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://me:hunter2@127.0.0.1:{}/db",
        "postgresql://me:x@hunter2@127.0.0.1:{}/db",
        "postgresql://me:x@hunter2/y@127.0.0.1:{}/db",
        "postgresql://me@127.0.0.1:{}/db?password=hunter2",
        "postgresql:/me:hunter2@127.0.0.1:{}/db",
        "host=127.0.0.1 port={} password=hunter2",
    ],
)
def test_no_password_is_shown(form):
    finding = check_database(form.format(free_port()))
    assert (finding.status, "hunter2" in finding.line()) == ("fail", False)


def provider_findings(stand_ins, named, seconds=60, **changes):
    """Only the providers that are `named` have settings of their own."""
    settings = Settings().with_changes(providers={name: stand_ins[name] for name in named}, **changes)
    return {finding.subject: finding for finding in check_providers(settings, seconds)}


def test_providers_are_asked_if_they_are_used_and_never_offline(monkeypatch):
    with serving_providers() as (providers, stand_ins):
        # So that a provider without settings of its own stays on loopback too.
        init = Http.__init__
        monkeypatch.setattr(
            Http,
            "__init__",
            lambda self, name, _, *rest, **more: init(self, name, stand_ins[name]["url"], *rest, **more),
        )
        assert provider_findings(stand_ins, [], zones=["GB"], offline=True)[""].status == "skip"
        assert provider_findings(stand_ins, [], grids={"DE": {"model": "ewma"}})[""].status == "skip"
        assert not providers.asked()
        found = provider_findings(stand_ins, [], zones=["GB"])
        assert {name: finding.status for name, finding in found.items()} == {"neso": "ok", "openmeteo": "ok"}
        assert sorted(providers.asked()) == ["neso", "openmeteo"]
        found = provider_findings(stand_ins, [], zones=["IT-NO"], refresh={"weather": False})
        assert (list(found), "LOWTIDE_PROVIDERS__ENTSOE__KEY" in found["entsoe"].detail) == (["entsoe"], True)

        grids = {"DE": {"provider": "electricitymaps"}}
        found = provider_findings(stand_ins, stand_ins, grids=grids)
        assert {name for name, finding in found.items() if finding.status == "fail"} == set()
        assert found["electricitymaps"].status == "ok"
        stand_ins["electricitymaps"]["key"] = f"wrong-{KEY}"
        providers.down.add("neso")
        found = provider_findings(stand_ins, ["electricitymaps", "neso"], grids=grids)
    assert [finding.status for finding in found.values()] == ["fail", "fail"]
    refusal = found["electricitymaps"].line()
    assert ("providers.electricitymaps.key" in refusal, KEY in refusal) == (True, False)


def test_a_provider_that_hangs_fails():
    released = threading.Event()

    class Silent(Providers):
        def __call__(self, request):
            released.wait(60)
            return 404, ""

    with serving_providers(Silent()) as (_, stand_ins):
        found = provider_findings(stand_ins, ["neso"], seconds=0.2)
        released.set()
    assert (found["neso"].status, "no answer" in found["neso"].detail) == ("fail", True)
