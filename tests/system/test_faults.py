"""Faults, on real processes on loopback. Every load is bounded in count and ends by itself."""

import itertools
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pandas as pd
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from lowtide import LowtideError, UnavailableError, wire
from lowtide.data.frames import series_from_table
from lowtide.serving.database_urls import parse_url
from lowtide.v1 import conformal_pb2, pipeline_pb2
from lowtide.v1.conformal_pb2_grpc import ConformalServiceStub
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub
from tests.support.hosting import Replicas, channel, eventually
from tests.support.proxy import Proxy
from tests.support.tables import day, plain, with_gaps

GAPPY = with_gaps(plain(12), (280, 283))
BACKENDS = ("tsfm", "statistical", "imputation", "conformal")


@contextmanager
def load(work, threads=3, most=20_000):
    """Calls `work(n)` from some threads meanwhile. Yields each n's result or error, and a way to wait for more."""
    outcomes, numbers, stop = {}, itertools.count(), threading.Event()

    def loop():
        while not stop.is_set() and (number := next(numbers)) < most:
            try:
                outcomes[number] = work(number)
            except (LowtideError, grpc.RpcError) as error:
                outcomes[number] = error
                stop.wait(0.05)

    def let_run(calls=10):
        wanted = len(outcomes) + calls
        eventually(lambda: len(outcomes) >= wanted)

    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(loop) for _ in range(threads)]
        try:
            let_run()
            yield outcomes, let_run
        finally:
            stop.set()
    for thread in running:
        thread.result()


def calls_logged(replica):
    return replica.log.read_text().count('"code": "OK"')


@pytest.mark.long
def test_no_call_fails_when_replicas_are_killed_come_back_and_restart_in_turn(tmp_path, postgres_url):
    counts = dict.fromkeys((*BACKENDS, "gateway"), 2)
    with Replicas(tmp_path, postgres_url, counts, {"LOWTIDE_DRAIN_PAUSE": 0.3}) as system:

        def forecast(number):
            return system.client.forecast(GAPPY.assign(grid=f"G{number % 7}")).details["notes"][0]

        def bring_back(replicas):
            before = [calls_logged(replica.launch()) for replica in replicas]
            for replica, count in zip(replicas, before, strict=True):
                replica.ready()
                eventually(lambda replica=replica, count=count: calls_logged(replica) > count + 3)
            time.sleep(1.5)  # That shows one gateway to be back. The other retries within 1.2 s.

        with load(forecast, threads=2) as (outcomes, let_run):
            eventually(lambda: all(calls_logged(replica) > 3 for replica in system.all))
            killed = [system.of[name][0] for name in BACKENDS]
            for replica in killed:
                replica.stop(kill=True)
                let_run(5)
            bring_back(killed)
            for batch in ([pair[1] for pair in system.of.values()], system.of["gateway"][:1]):
                assert [replica.stop() for replica in batch] == [0] * len(batch)
                bring_back(batch)
        assert [outcome for outcome in outcomes.values() if outcome != []] == [], "neither an error nor a fallback"


def lose_replicas(system, victims, how):
    """Forecast, backtest, push, store jobs and rename grids while each victim is lost, and then comes back."""
    client = system.client

    def work(number):
        match number % 5:
            case 0:
                return client.forecast(GAPPY.assign(grid=f"G{number % 3}")).details["notes"][0]
            case 1:
                client.push(plain(1, start=day(number)))
            case 2:
                client.create_job("J", duration=1, within=12)
            case 3:
                client.push(plain(1, f"old {number}"))
                return client.rename(f"old {number}", f"new {number}")
            case 4:
                assert len(client.backtest(plain(9), model="ewma", start=day(6), end=day(8)).details) == 3
        return []

    client.push(plain(5, "J", start=pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(days=5)))
    with load(work) as (outcomes, let_run):
        for victim in victims:
            before = calls_logged(victim)
            eventually(lambda victim=victim, before=before: calls_logged(victim) > before + 3)
            victim.process.send_signal(how)
            let_run(15)
            if victim is not victims[-1]:
                victim.stop(kill=True)
                victim.launch().ready()
                time.sleep(1.5)  # Each gateway connects again within 1.2 s.
    assert [outcome for outcome in outcomes.values() if outcome != []] == [], "neither an error nor a fallback"
    assert set(client.history("A").dropna()["time"].dt.floor("D")) == {day(n) for n in outcomes if n % 5 == 1}
    assert len(client.jobs()) == sum(number % 5 == 2 for number in outcomes)
    assert {grid for grid in client.grids()["grid"] if " " in grid} == {f"new {n}" for n in outcomes if n % 5 == 3}


