import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForTimeSeriesPrediction

from lowtide import InvalidInputError, NotReadyError, OverloadedError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.settings import Compute, Settings
from lowtide_tsfm.families.time_moe import TimeMoe
from lowtide_tsfm.service import load_family, load_models
from tests.support.checkpoints import TINY
from tests.support.hosting import hosted
from tests.support.hub import serving_hub
from tests.support.leaks import assert_blind_to_the_future
from tests.support.memory import fitting_only
from tests.support.pasts import windy_past
from tests.support.tables import plain, windy

every_kind = pytest.mark.parametrize("kind", TINY)


@pytest.fixture(scope="module")
def served(checkpoints, tmp_path_factory):
    with hosted(
        checkpoints=checkpoints, compute={"threads": 1}, db=str(tmp_path_factory.mktemp("db") / "db")
    ) as cluster:
        yield cluster.client


def values(client, table, kind, covariates=None, **options):
    result = client.forecast(table, covariates, model=kind, intervals="none", stateless=True, **options)
    assert not result.errors
    assert set(result.details["model"]) == {kind}
    return result.table["forecast"].to_numpy()


@every_kind
def test_any_horizon_and_short_or_constant_contexts_are_answered(served, kind, caplog):
    tables = [
        plain(),
        plain(1 / 24),
        plain(0.3),
        plain(3).assign(carbon_intensity=250),
        plain(3).assign(carbon_intensity=0),
    ]
    for table, horizon in zip(tables, (504, 5, 1, 24, 24), strict=True):
        answer = values(served, table, kind, horizon=horizon)
        assert len(answer) == horizon
        assert (np.isfinite(answer) & (answer >= 0)).all()
    assert "We recommend" not in caplog.text


@every_kind
def test_batched_concurrent_and_solo_answers_agree(served, kind):
    tables = [plain(days, f"G{n}", seed=n, level=100 * (n + 1)) for n, days in enumerate((31, 35, 31, 2, 9))]
    solo = np.concatenate([values(served, table, kind, horizon=40) for table in tables])
    assert solo.std() > 1
    np.testing.assert_allclose(values(served, pd.concat(tables), kind, horizon=40), solo, rtol=1e-4, atol=1e-2)
    with ThreadPoolExecutor(10) as pool:
        concurrent = pool.map(lambda table: values(served, table, kind, horizon=40), tables * 2)
    np.testing.assert_allclose(np.concatenate(list(concurrent)), np.tile(solo, 2), rtol=1e-4, atol=1e-2)


@every_kind
def test_no_forecast_or_bound_sees_the_future(served, kind):
    assert_blind_to_the_future(served, kind, days=9, horizon=6)


@every_kind
def test_the_lookback_is_what_is_read(served, kind):
    table = plain()
    short = values(served, table, kind, horizon=8, lookback=48)
    np.testing.assert_array_equal(short, values(served, table[-48:], kind, horizon=8))
    assert (short != values(served, table, kind, horizon=8)).any()
    np.testing.assert_array_equal(*(values(served, table, kind, horizon=8, lookback=hours) for hours in (0.5, 1)))


