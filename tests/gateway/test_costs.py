"""What a call costs the store follows what it reads or writes. Work is counted, never timed."""

import threading
from functools import partial

import grpc
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from lowtide import InvalidInputError, OverloadedError, wire
from lowtide.data.covariates import Run
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.serving.database import Database, parse_url
from lowtide.v1 import grids_pb2 as pb
from lowtide.v1.scheduling_pb2 import GetJobRequest
from lowtide_cli.hosting.host import on_service_loop
from lowtide_gateway.grids import spool
from lowtide_gateway.store import blocks, covariates, forecasts, jobs, refreshes, tables
from tests.support import crowding
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain, windy

NOW = int(day(900).timestamp())
ROWS_READ = "SELECT coalesce(sum(seq_tup_read + idx_tup_fetch), 0) FROM pg_stat_xact_user_tables"
INDEX_ENTRIES_READ = "SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid)) FROM pg_stat_user_indexes"


@pytest.fixture
def cost(monkeypatch):
    """`cost(call)` counts the steps of SQLite's virtual machine, or the rows and keys that PostgreSQL reads."""
    counts, run = [], Database.run

    def counted(work, connection):
        if connection.dialect.name == "sqlite":
            connection.connection.set_progress_handler(lambda: counts.append(1), 1)
            return work(connection)
        connection.exec_driver_sql("SET LOCAL enable_seqscan = off")  # It rightly scans tables as small as these.
        read = lambda: connection.exec_driver_sql(f"SELECT ({ROWS_READ}) + ({INDEX_ENTRIES_READ})").scalar()  # noqa: E731
        before, result = read(), work(connection)
        counts.append(read() - before)
        return result

    def measure(call):
        counts.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Database, "run", lambda self, work, writing: run(self, partial(counted, work), writing))
            call()
        return int(sum(counts))

    return measure


def test_ten_times_the_grids_forecasts_and_jobs_cost_one_grid_no_more(db_url, clock, cost):
    clock.set(NOW + MINUTE)
    with hosted(db=db_url, retention={"enabled": False}) as cluster:
        client, service = cluster.client, cluster.servers["gateway"]._service
        database, watcher = service.database, service._grids.watcher

        def costs(factor):
            for table in tables.metadata.sorted_tables:
                database.run(lambda connection, table=table: connection.execute(table.delete()), True)
            size = {"grids": 20 * factor, "forecasts": 40 * factor, "waiting": 20 * factor, "deep_grids": 1}
            database.run(partial(crowding.crowd, now=NOW, **size), True)
            grid, earlier = crowding.name(size["grids"] - 1), pd.Timestamp(NOW - DAY, unit="s")
            stream = cluster.stub().WatchForecasts(pb.WatchForecastsRequest(grids=[grid]))
            next(stream)
            poll = partial(watcher._query, watched=set(watcher._keys))
            stream.cancel()
            eventually(lambda: not watcher._keys and watcher not in service._background._running)
            calls = {
                "current": lambda: client.stored_forecast(grid),
                "by time": lambda: client.stored_forecast(grid, issue_time=earlier),
                "by model": lambda: client.stored_forecast(grid, model="ewma"),
                "by a rare model": lambda: database.run(lambda c: forecasts.latest(c, grid, 0, NOW, "rare"), False),
                "accuracy": lambda: client.accuracy(grid, issue_time=earlier, allow_partial=True),
                "history": lambda: client.history(grid, start=earlier),
                "schedule": lambda: client.schedule(grid, duration=1, within=9),
                "a watcher's poll": lambda: database.run(poll, False),
                "an idle tick": lambda: database.run(partial(refreshes.any_due, now=NOW), False),
                "push": lambda: client.push(Series(grid, NOW - HOUR, HOUR, np.float32([301]))),
                "covariates": lambda: client.push_covariates(windy(1, grid)[1]),
                "claim": lambda: database.run(lambda c: refreshes.claim(c, "me", NOW, NOW + HOUR, 9, []), True),
                "re-planning": lambda: on_service_loop(service._refresh_loop._on_news([grid])),
            }
            found = {what: cost(call) for what, call in calls.items()}
            found["ListGrids, by the grid"] = cost(client.grids) / size["grids"]
            return found

        small, large = costs(1), costs(10)
    assert small["current"] > 0
    assert {what: (small[what], large[what]) for what in small if large[what] > 1.5 * small[what] + 5} == {}