def test_no_call_fails_and_no_write_is_lost_when_a_gateway_is_killed(tmp_path, postgres_url):
    with Replicas(tmp_path, postgres_url, {"gateway": 2}, {"LOWTIDE_REFRESH__ENABLED": "false"}) as system:
        lose_replicas(system, system.of["gateway"][:1], signal.SIGKILL)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_no_call_fails_and_no_write_is_lost_whichever_replica_is_lost(tmp_path, postgres_url, how):
    with Replicas(tmp_path, postgres_url, dict.fromkeys((*BACKENDS, "gateway"), 2)) as system:
        lose_replicas(system, [pair[0] for pair in system.of.values()], how)


def test_nothing_acknowledged_is_lost_to_kill_9(tmp_path, db_url):
    with Replicas(tmp_path, db_url) as system:
        [gateway], [conformal] = system.of["gateway"], system.of["conformal"]
        residuals, hour = ConformalServiceStub(channel(conformal.address)), wire.duration(3600)

        def write(number):
            if number % 2:
                return system.client.push(pd.concat([plain(1, grid, start=day(number)) for grid in "AB"]))
            observed = {"grid": "A", "start_time": wire.timestamp(86400), "step": hour, "values": [1]}
            replay = {"start_time": wire.timestamp(86400), "values": [number]}
            task = {"record": str(number), "observed": observed, "models": [{"model": "m", "replays": [replay]}]}
            return residuals.Calibrate(conformal_pb2.CalibrateRequest(tasks=[task]), timeout=30)

        with load(write, threads=4) as (outcomes, let_run):
            let_run(30)
            gateway.stop(kill=True)
            conformal.stop(kill=True)
        acknowledged = [number for number, outcome in outcomes.items() if not isinstance(outcome, Exception)]
        for replica in [gateway.launch(), conformal.launch()]:
            replica.ready()

        first, second = (eventually(lambda g=grid: [system.client.history(g)])[0].dropna() for grid in "AB")
        assert first["time"].equals(second["time"]), "a push is stored whole or not at all"
        assert {day(number) for number in acknowledged if number % 2} <= set(first["time"])
        kept = [number for number in acknowledged if not number % 2]
        query = {
            "model": "m",
            "start_time": wire.timestamp(2 * 86400),
            "step": hour,
            "step_count": 1,
            "include_values": True,
        }
        request = conformal_pb2.GetTrackRecordsRequest(queries=[query | {"record": str(number)} for number in kept])
        found = residuals.GetTrackRecords(request, wait_for_ready=True, timeout=30).results
        assert [list(record.values) for record in found] == [[number] for number in kept]
        assert len(kept) > 10


