import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from prometheus_client import REGISTRY
from torch.fx.experimental.proxy_tensor import make_fx

from lowtide.data.covariates import Covariates, Run
from lowtide.data.times import HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.serving.model_queue import ModelQueue
from lowtide.settings import Compute
from lowtide_tsfm.device import CudaGraphs
from lowtide_tsfm.families.chronos import chronos2
from lowtide_tsfm.families.chronos.chronos2 import Chronos2
from lowtide_tsfm.families.chronos.variates import Variates
from lowtide_tsfm.families.padding import similar_shapes
from lowtide_tsfm.service import load_family
from tests.support.checkpoints import TINY, write_checkpoint
from tests.support.hosting import eventually, hosted
from tests.support.pasts import chronos_input, windy_past
from tests.support.tables import day, plain, windy


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """With large weights, so that a row or a step that should be masked would show."""
    sizes = TINY["chronos-2"] | {"initializer_factor": 0.5}
    folder = write_checkpoint("chronos-2", tmp_path_factory.mktemp("chronos") / "loud", sizes)
    return load_family(Compute(threads=1), Checkpoint.open(folder))


def mixed_requests(model, seed, count=12):
    rng = np.random.default_rng(seed)
    shapes = zip(rng.integers(1, 300, count), rng.integers(0, 5, count), rng.integers(1, 129, count), strict=True)
    return [
        model.preprocess(windy_past(hours, covariates, with_mix=n % 3 == 0, seed=100 * seed + n), int(steps))
        for n, (hours, covariates, steps) in enumerate(shapes)
    ]


def deciles(prediction):
    return np.array(list(prediction.quantiles.values()))


def passes_so_far():
    return REGISTRY.get_sample_value("lowtide_device_batch_size_count", {"device": "cpu"}) or 0


@pytest.mark.parametrize("seed", range(3))
def test_any_lengths_rows_and_horizons_share_a_pass_and_get_what_the_library_gives_each_alone(model, seed):
    requests = mixed_requests(model, seed)
    before = passes_so_far()
    predictions = model.infer(requests)
    assert passes_so_far() == before + 1
    for request, prediction in zip(requests, predictions, strict=True):
        [expected], _ = model._pipeline.predict_quantiles([chronos_input(request.variates)], request.steps)
        np.testing.assert_allclose(deciles(prediction), expected[0].T, rtol=1e-3, atol=0.05)


def test_a_recorded_pass_serves_other_series_of_its_shape(model, monkeypatch):
    """A trace stands in for a CUDA graph: it too replays the operations, and none of the Python around them."""
    captured = []

    def trace(graphs, example):
        captured.append([tuple(tensor.shape) for tensor in example])
        return make_fx(lambda *inputs: graphs._run(*inputs))(*example)

    batches = [
        [model.preprocess(windy_past(hours - n, 2 - n % 2, seed=hours + n), 40 - n) for n in range(count)]
        for hours, count in ((140, 9), (150, 10), (135, 9))
    ]
    expected = [model.infer(batch) for batch in batches]
    monkeypatch.setattr(CudaGraphs, "_capture", trace)
    monkeypatch.setattr(model, "_graphs", CudaGraphs(model._forward))
    for batch, own in zip(batches, expected, strict=True):
        for replayed, prediction in zip(model.infer(batch), own, strict=True):
            np.testing.assert_allclose(deciles(replayed), deciles(prediction), rtol=1e-3, atol=0.05)
    assert captured == [[(10, 4, 160), (10, 4, 48), (10,), (10,)]]


def test_a_pass_that_cannot_be_captured_goes_on_without(monkeypatch, caplog):
    def refuse(*_):
        raise RuntimeError("not while capturing")

    monkeypatch.setattr(CudaGraphs, "_capture", refuse)
    graphs = CudaGraphs(torch.neg)
    assert [graphs(torch.tensor(number)).item() for number in range(4)] == [0, -1, -2, -3]
    assert caplog.text.count("without CUDA graphs") == 1


def test_it_reads_the_main_sources_the_covariates_that_vary_and_the_weekend():
    past = windy_past(200, 1, with_mix=True)
    flat = Run(past.end, past.start, HOUR, {"flat": np.ones(300, np.float32)})
    past = replace(past, covariates=Covariates([*past.covariates.runs, flat]))
    variates = Variates.of(past, 48, 168)
    covariate = past.covariates.runs[0].variables["v0"]
    weekend = pd.to_datetime(past.end + HOUR * np.arange(-168, 48), unit="s").day_of_week >= 5
    expected = [past.values[-168:], past.mix["gas"][-168:], past.mix["wind"][-168:], covariate[32:200], weekend[:168]]
    np.testing.assert_array_equal(variates.behind, expected)
    np.testing.assert_array_equal(variates.ahead, [*np.full((3, 48), np.nan), covariate[200:248], weekend[168:]])
    assert variates.notes == ["covariate flat not used: it does not cover the history, or is constant there"]
    assert len(Variates.of(windy_past(200, 0), 48, 168).behind) == 1


@pytest.mark.parametrize("seed", range(5))
def test_every_series_gets_one_pass_with_little_padding(seed):
    rng = np.random.default_rng(seed)
    shapes = list(zip(rng.choice([1, 7, 12], 200).tolist(), rng.integers(3, 140, 200).tolist(), strict=True))
    groups = similar_shapes(shapes, pass_cost=100)
    assert sorted(place for group in groups for place in group) == list(range(200))
    assert len(groups) < 30
    for group in groups:
        own = np.array(shapes)[group]
        assert len(own) * own.max(0).prod() <= 1.15 * own.prod(1).sum() + 100