def test_listing_the_grids_reads_no_past_forecast(db_url, clock, cost):
    clock.set(NOW + MINUTE)
    with hosted(db=db_url, retention={"enabled": False}) as cluster:
        database = cluster.servers["gateway"]._service.database
        database.run(partial(crowding.crowd, now=NOW, grids=2, forecasts=1, waiting=0), True)
        before = cost(cluster.client.grids)
        past = [crowding.forecast(0, NOW - hours * HOUR) for hours in range(1, 200)]
        database.run(partial(forecasts.save, issued=past, scheduled=True), True)
        assert cost(cluster.client.grids) <= 1.5 * before


def test_a_stored_job_for_any_grid_keeps_its_best_runners_up_and_one_that_names_them_keeps_all(clock):
    clock.set(NOW + MINUTE)
    names = [crowding.name(number) for number in range(40)]
    with hosted(db="store.db") as cluster:
        client, database = cluster.client, cluster.servers["gateway"]._service.database
        database.run(partial(crowding.crowd, now=NOW, grids=40, forecasts=1, waiting=0), True)
        job = client.create_job(job_id="any", duration=1, within=9)
        assert [plan.grid for plan in (job.schedule.plan, *job.schedule.runners_up)] == names[:11]
        assert client.job("any") == job
        assert cluster.stub().GetJob(GetJobRequest(id="any")).ByteSize() < 2000
        assert len(client.create_job(names, job_id="named", duration=1, within=9).schedule.runners_up) == 39

        following = lambda grid: database.run(partial(jobs.waiting_ids, now=NOW, grids=[grid]), False)  # noqa: E731
        assert (following(names[10]), following(names[11])) == (["any", "named"], ["named"])
        client.cancel_job("named")
        assert following(names[10]) == ["any"]


def test_an_upgrade_notes_the_grids_of_the_waiting_jobs(db_url, clock):
    clock.set(NOW + MINUTE)
    source, database = tables.open_database("source.db"), tables.open_database(db_url)
    source.run(partial(crowding.crowd, now=NOW, grids=15, forecasts=1, waiting=5), True)
    rows = lambda table, connection: sorted(connection.execute(table.select()).all())  # noqa: E731
    with sa.create_engine(parse_url(db_url), poolclass=sa.NullPool).begin() as connection:
        database.schema.migrate(connection, until="0008")
        old = sa.Table("jobs", sa.MetaData(), autoload_with=connection)
        connection.execute(old.insert(), [row._asdict() for row in source.run(partial(rows, old), False)])
    noted, expected = (one.run(partial(rows, tables.job_grids), False) for one in (database, source))
    assert (noted, len(noted)) == (expected, 4 * 2 + 11)
    database.close()
    source.close()


@pytest.fixture
def steps_read(monkeypatch):
    counts, read = [], blocks.read
    monkeypatch.setattr(blocks, "read", lambda *arguments: counts.append(arguments[-1]) or read(*arguments))
    return counts


def test_a_push_far_from_the_grids_last_values_reads_none_of_the_years_between(clock, steps_read):
    clock.set(day(700).timestamp())
    with hosted(db="store.db") as cluster:
        client = cluster.client
        client.push(plain(10))
        for table in (plain(1, start=day(690)), plain(1, start=day(10)).assign(carbon_intensity=99999.0)):
            steps_read.clear()
            notes = client.push(table).notes
            assert 0 < sum(steps_read) < 120 * 24
        assert "99999" in notes[0].replace(",", "")


def test_a_history_is_refused_by_its_steps_in_all_columns_before_it_is_read(steps_read):
    with hosted(db="store.db", limits={"answer_steps": 100}) as cluster:
        cluster.client.push(windy(10)[0])
        steps_read.clear()
        with pytest.raises(grpc.RpcError, match="240 steps in each of 4 columns"):
            cluster.stub().GetHistory(pb.GetHistoryRequest(grid="A", include_mix=True))
        assert not steps_read
        assert len(cluster.stub().GetHistory(pb.GetHistoryRequest(grid="A")).series.values) == 240
        assert len(cluster.client.history("A", end=day(5))) == 120


