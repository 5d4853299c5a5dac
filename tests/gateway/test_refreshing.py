"""No grid stays stuck, and no late replica undoes newer work."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest

from lowtide.data.times import HOUR, MINUTE
from lowtide_cli.hosting.host import on_service_loop
from lowtide_gateway import refresh_loop
from lowtide_gateway.fetching.history import Fetch
from lowtide_gateway.forecasting.default_models import DefaultModels
from lowtide_gateway.forecasting.forecasts import ForecastHandler
from lowtide_gateway.store import covariates, forecasts, refreshes, tables
from lowtide_gateway.store.refreshes import LEASE_SECONDS, RefreshResult
from tests.support import crowding
from tests.support.hosting import eventually, hosted
from tests.support.providers import Providers, serving_providers
from tests.support.tables import day, plain

NOW = int(day(5).timestamp())
LOOP = {"db": "store.db", "model": "ewma", "refresh": {"enabled": True}}


@pytest.fixture(autouse=True)
def quick_ticks(monkeypatch, clock):
    monkeypatch.setattr(refresh_loop, "_TICK_SECONDS", 0.05)
    clock.set(NOW + MINUTE)


def state(cluster):
    database = cluster.servers["gateway"]._service.database
    return database.run(lambda connection: connection.execute(tables.refreshes.select()).one(), False)


def test_a_lease_that_ran_out_is_taken_over_and_its_first_holder_can_do_nothing_more(db_url):
    database, grid = tables.open_database(db_url), crowding.name(0)
    database.run(partial(crowding.crowd, now=NOW - HOUR, grids=1, forecasts=1, waiting=0), True)

    def claim(holder, now, held=()):
        return database.run(lambda connection: refreshes.claim(connection, holder, now, NOW + HOUR, 9, held), True)

    def finish(holder, issued):
        result = RefreshResult(grid, holder, crowding.forecast(0, issued), None, "", None)
        database.run(partial(refreshes.finish, results=[result]), True)
        return database.run(forecasts.current, False)[grid].issue_time.seconds

    later = NOW + LEASE_SECONDS + 1
    assert (claim("frozen", NOW), claim("other", NOW + 1), claim("other", later)) == ([grid], [], [grid])
    claim("frozen", later + LEASE_SECONDS, held=[grid])
    database.run(partial(refreshes.release, holder="frozen", grids=[grid]), True)
    assert finish("frozen", NOW) == NOW - HOUR
    assert (claim("third", later + 1), claim("third", later + LEASE_SECONDS + 1)) == ([], [grid])
    assert (finish("third", NOW + 40), finish("other", NOW + 20)) == (NOW + 40, NOW + 40)
    database.close()


@pytest.mark.parametrize(("owner", "step"), [(DefaultModels, "in_force"), (refresh_loop.RefreshLoop, "_fetch")])
def test_a_grid_is_refreshed_again_after_an_error_that_nothing_expects(clock, monkeypatch, owner, step):
    original, failures = getattr(owner, step), [RuntimeError("a bug")]

    async def failing_once(*arguments):
        if failures:
            raise failures.pop()
        return await original(*arguments)

    monkeypatch.setattr(owner, step, failing_once)
    with hosted(**LOOP) as cluster:
        cluster.client.push(plain(5))
        eventually(lambda: not failures and not cluster.servers["gateway"]._service._refresh_loop._unfinished, 20)
        clock.set(clock.now() + LEASE_SECONDS + 1)
        eventually(lambda: cluster.client.stored_forecast("A"), 20)


def test_a_gateway_that_stops_hands_its_grids_over_at_once(monkeypatch):
    has_begun = threading.Event()

    async def endless(*_):
        has_begun.set()
        await asyncio.Event().wait()

    monkeypatch.setattr(ForecastHandler, "for_refresh", endless)
    with hosted(**LOOP) as cluster:
        cluster.client.push(plain(5))
        assert has_begun.wait(60)
    assert state(cluster).leased_until == 0


class HeldUp:
    """Refreshes that wait, at a saturated service or elsewhere, until the test lets them go on one by one."""

    def __init__(self, monkeypatch, *, at_a_service):
        self.claims, self.let_go, self.finished = [], set(), []
        refresh, claim = refresh_loop.RefreshLoop._refresh, refreshes.claim

        async def held_up(refresher, client, grid, options_for):
            await (client._submit("slow", self.answer, grid, size=999) if at_a_service else self.answer([grid]))
            await refresh(refresher, client, grid, options_for)
            self.finished.append(grid)

        def recorded(*arguments):
            self.claims.append(claim(*arguments))
            return self.claims[-1]

        monkeypatch.setattr(refresh_loop, "_GRIDS_AT_ONCE", 12)
        monkeypatch.setattr(refresh_loop.RefreshLoop, "_refresh", held_up)
        monkeypatch.setattr(refreshes, "claim", recorded)

    async def answer(self, grids):
        while not self.let_go.issuperset(grids):  # noqa: ASYNC110 - Another thread adds to it.
            await asyncio.sleep(0.01)
        return grids

    def sizes_after(self, cluster, finished):
        """The sizes of the batches so far, some ticks after that many of the first batch have finished."""
        self.let_go.update(sorted(eventually(lambda: next(filter(None, self.claims), None)))[:finished])
        eventually(lambda: len(self.finished) == finished)
        ticks = len(self.claims)
        eventually(lambda: len(self.claims) > ticks + 2)
        return [len(grids) for grids in self.claims if grids]


def many(count):
    return pd.concat([plain(5, f"grid {number}") for number in range(count)])


def test_a_backlog_waits_for_saturated_services_and_is_then_taken_on_in_bulk(monkeypatch):
    held_up = HeldUp(monkeypatch, at_a_service=True)
    with hosted(**LOOP) as cluster:
        cluster.client.push(many(30))
        assert [held_up.sizes_after(cluster, finished) for finished in (1, 5, 6)] == [[12], [12], [12, 6]]


def test_a_backlog_does_not_wait_long_for_a_service_that_hangs(monkeypatch, clock):
    held_up = HeldUp(monkeypatch, at_a_service=True)
    with hosted(**LOOP) as cluster:
        cluster.client.push(many(30))
        assert held_up.sizes_after(cluster, 1) == [12]
        clock.set(clock.now() + refresh_loop._STUCK_SECONDS + 1)
        assert held_up.sizes_after(cluster, 1) == [12, 1]


def test_grids_that_wait_for_anything_else_hold_up_no_others(monkeypatch):
    held_up = HeldUp(monkeypatch, at_a_service=False)
    with hosted(**LOOP) as cluster:
        cluster.client.push(many(30))
        assert held_up.sizes_after(cluster, 1) == [12, 1]


def test_without_a_backlog_a_push_does_not_wait_for_saturated_services(monkeypatch):
    held_up = HeldUp(monkeypatch, at_a_service=True)
    with hosted(**LOOP) as cluster:
        cluster.client.push(many(10))
        assert held_up.sizes_after(cluster, 1) == [10]
        cluster.client.push(plain(5))
        assert held_up.sizes_after(cluster, 1) == [10, 1]


def test_an_outage_is_reported_and_retried_and_displaces_no_better_forecast(clock):
    with hosted(**LOOP | {"model": "auto"}) as cluster:
        client = cluster.client
        client.push(plain(4))
        first = eventually(lambda: client.stored_forecast("A")).table
        cluster.stop("conformal")
        client.push(plain(5))
        eventually(lambda: "the conformal service is unavailable" in state(cluster).error)
        assert client.stored_forecast("A").table.equals(first)
        assert state(cluster).due <= clock.now() + refresh_loop._RETRY_SECONDS

        clock.advance(7)
        eventually(lambda: client.stored_forecast("A").table["upper"].isna().all())
        before = state(cluster)
        clock.set(clock.now() + refresh_loop._RETRY_SECONDS + 1)
        eventually(lambda: state(cluster).due > before.due and state(cluster).leased_until is None)
        assert state(cluster).issued == before.issued, "a retry that is no better is not stored"


def test_a_job_is_re_planned_once_a_round_even_if_none_of_its_grids_has_news(clock):
    with hosted(**LOOP) as cluster:
        client = cluster.client
        client.push(plain(5, "A"))
        eventually(lambda: client.stored_forecast("A"))
        job = client.create_job(duration=1, within=9, start=day(6))
        client.delete("A")
        client.push(plain(5, "B"))
        clock.advance(1)
        eventually(lambda: client.job(job.id).schedule.plan.grid == "B", 20)


def fetch(cluster):
    outcome = Fetch("A", by_name=False, at_once=True)
    on_service_loop(cluster.servers["gateway"]._service._refresh_loop._fetcher.update(outcome))
    return outcome


def fetching(stand_ins, **grid):
    grids = {"A": {"provider": "electricitymaps", "zone": "DE", **grid}}
    return hosted(db="store.db", offline=False, providers=stand_ins, grids=grids, refresh={"backfill": "2d"})


def test_a_download_that_is_stored_late_undoes_no_newer_revision(clock):
    has_answer, may_deliver = threading.Event(), threading.Event()

    class Slow(Providers):
        def __call__(self, request):
            reply = super().__call__(request)
            if not has_answer.is_set():
                has_answer.set()
                may_deliver.wait(60)
            return reply

    with (
        serving_providers(Slow()) as (providers, stand_ins),
        fetching(stand_ins) as late,
        fetching(stand_ins) as other,
        ThreadPoolExecutor(1) as pool,
    ):
        waking = pool.submit(fetch, late)
        assert has_answer.wait(60)
        clock.advance(1)
        providers.revisions[NOW - 5 * HOUR] = 222.5
        assert not fetch(other).problems
        may_deliver.set()
        assert not waking.result().problems
        assert other.client.history("A", start=day(5, -5))["carbon_intensity"][0] == 222.5


def test_weather_that_was_not_stored_is_fetched_again(monkeypatch):
    write = covariates.write
    with serving_providers() as (_, stand_ins), fetching(stand_ins, latitude=52.5, longitude=13.4) as cluster:
        monkeypatch.setattr(covariates, "write", lambda *_: 1 / 0)
        assert "weather" in fetch(cluster).problems
        monkeypatch.setattr(covariates, "write", write)
        assert not fetch(cluster).problems
        assert len(cluster.client.covariates("A"))
