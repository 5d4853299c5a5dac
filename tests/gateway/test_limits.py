"""A call's total work, and what becomes of it when the caller leaves."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pandas as pd
import pytest

from lowtide import NotFoundError, OverloadedError, wire
from lowtide.v1 import pipeline_pb2, upkeep_pb2
from lowtide_gateway.forecasting.pipeline import flow
from lowtide_gateway.store import default_models
from lowtide_statistical.models.ewma import Ewma
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain, windy, with_gaps


def named(*grids):
    return [{"series": {"grid": grid}} for grid in grids]


def test_a_call_is_refused_by_its_steps_before_any_work_and_the_client_splits_its_own(calls):
    forecasts = calls(Ewma, "forecast")
    with hosted(db="store.db", model="ewma", limits={"answer_steps": 1000, "read_steps": 3000}) as cluster:
        cluster.client.push(plain(10, "DE"))
        stub = cluster.stub()
        period = {"start_time": wire.timestamp(1), "end_time": wire.timestamp(1)}
        for rpc, request, cause in (
            (stub.Impute, pipeline_pb2.ImputeRequest(inputs=named("DE"), step=wire.duration(60)), "with 14,400"),
            (stub.Impute, pipeline_pb2.ImputeRequest(inputs=named("Germany") * 5), "answer_steps is 1,000"),
            (stub.Forecast, pipeline_pb2.ForecastRequest(inputs=named("eu-central-1") * 11), "with 1,056"),
            (stub.Forecast, pipeline_pb2.ForecastRequest(inputs=named("DE") * 13), "read 3,120"),
            (lambda r: list(stub.Backtest(r)), pipeline_pb2.BacktestRequest(inputs=named("DE") * 13, **period), "read"),
        ):
            with pytest.raises(grpc.RpcError, match=cause) as refusal:
                rpc(request)
            assert refusal.value.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
        assert not forecasts

        grids = [f"G{number}" for number in range(25)]
        result = cluster.client.forecast(pd.concat([plain(3, grid) for grid in grids]), intervals="none")
        assert (result.details["grid"].tolist(), result.errors) == (grids, {})
        with pytest.raises(OverloadedError, match="too many steps"):
            cluster.client.impute("DE", step="1min")


def test_stateless_calls_do_not_queue_behind_a_silent_store(monkeypatch):
    thawed, reads = threading.Event(), []
    with hosted(db="store.db") as cluster:
        cluster.client.set_model("ewma")
        cluster.client.forecast(plain(3), stateless=True)
        monkeypatch.setattr(default_models, "read", lambda _: reads.append(thawed.wait(60)) or {})
        try:
            answers = [cluster.client.forecast(plain(3), stateless=True).details.iloc[0] for _ in range(6)]
        finally:
            thawed.set()
        assert {(one["model"], "it does not answer" in one["notes"][-1]) for one in answers} == {("ewma", True)}
        assert eventually(lambda: reads) == [True]


def test_reads_and_other_forecasts_are_answered_while_a_step_of_the_pipeline_is_stuck(cluster, monkeypatch):
    stuck, freed, present = threading.Event(), threading.Event(), flow.present

    def stuck_on_a(task, *arguments):
        if task.series.grid == "A":
            stuck.set()
            assert freed.wait(60)
        return present(task, *arguments)

    monkeypatch.setattr(flow, "present", stuck_on_a)
    cluster.client.push(plain(3, "B"))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(cluster.client.forecast, plain(3), model="ewma")
        try:
            assert stuck.wait(60)
            assert len(cluster.client.history("B")) == 72
            assert len(cluster.client.forecast("B", model="ewma", issue_time=day(3)).table) == 96
            assert not slow.done()
        finally:
            freed.set()
    assert not slow.result().errors


def test_the_client_pages_a_long_history():
    table, _ = windy(40)
    table.loc[900, "carbon_intensity"] = 99_999
    with hosted(db="store.db") as cluster:
        cluster.client.push(table)
        whole = cluster.client.history("A")
    with hosted(db="store.db", limits={"answer_steps": 200}) as cluster:
        pd.testing.assert_frame_equal(cluster.client.history("A"), whole, check_like=True)
    assert whole["suspect"].sum() == 1


def test_a_backtest_in_rounds_equals_one_in_a_piece_and_keeps_each_series_together(client, monkeypatch):
    table = pd.concat([with_gaps(plain(16, grid, seed), (300, 303)) for seed, grid in enumerate("ABCD")])
    period = {"start": day(-1), "end": day(15), "stride": 17, "horizon": 24, "model": "ewma"}
    whole = client.backtest(table, **period)
    monkeypatch.setattr(flow, "_MOST_TARGETS", 5)
    shares = []
    in_rounds = client.backtest(table, progress=shares.append, **period)
    pd.testing.assert_frame_equal(in_rounds.table, whole.table)
    assert (in_rounds.errors.keys(), shares[-1]) == (whole.errors.keys(), 1)


def test_a_backtest_ends_when_its_caller_leaves_and_waits_for_a_slow_one(calls):
    forecasts = calls(Ewma, "forecast")

    def at_rest():
        before = len(forecasts)
        time.sleep(1)
        return len(forecasts) == before

    with hosted(db="store.db") as cluster:
        cluster.client.push(pd.concat([plain(100), plain(100, "B")]))
        request = pipeline_pb2.BacktestRequest(
            inputs=named("A", "B"),
            options={"model": "ewma", "interval_method": "INTERVAL_METHOD_NONE", "horizon": wire.duration(504 * 3600)},
            start_time=wire.timestamp(int(day(5).timestamp())),
            end_time=wire.timestamp(int(day(99).timestamp())),
            stride=wire.duration(20),
        )
        parts = cluster.stub().Backtest(request)
        grids = []
        while len(grids) < 2000:
            grids += [result.grid for result in next(parts).results]
        assert len(set(grids)) == 1
        eventually(at_rest)
        parts.cancel()
        assert at_rest()
        assert len(forecasts) < 50_000, "of 812,000"
        assert not cluster.client.backtest("A", model="ewma").errors


def test_a_deletion_and_a_renaming_are_safe_to_repeat_under_a_request_id(cluster):
    client, stub = cluster.client, cluster.stub()
    client.push(plain(2))
    rename = upkeep_pb2.RenameGridRequest(grid="A", new_grid="B", request_id="one")
    delete = upkeep_pb2.DeleteGridRequest(grid="B", request_id="one")
    assert stub.RenameGrid(rename) == stub.RenameGrid(rename)
    first = stub.DeleteGrid(delete)
    client.push(plain(1, "B"))
    assert (stub.DeleteGrid(delete), first.observation_count, len(client.history("B"))) == (first, 48, 24)
    assert client.delete("B").observations == 24
    with pytest.raises(NotFoundError):
        client.delete("B")