def test_few_values_with_far_apart_times_are_refused(clock):
    clock.set(day(4000).timestamp())
    start, year, two = int(day(0).timestamp()), 365 * DAY, np.float32([300, 300])
    with hosted(db="store.db", grids={"minutes": {"screening": False}}) as cluster:
        client = cluster.client
        client.push([Series("minutes", start - HOUR, MINUTE, two), Series("years", start, year, two)])
        with pytest.raises(OverloadedError, match="would fill more than"):
            client.push([Series("minutes", start + n * 4 * year, 2 * year, two, step_is_stated=True) for n in (0, 1)])
        with pytest.raises(InvalidInputError, match="too fine to average"):
            client.push(Series("years", start, MINUTE, two))
        endless = wire.encode_series(Series("new", start, 2**38, two[:0], mix={"gas": two[:1]}))
        with pytest.raises(grpc.RpcError, match="past the year 2199"):
            cluster.stub().PushObservations(pb.PushObservationsRequest(series=[endless]))

        def push_runs(*runs):
            entry = pb.GridCovariates(grid="years", runs=wire.encode_runs(runs))
            cluster.stub().PushCovariates(pb.PushCovariatesRequest(grids=[entry]))

        with pytest.raises(grpc.RpcError, match="past the year 2199"):
            push_runs(Run(start, start, DAY, {"wind": np.ones(70_000)}))
        short = Run(start, start, MINUTE, {f"v{n}": two for n in range(60)})
        with pytest.raises(grpc.RpcError, match="too uneven"):
            push_runs(Run(start, start, MINUTE, {"wind": np.ones(70_000)}), short)


def test_two_runs_read_none_of_those_issued_between_them(cost):
    database = tables.open_database("store.db")

    def write(*days):
        runs = [Run(NOW + n * DAY, NOW + n * DAY, HOUR, {"wind": np.ones(3)}) for n in days]
        return cost(lambda: database.run(partial(covariates.write, runs_by_grid={"A": runs}), True))

    write(0, 200)
    alone = write(0, 200)
    write(*range(200))
    assert write(0, 200) < 1.5 * alone
    database.close()


def test_an_import_waits_on_disk_and_is_refused_past_its_limit(monkeypatch):
    on_disk, add = [], spool.Spool.add
    monkeypatch.setattr(spool.Spool, "add", lambda self, part: (add(self, part), on_disk.append(self._file._rolled)))
    values = np.full(150_000, 300, np.float32)
    parts = [
        pb.ImportObservationsRequest(series=[wire.encode_series(Series(name, 0, HOUR, values))]) for name in "ABCD"
    ]
    last = pb.ImportObservationsRequest(last=True)
    unscreened = {name: {"screening": False} for name in "ABCD"}
    with hosted(db="store.db", limits={"import_mb": 2}, grids=unscreened) as cluster:
        with pytest.raises(grpc.RpcError, match="at most 2 MB"):
            cluster.stub().ImportObservations(iter([*parts, last]))
        assert (on_disk, cluster.client.grids().empty) == ([False, True, True], True)
        assert cluster.stub().ImportObservations(iter([*parts[:3], last])).added_count == 450_000


def test_a_push_whose_caller_has_left_stops_and_stores_nothing(monkeypatch):
    began, may_go_on, written, write = threading.Event(), threading.Event(), [], blocks.overlay

    def held_up(*arguments):
        began.set()
        may_go_on.wait()
        written.append(write(*arguments))

    with hosted(db="store.db") as cluster:
        handler, has_ended = cluster.servers["gateway"]._service._grids, threading.Event()
        store = handler._store

        async def watched(*arguments):
            try:
                return await store(*arguments)
            finally:
                has_ended.set()

        monkeypatch.setattr(handler, "_store", watched)
        monkeypatch.setattr(blocks, "overlay", held_up)
        series = [wire.encode_series(Series(name, 0, HOUR, np.float32([1, 2]))) for name in "ABC"]
        call = cluster.stub().PushObservations.future(pb.PushObservationsRequest(series=series))
        assert began.wait(60)
        call.cancel()
        has_ended.wait(60)
        may_go_on.set()
        cluster.client.push(plain(1, "next"))
        assert (len(written), cluster.client.grids()["grid"].tolist()) == (2, ["next"])
