import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

from lowtide.data.times import HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past
from lowtide.training.onnx_export import load_weights
from lowtide_imputation.mini import model as imputer
from lowtide_imputation.mini import pretrain as pretrain_imputer
from lowtide_tsfm.mini import pretrain
from lowtide_tsfm.mini.model import BUNDLED, CONTEXT, MiniForecaster
from lowtide_tsfm.mini.network import MiniEnsemble
from tests.support.tables import day, mape, plain, with_gaps


def test_onnx_runtime_and_torch_agree():
    history = np.stack([plain(56, seed=seed)["carbon_intensity"] for seed in range(4)])
    history[1, :-30], history[2, 900:1100], history[3] = np.nan, np.nan, 0
    week_hour, network = np.array([0, 17.5, 100, 167], np.float32), MiniEnsemble()
    load_weights(network, BUNDLED / "model.onnx")
    expected = network(torch.tensor(history), torch.tensor(week_hour)).detach()
    assert history.shape[1] == CONTEXT
    np.testing.assert_allclose(
        Network(BUNDLED / "model.onnx")(history=history, week_hour=week_hour), expected, rtol=1e-4, atol=1e-4
    )


def test_batch_mates_do_not_change_a_forecast():
    mini = MiniForecaster(Checkpoint.open(BUNDLED))
    histories = [plain(days, seed=days)["carbon_intensity"].to_numpy(np.float32) for days in (1, 9, 60)]
    pasts = [Past(values, values, len(values) * HOUR, HOUR, 0) for values in histories]
    for past, together in zip(pasts, mini.forecast_batch(pasts, 96), strict=True):
        [alone] = mini.forecast_batch([past], 96)
        np.testing.assert_allclose(together.values, alone.values, rtol=1e-5)
        np.testing.assert_allclose(together.quantiles[0.95], alone.quantiles[0.95], rtol=1e-5)


def test_the_bundled_weights_are_small_and_hold_no_paths():
    weights = [(folder / "model.onnx").read_bytes() for folder in (BUNDLED, imputer.BUNDLED)]
    assert sum(map(len, weights)) < 8e6
    assert not any(b".py" in content or b"site-packages" in content for content in weights)


@pytest.mark.parametrize(("days", "hour", "horizon"), [(1, 0, 24), (3, 13, 96), (40, 7, 504)])
def test_it_forecasts_from_any_hour_and_little_history(client, days, hour, horizon):
    truth = plain(65)
    options = {"issue_time": day(days, hour), "horizon": horizon, "quantiles": True, "stateless": True}
    result = client.forecast(with_gaps(truth, (5, 9)), model="lowtide-mini", **options)
    assert mape(result, truth) < (13 if days == 1 else 9), "a flat line scores 17"
    assert (result.table["q0.05"] < result.table["forecast"]).all()
    assert (result.table["forecast"] < result.table["q0.95"]).all()


@pytest.mark.long
@pytest.mark.parametrize("command", [pretrain, pretrain_imputer])
def test_pretraining_is_repeatable_from_its_seed(tmp_path, command, monkeypatch):
    monkeypatch.setattr(pretrain, "_BATCH", 16)
    zones = pd.concat([plain(220, grid, seed) for seed, grid in enumerate("AB")])
    zones = zones.rename(columns={"carbon_intensity": "lifecycle"}).assign(direct=np.nan, estimated=False)
    zones.to_parquet("zones.parquet")
    plain(220, step="30min").to_parquet("halves.parquet")
    extra = ["halves.parquet", "--windows", "20"] if command is pretrain_imputer else []
    for folder in ("first", "second"):
        run = CliRunner().invoke(command.main, ["zones.parquet", *extra, "--steps", "2", "--output", folder])
        assert run.exit_code == 0, run.exception
    assert (tmp_path / "first/model.onnx").read_bytes() == (tmp_path / "second/model.onnx").read_bytes()