@pytest.mark.parametrize(("max_batch", "largest"), [(None, 10), (4, 4)])
def test_a_batch_is_as_large_as_its_tokens_and_the_setting_allow(checkpoints, monkeypatch, max_batch, largest):
    monkeypatch.setattr("lowtide_tsfm.families.base.tokens_per_batch", lambda *_: 10 * (15 + 1 + 2))
    sizes, infer = [], Chronos2.infer
    monkeypatch.setattr(Chronos2, "infer", lambda self, requests: sizes.append(len(requests)) or infer(self, requests))
    with hosted(checkpoints={"chronos": checkpoints["chronos-2"]}, compute={"max_batch": max_batch}) as cluster:
        options = {"model": "chronos", "horizon": 24, "lookback": 240, "intervals": "none"}
        cluster.client.backtest(plain(40), start=day(10), end=day(39), **options)
    assert (max(sizes), sum(sizes)) == (largest, 30)
    assert REGISTRY.get_sample_value("lowtide_device_busy_seconds_total", {"device": "cpu"}) > 0


def test_on_a_cpu_auto_hindcasts_it_on_every_eighth_day_and_a_caller_who_names_it_on_all(checkpoints, monkeypatch):
    ends, infer = [], Chronos2.infer

    def noting(self, requests):
        ends.extend(request.past.end for request in requests)
        return infer(self, requests)

    monkeypatch.setattr(Chronos2, "infer", noting)
    table = plain(42)
    with hosted(checkpoints={"chronos": checkpoints["chronos-2"]}) as cluster:
        forecast = partial(cluster.client.forecast, horizon=24)
        assert "chronos" in forecast(table[:-24]).details["weights"][0]
        assert set(np.diff(sorted(ends)[:-1])) == {8 * 24 * HOUR}
        ends.clear()
        kept = forecast(table).table
        assert len(ends) <= 2
        # Not exactly: hindcasts that are kept are longer, and Chronos-2's first hours depend on its horizon.
        pd.testing.assert_frame_equal(kept, forecast(table, stateless=True).table, rtol=1e-3)
        ends.clear()
        forecast(table, model="chronos", stateless=True)
        assert len(ends) >= 42


def test_it_is_tuned_on_each_grids_covariates_as_they_were_issued(lowtide, checkpoints, monkeypatch):
    _, weather = windy(30)
    pd.concat([plain(30, grid) for grid in "AB"]).to_csv("history.csv", index=False)
    # Each run holds the day of its issue, so a window shows which runs it was made of.
    stamped = weather.assign(grid="A", wind_speed=weather["issue_time"].dt.day_of_year)
    stamped.to_csv("weather.csv", index=False)
    seen, of = [], Variates.of
    monkeypatch.setattr(
        chronos2.Variates, "of", lambda past, *rest: seen.append((past, of(past, *rest))) or seen[-1][1]
    )
    tuning = ("--covariates", "weather.csv", "--mode", "full", "--steps", 24, "--learning-rate", 0.003, "--horizon", 24)
    code, _, errors = lowtide(
        "finetune", "history.csv", "--checkpoint", checkpoints["chronos-2"], *tuning, "--output", "tuned"
    )
    assert code == 0, errors
    manifest = Checkpoint.open("tuned").manifest
    assert manifest.error_after < manifest.error_before
    informed = [(past, variates) for past, variates in seen if past.covariates.names and not variates.notes[1:]]
    assert 0.2 * len(seen) < len(informed) < 0.8 * len(seen)
    for past, variates in informed:
        assert pd.Timestamp(past.end, unit="s").day_of_year in np.nanmax(variates.ahead[1:], 1, initial=0)

    code, _, errors = lowtide(
        "finetune", "history.csv", "--checkpoint", checkpoints["chronos-bolt"], *tuning, "--output", "bolt"
    )
    assert (code != 0, "Chronos-2 are tuned with --covariates" in errors) == (True, True)


def test_a_lone_forecast_takes_its_turn_among_another_callers_hindcasts(checkpoints, monkeypatch):
    levels, arrived, infer, submit = [], threading.Event(), Chronos2.infer, ModelQueue.submit

    def after_the_lone_one_has_queued(self, requests):
        levels.append(requests[0].past.values.mean())
        assert arrived.wait(60)
        return infer(self, requests)

    def noting(self, items):
        if len(items) == 1:
            asyncio.get_running_loop().call_soon(arrived.set)
        return submit(self, items)

    monkeypatch.setattr(Chronos2, "infer", after_the_lone_one_has_queued)
    monkeypatch.setattr(ModelQueue, "submit", noting)
    served = hosted(checkpoints={"chronos": checkpoints["chronos-2"]}, compute={"max_batch": 1})
    with served as cluster, ThreadPoolExecutor(1) as pool:
        forecast = partial(cluster.client.forecast, model="chronos", horizon=24, stateless=True)
        bulk = pool.submit(forecast, plain(20))
        eventually(lambda: levels)
        forecast(plain(20, level=900), intervals="none")
        bulk.result()
    assert np.argmax(levels) <= 2 < 15 < len(levels)