@pytest.mark.parametrize("kind", ["sundial", "chronos-t5"])
def test_sampling_follows_the_seed(served, kind):
    first, again, other = (values(served, plain(), kind, horizon=12, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize("kind", ["chronos-2", "chronos-3"])
def test_covariates_reach_the_models_that_take_them(served, kind):
    table, weather = windy(10)
    assert (values(served, table, kind, weather) != values(served, table, kind)).any()


@pytest.mark.parametrize("kind", ["timesfm-2.0", "timesfm-2.5"])
def test_timesfm_answers_as_it_does_when_padded_to_its_whole_context(served, checkpoints, kind):
    stock = AutoModelForTimeSeriesPrediction.from_pretrained(checkpoints[kind])
    for hours in (5, 33, 200):
        table = plain()[-hours:]
        history = torch.tensor(table["carbon_intensity"].to_numpy(), dtype=torch.float32)
        expected = stock(past_values=[history]).mean_predictions[0, :24].detach()
        np.testing.assert_allclose(values(served, table, kind, horizon=24), expected, rtol=1e-5)


@pytest.mark.parametrize(("kind", "point_column"), [("timesfm-2.0", 0), ("timesfm-2.5", 5)])
def test_timesfm_takes_each_quantile_from_its_own_column(served, checkpoints, kind, point_column):
    """The library's first column is the mean, and the deciles follow it."""
    table = plain()[-192:]
    history = torch.tensor(table["carbon_intensity"].to_numpy(), dtype=torch.float32)
    stock = AutoModelForTimeSeriesPrediction.from_pretrained(checkpoints[kind])
    columns = stock(past_values=[history], forecast_context_len=192).full_predictions[0, :24].detach().numpy()
    result = served.forecast(table, model=kind, horizon=24, quantiles=True, intervals="none", stateless=True).table
    assert list(result.filter(regex=r"^q0")) == [f"q0.{decile}" for decile in range(1, 10)]
    np.testing.assert_allclose(result.filter(regex=r"^q0"), np.sort(columns[:, 1:]), rtol=1e-5)
    np.testing.assert_allclose(result["forecast"], columns[:, point_column], rtol=1e-5)
    # Serving sorts them, which would hide a swap.
    model = load_family(Compute(threads=1), Checkpoint.open(checkpoints[kind]))
    with torch.inference_mode():
        _, by_level = model.predict(history[None], 24, 0)
    for decile in range(1, 10):
        np.testing.assert_allclose(by_level[decile / 10][0], columns[:, decile], rtol=1e-5)


def test_timesfm_in_its_own_packages_format_is_not_taken_for_the_older_version(checkpoints, tmp_path):
    folder = shutil.copytree(checkpoints["timesfm-2.0"], tmp_path / "timesfm-2.5-200m-pytorch")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"quantile_horizon_length": 1024}))
    assert "use google/timesfm-2.5-200m-transformers" in reason("timesfm", folder)


@every_kind
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_flat_series_stays_near_its_level(checkpoints, kind, dtype, monkeypatch):
    model = load_family(Compute(threads=1, dtype=dtype), Checkpoint.open(checkpoints[kind]))
    rounding = 0.0
    if kind == "chronos-t5":
        # It scales by the mean, so random weights roam. One that repeats its last token shows the scaling alone.
        def repeat(input_ids, attention_mask, prediction_length, *_, **__):
            return input_ids[:, None, -2:-1].expand(-1, 4, prediction_length)

        monkeypatch.setattr(model.module, "forward", repeat)
        rounding = 3 / 93  # Half of one of its tiny vocabulary's bins.
    noise = np.random.default_rng(0).normal(size=100)
    for level, spread, hours in ((733.3, 0, 100), (733.3, 0, 64), (733.3, 0.01, 100), (25.1, 0.2, 100), (0, 0, 64)):
        context = torch.tensor(level + spread * noise[None, :hours], dtype=torch.float32)
        with torch.inference_mode(), model.placement.running():
            point, quantiles = model.predict(context[:, -model.max_context :], 24, 0)
        for curve in (point, *quantiles.values()):
            assert (curve.float() - level).abs().max() <= 0.01 + 5 * spread + rounding * max(level, 1), (level, spread)


def test_quantiles_are_ordered_and_a_caller_cannot_name_a_path(served, checkpoints):
    table = served.forecast(plain(), model="chronos-bolt", quantiles=True, stateless=True).table
    assert (np.diff(table.filter(regex=r"^q0").to_numpy()) >= 0).all()
    assert table.filter(regex=r"^q0").shape[1] == 9
    with pytest.raises(InvalidInputError, match="unknown model"):
        served.forecast(plain(), model=checkpoints["sundial"])


def test_half_precision_stays_close(checkpoints, served):
    with hosted(checkpoints={"time-moe": checkpoints["time-moe"]}, compute={"dtype": "bfloat16"}) as cluster:
        half, full = (values(client, plain(), "time-moe", horizon=8) for client in (cluster.client, served))
    assert 0 < np.abs(half / full - 1).max() < 0.05


def test_a_batch_that_torch_has_no_memory_for_is_halved(served, monkeypatch):
    table = pd.concat([plain(9, f"G{n}", seed=n) for n in range(4)])
    whole, (limited, refused) = values(served, table, "time-moe", horizon=8), fitting_only(1, TimeMoe.predict)
    monkeypatch.setattr(TimeMoe, "predict", limited)
    np.testing.assert_allclose(values(served, table, "time-moe", horizon=8), whole, rtol=1e-4)
    assert refused == [4, 2, 2]
    monkeypatch.setattr(TimeMoe, "predict", fitting_only(0, limited)[0])
    with pytest.raises(OverloadedError, match="the model ran out of memory"):
        values(served, plain(), "time-moe")