def test_a_database_outage_gives_clear_errors_and_heals_and_a_frozen_service_is_named(tmp_path, postgres_url):
    url = parse_url(postgres_url)
    with Proxy(url.host, url.port or 5432) as proxy:
        through = url.set(host="127.0.0.1", port=proxy.port).render_as_string(hide_password=False)
        with Replicas(tmp_path, through) as system:
            client = system.client
            client.push(plain())
            client.set_model("ewma")
            client.models()
            proxy.cut()
            with pytest.raises(UnavailableError, match="the gateway database is unavailable"):
                client.push(plain(1, "B"))
            with pytest.raises(UnavailableError, match="the conformal database is unavailable"):
                client.forecast(plain(), model="ewma")
            assert not client.forecast(plain(), model="ewma", stateless=True).errors
            [details] = client.forecast(plain(), stateless=True).details.to_dict("records")
            assert (details["model"], "as it was last known" in details["notes"][0]) == ("ewma", True)
            assert client.schedule(plain(), duration=1, within=9).plan.model == "ewma"
            assert client.backtest(plain(9)).errors == client.impute(GAPPY).errors == {}
            assert "the gateway database is unavailable" in client.models()["reason"].iloc[-1]
            proxy.is_cut = False
            assert client.push(plain(2, "B")).added == 48
            assert not client.forecast(plain(), model="ewma").errors
            eventually(lambda: client.stored_forecast("B"))
            client.set_model(None)

            system.of["tsfm"][0].process.send_signal(signal.SIGSTOP)
            with type(client)(system.addresses["gateway"], timeout=10) as hurried:
                assert "tsfm" in hurried.forecast(plain(), stateless=True).details["notes"][0][0]
                with pytest.raises(UnavailableError, match="the tsfm service is unavailable"):
                    hurried.forecast(plain(), model="lowtide-mini", stateless=True)


def test_at_ten_times_the_load_the_excess_is_refused_and_memory_stays_bounded(tmp_path):
    limit = 8
    with Replicas(
        tmp_path, "store.db", environment={"LOWTIDE_LIMITS__CALLS": 64, "LOWTIDE_LIMITS__QUEUED_SERIES": 40 * limit}
    ) as system:
        gateway = channel(system.addresses["gateway"])
        [series] = series_from_table(plain(), None)
        options = {"model": "lowtide-mini", "interval_method": "INTERVAL_METHOD_NONE"}
        request = pipeline_pb2.ForecastRequest(
            inputs=[{"series": wire.encode_series(series)}] * 40, options=options, stateless=True
        )
        processes = [psutil.Process(replica.process.pid) for replica in system.all]

        def wave(calls):
            pending = [GatewayServiceStub(gateway).Forecast.future(request, timeout=60) for _ in range(calls)]
            assert (
                health_pb2_grpc.HealthStub(gateway)
                .Check(health_pb2.HealthCheckRequest(service="live"), timeout=30)
                .status
                == 1
            )
            return Counter(call.code() for call in pending), sum(process.memory_info().rss for process in processes)

        sustainable = [wave(limit) for _ in range(3)]
        assert [codes for codes, _ in sustainable] == [{grpc.StatusCode.OK: limit}] * 3
        overloaded = [wave(10 * limit) for _ in range(12)]
        codes = sum((codes for codes, _ in overloaded), Counter())
        assert set(codes) == {grpc.StatusCode.OK, grpc.StatusCode.RESOURCE_EXHAUSTED}
        assert np.max([memory for _, memory in overloaded]) < 1.25 * sustainable[-1][1]
        assert wave(limit)[0] == {grpc.StatusCode.OK: limit}


@pytest.mark.long
def test_a_stall_that_is_over_is_not_held_against_a_service(tmp_path):
    with Replicas(tmp_path, tmp_path / "store.db", environment={"LOWTIDE_REFRESH__ENABLED": "false"}) as cluster:
        for stalled, idle in ((("tsfm", "statistical"), 0), (("tsfm",), 5.5)):
            processes = [psutil.Process(cluster.of[name][0].process.pid) for name in stalled]
            for process in processes:
                process.suspend()
            cluster.client.models()
            time.sleep(1)  # Until the gateway has given up on them.
            for process in processes:
                process.resume()
            time.sleep(idle)
            weights = cluster.client.forecast(plain(), stateless=True).details.iloc[0]["weights"]
            assert set(weights) == {"ewma", "lowtide-base", "lowtide-mini"}
