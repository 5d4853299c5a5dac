"""What release 250831f stored, and a program written against it. The files beside this one are never regenerated.

The store and its backup have gateway schema 0009 and conformal schema 0003, and were made with the clock at days 14
and 16. They hold the grids W, which is `windy(16, reach=24)`, B, and PL from a stand-in provider; a sent series; their
fits, hindcasts and forecasts; a caller's own track record; two default models; and four jobs.
"""

import gzip
import runpy
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from lowtide.serving.database_urls import parse_url
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway.store import tables as gateway_tables
from tests.support.hosting import hosted
from tests.support.stores import contents
from tests.support.tables import day, windy

HERE = Path(__file__).parent


@pytest.fixture
def old_store(clock):
    """The SQLite file, a minute after its last write."""
    clock.set(day(16).timestamp() + 60)
    Path("old.db").write_bytes(gzip.decompress((HERE / "store-0009.db.gz").read_bytes()))
    return "old.db"


def on_postgres(store, url):
    """The same rows, in the tables that the migrations up to that release make."""
    source, engine = (sa.create_engine(parse_url(one), poolclass=sa.NullPool) for one in (store, url))
    with source.connect() as rows, engine.begin() as connection:
        for owner, tables, last in (("gateway", gateway_tables, "0009"), ("conformal", conformal_tables, "0003")):
            folder = Path(tables.__file__).with_name("migrations")
            scripts = ScriptDirectory(folder, version_locations=[folder])
            context = MigrationContext.configure(connection, opts={"version_table": f"{owner}_schema"})
            for script in list(scripts.walk_revisions(head=last))[::-1]:
                script.module.upgrade(Operations(context))
            context.stamp(scripts, last)
        metadata = sa.MetaData()
        metadata.reflect(source, only=lambda name, _: name != "receipts" and not name.endswith("_schema"))
        for table in metadata.tables.values():
            connection.execute(table.insert(), [dict(row) for row in rows.execute(table.select()).mappings()])
    return url


def check_whole(client, before, after):
    """Every row is kept, and reads as it did in that release, from which the figures here come."""
    for name in before.keys() - {"gateway_schema", "conformal_schema"}:
        width = len(next(iter(before[name])))
        assert {row[:width] for row in after[name]} == before[name], name

    table, weather = windy(16, "W", reach=24)
    for column in ("carbon_intensity", "gas", "wind"):
        np.testing.assert_allclose(client.history("W")[column], table[column], rtol=1e-6)
    np.testing.assert_allclose(client.covariates("W")["wind_speed"], weather["wind_speed"], rtol=1e-6)
    grids = client.grids().set_index("grid")
    assert (grids["basis"]["B"], grids["accounting"]["PL"]) == ("direct average", "generation")

    issued = client.stored_forecast("W").table[["forecast", "lower", "upper"]]
    assert issued.iloc[0].tolist() == pytest.approx([301.2062, 258.4644, 346.0671])
    assert client.accuracy("W", date=day(14))["mape"][0] == pytest.approx(8.363651)
    states = {job.id: job.state for job in client.jobs()}
    assert states == {"nightly": "finished", "unplanned": "finished", "dropped": "cancelled", "waiting": "planned"}
    assert client.savings().totals["saved_kg"].item() == pytest.approx(1.109965)
    assert list(client.forecast(["W", "PL"], horizon=24).details["model"]) == ["linear", "ewma"]


def test_its_store_opens_whole(old_store, db_url):
    before, url = contents(old_store), on_postgres(old_store, db_url) if "postgresql" in db_url else old_store
    with hosted(db=url) as cluster:
        cluster.client.backup("unused")  # It opens both services' tables.
        check_whole(cluster.client, before, contents(url))


def test_its_backup_is_restored_whole(old_store, cluster, db_url):
    cluster.client.restore(HERE / "backup-0009.lowtide")
    check_whole(cluster.client, contents(old_store), contents(db_url))


def test_its_program_runs(lowtide, monkeypatch):
    with hosted(db="store.db", http_port=0) as cluster:
        monkeypatch.setenv("LOWTIDE_GATEWAY", cluster.address())
        addresses = {service: cluster.address(service) for service in cluster.servers}
        runpy.run_path(str(HERE / "program_2.py"))["main"](addresses, cluster.url, lowtide)
