"""A backup opens in every later release. `backup-1.lowtide` is never regenerated."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import sqlalchemy as sa

from lowtide.serving.backups.framing import write_section
from lowtide.serving.backups.sections import read_rows
from lowtide.v1.backup_pb2 import BackupHeader
from tests.support.hosting import hosted
from tests.support.stores import contents
from tests.support.tables import day, plain

HERE = Path(__file__).parent


def load_first_store(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((HERE / "store-0003.sql").read_text())


def test_the_first_backup_format_is_restored(cluster):
    """Format 1, gateway schema 0006 and conformal schema 0003, made from the first store."""
    client = cluster.client
    client.restore(HERE / "backup-1.lowtide")
    np.testing.assert_allclose(client.history("A")["carbon_intensity"], plain(9)["carbon_intensity"], rtol=1e-6)
    assert client.stored_forecast("A").table["time"][0] == day(9)
    assert client.job("nightly").schedule.plan.grid == "A"
    assert len(client.covariates("A"))


def test_a_backup_of_an_older_schema_comes_out_as_its_store_would_after_an_upgrade(cluster, db_url):
    load_first_store("first.db")
    engine = sa.create_engine("sqlite:///first.db", poolclass=sa.NullPool)
    with engine.connect() as connection, Path("old").open("wb") as file:
        names = [name for name in sa.inspect(connection).get_table_names() if not name.endswith("_schema")]
        for service, revision in (("gateway", "0003"), ("conformal", "0001")):
            tables = sa.MetaData()
            tables.reflect(connection, only=[n for n in names if n.startswith("conformal") == (service == "conformal")])
            messages = [BackupHeader(service=service, schema_revision=revision), *read_rows(connection, tables)]
            file.writelines(write_section(message.SerializeToString() for message in messages))
    cluster.client.restore("old")
    with hosted(db="first.db", retention={"enabled": False}) as upgraded:
        upgraded.client.backup("unused")  # It opens both services' tables.
    restored = contents(db_url)
    for name, rows in contents("first.db").items():
        assert name.endswith("record_uses") or restored[name] == rows


def test_deleting_a_grid_of_the_first_store_takes_its_track_records():
    load_first_store("first.db")
    with hosted(db="first.db") as cluster:
        assert cluster.client.delete("A").replays
    left = {name for name, rows in contents("first.db").items() if rows}
    assert left == {"jobs", "gateway_schema", "conformal_schema"}