def test_the_bundled_model_answers_while_a_published_one_is_at_work(served, monkeypatch):
    entered, finish, predict = threading.Event(), threading.Event(), TimeMoe.predict

    def slowly(*arguments):
        entered.set()
        assert finish.wait(60)
        return predict(*arguments)

    monkeypatch.setattr(TimeMoe, "predict", slowly)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(values, served, plain(), "time-moe", horizon=8)
        assert entered.wait(60)
        assert len(values(served, plain(), "lowtide-mini")) == 96
        finish.set()
        assert len(slow.result()) == 8


def reason(name, source, **changes):
    return load_models(Settings().with_changes(checkpoints={name: str(source)}, **changes))[name].reason


@every_kind
@pytest.mark.parametrize("misnamed", [False, True])
def test_a_checkpoint_that_lacks_a_tensor_is_not_ready(checkpoints, tmp_path, kind, misnamed):
    weights = shutil.copytree(checkpoints[kind], tmp_path / "broken") / "model.safetensors"
    tensors = load_file(weights)
    removed = tensors.pop(max(name for name in tensors if name.endswith("weight") and "norm" in name))
    save_file(tensors | ({"unheard.of": removed} if misnamed else {}), weights, {"format": "pt"})
    assert "lacks the tensor" in reason("broken", weights.parent)


def test_other_reasons_for_not_being_ready_are_given(checkpoints, tmp_path, client, monkeypatch):
    folder = shutil.copytree(checkpoints["sundial"], tmp_path / "copy")
    assert "is of sundial, not chronos" in reason("chronos", folder)
    assert "cannot be used" in reason("sundial", folder, compute={"device": "abacus"})
    (folder / "config.json").write_text(json.dumps(TINY["sundial"] | {"hidden_size": 32}))
    assert "config.json implies" in reason("sundial", folder)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    assert "pickled weights are never loaded" in reason("sundial", folder)
    assert "no folder" in reason("sundial", tmp_path / "absent")
    with pytest.raises(NotReadyError, match=r"no weights; set checkpoints\.chronos"):
        client.forecast(plain(), model="chronos")
    monkeypatch.setattr("lowtide.modelling.checkpoints.TORCH_MODULES", ("no_such_torch",))
    assert "the `tsfm` extra" in reason("sundial", checkpoints["sundial"])


def test_a_checkpoint_named_like_a_built_in_model_is_listed_with_that_reason(checkpoints):
    with hosted(checkpoints=dict.fromkeys(("auto", "linear"), checkpoints["moment"])) as cluster:
        models = cluster.client.models()
    refused = models[models["reason"].str.contains("name of a built-in model")]
    assert refused[["id", "service"]].to_numpy().tolist() == [
        ["checkpoints.auto", "tsfm"],
        ["checkpoints.linear", "tsfm"],
        ["checkpoints.linear", "imputation"],
    ]


def test_weights_come_from_a_hub_without_its_code(checkpoints, tmp_path):
    folder = shutil.copytree(checkpoints["time-moe"], tmp_path / "published")
    (folder / "modeling.py").write_text("raise SystemExit")
    with serving_hub("team/model", folder, tmp_path / "cache") as (run_lowtide, fetched):
        listing = run_lowtide("models", LOWTIDE_CHECKPOINTS__TIME_MOE="team/model")
    assert next(line for line in listing.splitlines() if line.startswith("time-moe")).split()[2] == "ready", listing
    assert fetched == {"config.json", "model.safetensors"}


def test_offline_no_hub_is_called(checkpoints, tmp_path):
    with serving_hub("team/model", Path(checkpoints["time-moe"]), tmp_path / "cache") as (run_lowtide, fetched):
        listing = run_lowtide("models", "--offline", LOWTIDE_CHECKPOINTS__TIME_MOE="team/model")
    assert ("Lowtide is offline" in " ".join(listing.split()), fetched) == (True, set())


@pytest.mark.parametrize(
    ("kind", "native"),
    [
        ("timesfm-2.0", 128),
        ("timesfm-2.5", 128),
        ("sundial", 64),
        ("chronos-t5", 24),
        ("chronos-bolt", 64),
        ("chronos-2", 128),
    ],
)
def test_quantiles_do_not_close_in_where_a_model_rolls_forward(checkpoints, kind, native):
    model = load_family(Compute(threads=1), Checkpoint.open(checkpoints[kind]))
    [prediction] = model.forecast_batch([windy_past(200)], native + 30)
    spread = prediction.quantiles[0.9] - prediction.quantiles[0.1]
    assert (spread[native:] >= spread[native - 24 : -24] - 1e-2).all()
