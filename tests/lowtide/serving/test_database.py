"""Passwords, a full disk, a frozen writer, and PgBouncer."""

import asyncio
import os
import socket
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import pytest
import sqlalchemy as sa
from prometheus_client import REGISTRY

from lowtide import InvalidInputError, UnavailableError
from lowtide.serving import database as databases
from lowtide.serving.database_urls import parse_url, without_password
from lowtide_gateway.store.tables import default_models, open_database
from tests.support.hosting import eventually, free_port, hosted
from tests.support.programs import program
from tests.support.tables import day, plain


@pytest.mark.parametrize("password", ["se@cret", "s@e@cret@", "se/cr@et", "se@cr/et", "se:c#r?et", "se%40cret"])
def test_a_password_is_read_whole(password):
    url = f"postgresql://me:{password}@127.0.0.1:9/name?application_name=a@b"
    parsed = parse_url(url)
    assert (parsed.password, parsed.host, parsed.database) == (password.replace("%40", "@"), "127.0.0.1", "name")
    assert without_password(url) == "postgresql://me@127.0.0.1:9/name?application_name=a%40b"
    for ambiguous in ("me:se@cret?x=y@127.0.0.1:9/name", "me:se@cr/et@localhost"):
        with pytest.raises(InvalidInputError, match="ambiguous"):
            parse_url(f"postgresql://{ambiguous}")


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://me:top@hush@127.0.0.1:{port}/name",
        "postgresql://me@127.0.0.1:{port}/name?password=hush",
        "postgresql://me:hush@127.0.0.1:port/name",
        "mysql://me:hush@127.0.0.1/name",
        "host=127.0.0.1 port={port} password=hush",
        "Server=127.0.0.1;Pwd=hush",
        "postgresql:/me:hush@127.0.0.1/name",
        "me:hush@127.0.0.1/name",
    ],
)
def test_a_password_reaches_no_message_log_or_file_name(lowtide, caplog, form):
    code, printed, said = lowtide("grids", "--db", form.format(port=free_port()))
    assert (code, said.count("\n"), list(Path().iterdir())) == (1, 1, [])
    assert "hush" not in printed + said + caplog.text


def test_a_full_disk_shows_in_a_gauge_until_a_write_succeeds():
    database = open_database("store.db")

    def is_failing():
        return REGISTRY.get_sample_value("lowtide_store_writes_failing", {"store": "gateway"})

    def write(connection, most_pages):
        connection.exec_driver_sql(f"PRAGMA max_page_count = {most_pages}")
        connection.execute(default_models.insert().values(grid="A", model="x" * 100_000, mode=0))

    with pytest.raises(UnavailableError, match="disk is full"):
        database.run(lambda connection: write(connection, 1), writing=True)
    database.run(lambda connection: connection.execute(default_models.delete().where(sa.false())), writing=True)
    assert is_failing() == 1
    database.run(lambda connection: write(connection, 1 << 20), writing=True)
    assert is_failing() == 0


def test_a_writer_that_freezes_loses_its_locks(postgres_url, monkeypatch):
    monkeypatch.setattr(databases, "_LONGEST_PAUSE_SECONDS", 1)
    database = open_database(postgres_url)
    locked, thawed = threading.Event(), threading.Event()

    def freeze(connection):
        databases.lock(connection, "grid A")
        locked.set()
        thawed.wait(60)

    async def scenario():
        frozen = asyncio.ensure_future(database.write(freeze))
        await asyncio.to_thread(locked.wait, 60)
        await asyncio.wait_for(database.write(lambda connection: databases.lock(connection, "grid A")), 30)
        thawed.set()
        with pytest.raises(UnavailableError):
            await frozen

    asyncio.run(scenario())
    database.close()


@pytest.fixture
def pgbouncer(postgres_url):
    """The URL of the same database through PgBouncer in transaction mode, with few sessions to share."""
    executable = program("pgbouncer")
    url, port = parse_url(postgres_url), free_port()
    password = f"password={url.password}" if url.password else ""
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as settings:
        settings.write(
            f"[databases]\n* = host={url.host} port={url.port or 5432} user={url.username} {password}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
        )
        settings.flush()
        Path(settings.name).chmod(0o644)
        as_user = ["-u", "nobody"] if os.geteuid() == 0 else []  # It refuses to run as root.

        def is_listening():
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True

        with subprocess.Popen([executable, "-q", *as_user, settings.name]) as process:
            try:
                eventually(is_listening)
                yield url.set(host="127.0.0.1", port=port).render_as_string(hide_password=False)
            finally:
                process.kill()


def test_everything_works_through_pgbouncer(pgbouncer, clock):
    clock.set(day(20).timestamp())
    with hosted(db=pgbouncer, model="ewma", refresh={"enabled": True}) as cluster:
        client = cluster.client
        for number in range(20):
            client.push(plain(1, start=day(number)))
        eventually(lambda: client.stored_forecast("A").details["data_end_time"][0] == day(20))
        assert client.create_job("A", duration=1, within=9).state != "cancelled"
        client.backup("all.lowtide")
        assert client.delete("A").observations == 480
        client.restore("all.lowtide", replace=True)
        assert (len(client.history("A")), client.grids()["refresh_error"][0]) == (480, "")
