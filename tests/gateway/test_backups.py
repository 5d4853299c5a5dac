"""Backups and restores, on SQLite and on PostgreSQL."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import AsyncClient, InvalidInputError, NotReadyError, UnavailableError
from lowtide.serving.backups import sections
from lowtide.serving.backups.framing import check_sections, read_section, write_section
from lowtide.v1 import upkeep_pb2
from lowtide.v1.backup_pb2 import BackupHeader, BackupRows
from lowtide_cli.hosting.host import on_service_loop
from tests.support.hosting import eventually, hosted
from tests.support.stores import contents
from tests.support.tables import day, plain, windy

pytestmark = pytest.mark.usefixtures("no_late_fits")


def fill(client, grid="A"):
    table, weather = windy(12, grid)
    client.push(table)
    client.push_covariates(weather)
    client.set_model("ewma", grid=grid)
    client.forecast(grid, model="linear", issue_time=day(12), horizon=24)
    client.forecast(table, model="ewma")
    client.create_job(grid, duration=1, within=5)


def rewritten(path, change):
    """A backup with right checksums, whose gateway section has had its messages changed."""
    with path.open("rb") as file:
        conformal_offset = check_sections(file, 2)[1]
        file.seek(0)
        messages = change(list(read_section(file)))
    return b"".join(write_section(messages)) + path.read_bytes()[conformal_offset:]


def test_a_store_goes_from_sqlite_into_postgresql_and_back(postgres_url, lowtide):
    with hosted(db="first.db") as cluster:
        fill(cluster.client)
        assert lowtide("backup", "one", "--gateway", cluster.address())[0] == 0
    assert lowtide("restore", "one", "--db", postgres_url)[0] == 0
    assert lowtide("backup", "two", "--db", postgres_url)[0] == 0
    assert lowtide("restore", "two", "--db", "second.db")[0] == 0
    assert contents("first.db") == contents(postgres_url) == contents("second.db")


def test_a_backup_during_writes_holds_each_one_acknowledged_before_it_and_no_half_of_one(db_url):
    acknowledged = []
    done = threading.Event()

    def write(client, writer):
        for number in itertools.count():
            if done.is_set():
                return
            # Two grids in one write, on a day of their own.
            client.push(pd.concat(plain(1, f"{writer}{side}", start=day(number % 1000)) for side in "LR"))
            acknowledged.append((writer, number))

    with hosted(db=db_url) as cluster, ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(write, cluster.client, writer) for writer in "abc"]
        try:
            eventually(lambda: len(acknowledged) >= 15)
            before = list(acknowledged)
            cluster.client.backup("copy")
        finally:
            done.set()
        for writer in writers:
            writer.result()
        cluster.client.restore("copy", replace=True)
        grids = cluster.client.grids().set_index("grid")
        for writer in {writer for writer, _ in before}:
            left, right = (cluster.client.history(writer + side)["carbon_intensity"] for side in "LR")
            assert left.equals(right)
            assert left.count() >= 24 * sum(who == writer for who, _ in before)
            assert grids["end_time"][writer + "L"] == day(0, left.count())


def test_a_backup_is_of_one_moment_however_slowly_it_is_read(cluster, db_url):
    cluster.client.push(plain(1))
    before = contents(db_url)
    section = sections.export(cluster.servers["gateway"]._service.database)

    async def read(most):
        return b"".join([await anext(section, b"") for _ in range(most)])

    begun = on_service_loop(read(1))
    cluster.client.push(plain(2))
    Path("copy").write_bytes(begun + on_service_loop(read(100)))
    with Path("copy").open("rb") as file:
        sections.restore(cluster.servers["gateway"]._service.database, file, replace=True)
    assert contents(db_url) == before


def test_a_bad_file_or_a_store_with_data_is_refused_and_nothing_changes(cluster, db_url):
    client = cluster.client
    fill(client)
    good = Path("good")
    client.backup(good)
    backed_up = contents(db_url)
    client.delete("A")
    client.push(plain(5, "B"))
    client.forecast("B", model="ewma", issue_time=day(5))
    before = contents(db_url)

    whole = good.read_bytes()
    second_section = whole.rindex(b"lowtide backup 1\n")
    newer = BackupHeader(service="gateway", schema_revision="9999").SerializeToString()
    unknown = BackupRows(table="other").SerializeToString()
    spoiled = [
        (b"", InvalidInputError, "not a Lowtide backup"),
        (b"time,carbon_intensity\n", InvalidInputError, "not a Lowtide backup"),
        *((whole[:size], InvalidInputError, "cut short") for size in (20, 500, second_section, len(whole) - 1)),
        *((flipped(whole, at), InvalidInputError, "damaged") for at in (17, 18, 500, second_section + 1, -200, -1)),
        (whole + b"x", InvalidInputError, "after its end"),
        (whole.replace(b"backup 1", b"backup 2", 1), NotReadyError, r"newer Lowtide \(format 2"),
        (rewritten(good, lambda parts: [newer, *parts[1:]]), NotReadyError, "newer Lowtide .gateway schema 9999"),
        # These fail only after the conformal service has taken its part.
        (rewritten(good, lambda parts: [*parts, unknown]), InvalidInputError, "unknown table"),
        (rewritten(good, lambda parts: [*parts, parts[-1]]), InvalidInputError, "refuses its rows"),
    ]
    for data, error, cause in spoiled:
        Path("bad").write_bytes(data)
        with pytest.raises(error, match=cause):
            client.restore("bad", replace=True)
    with pytest.raises(NotReadyError, match="holds data"):
        client.restore(good)
    assert contents(db_url) == before
    client.restore(good, replace=True)
    assert contents(db_url) == backed_up


def test_a_restore_that_has_begun_is_finished_when_its_caller_leaves(monkeypatch):
    restore = sections.restore
    has_begun = threading.Event()
    has_left = threading.Event()

    def held_up(*arguments):
        has_begun.set()
        has_left.wait(30)
        restore(*arguments)

    with hosted(db="store.db") as cluster:
        cluster.client.push(plain(5))
        cluster.client.forecast("A", model="ewma", issue_time=day(5))
        cluster.client.backup("copy")
        backed_up = contents("store.db")
        cluster.client.delete("A")
        monkeypatch.setattr(sections, "restore", held_up)
        piece = upkeep_pb2.RestoreBackupRequest(data=Path("copy").read_bytes())
        call = cluster.stub().RestoreBackup.future(iter([piece]))
        assert has_begun.wait(30)
        call.cancel()
        has_left.set()
        eventually(lambda: contents("store.db") == backed_up)


def flipped(data, position):
    changed = bytearray(data)
    changed[position] ^= 0x7F
    return bytes(changed)


def test_a_failed_backup_leaves_the_last_one_and_only_a_backup_is_overwritten(lowtide, tmp_path):
    with hosted(db="store.db") as cluster:
        cluster.client.push(plain(1))
        cluster.client.backup("copy")
        cluster.client.backup("copy")
        last = Path("copy").read_bytes()
        with pytest.raises(InvalidInputError, match="is not a Lowtide backup"):
            cluster.client.backup("store.db")
        cluster.stop("conformal")
        with pytest.raises(UnavailableError):
            cluster.client.backup("copy")
    assert "no store to back up" in lowtide("backup", "copy", "--db", "mistyped.db")[2]
    assert Path("copy").read_bytes() == last
    assert [path.name for path in tmp_path.iterdir() if "copy" in path.name] == ["copy"]


def test_a_store_larger_than_a_message_is_streamed_for_the_asynchronous_client():
    table = plain(600, step="1min")
    table["carbon_intensity"] = np.random.default_rng(0).uniform(1, 900, len(table)).astype(np.float32)
    with hosted(db="first.db") as first, hosted(db="second.db", limits={"message_mb": 2}) as second:
        first.client.push(table)

        async def copy():
            async with AsyncClient(first.address()) as source, AsyncClient(second.address()) as target:
                await source.backup("copy")
                await target.restore("copy")

        on_service_loop(copy())
        assert Path("copy").stat().st_size > 2 << 20
        assert second.client.history("A")["carbon_intensity"].equals(table["carbon_intensity"])
        abandoned = first.stub().CreateBackup(upkeep_pb2.CreateBackupRequest())
        next(abandoned)
        abandoned.cancel()
        eventually(lambda: not first.servers["gateway"]._service.database.open().pool.checkedout())


def test_an_empty_store_does_not_replace_a_backup(db_url, lowtide):
    with hosted(db="good.db") as cluster:
        cluster.client.push(plain(1))
        cluster.client.backup("copy")
    good = Path("copy").read_bytes()
    assert lowtide("grids", "--db", db_url)[0] == 0
    code, _, said = lowtide("backup", "copy", "--db", db_url)
    assert (code, "holds no data" in said) == (1, True)
    assert Path("copy").read_bytes() == good
