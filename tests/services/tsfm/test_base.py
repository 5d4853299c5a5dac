import json
import re
import shutil
from dataclasses import replace

import click
import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

from lowtide.data.covariates import Covariates, Run
from lowtide.data.times import HOUR
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.past import Past
from lowtide.settings import Settings
from lowtide_tsfm.base import pretrain
from lowtide_tsfm.base.archives import Corpus
from lowtide_tsfm.base.examples import Recipe, draw_batch
from lowtide_tsfm.base.model import BUNDLED, BaseForecaster
from lowtide_tsfm.base.network import BaseNetwork
from lowtide_tsfm.base.simulation import simulate
from lowtide_tsfm.base.torch_network import TorchNetwork
from lowtide_tsfm.service import load_models
from tests.support.covariates import TABLE, TEST_PERIOD, WEATHER, WITH_MIX, forecast, unrelated, write_corpus
from tests.support.tables import day, mape

MODEL = "lowtide-base"
SMALL_RECIPE = Recipe(simulated=3, benchmark=3, operators=1, reanalysis=1, world=1, real_share=0.7)
CORPUS_DAYS = 557  # All of the benchmark grids' training period, and ten days more.


@pytest.fixture(scope="module")
def model():
    return BaseForecaster(Checkpoint.open(BUNDLED))


def random_past(seed):
    """Of any length, level and hour, with gaps, zeros, a mix, and covariates of any size that end at any time."""
    rng = np.random.default_rng(seed)
    hours = int(rng.integers(24, 1345))
    end = int(rng.integers(450_000, 460_000)) * HOUR
    drivers = rng.normal(size=(rng.choice([0, 1, 5, 64]), hours + 300)).cumsum(1)
    values = 1 + 0.4 * np.sin(np.arange(hours) * np.pi / 12) + 0.02 * drivers[:1, :hours].sum(0)
    values = (10 ** rng.uniform(-1, 3) * (values - rng.choice([0, 1])).clip(0)).astype(np.float32)
    values[:-1][rng.random(hours - 1) < rng.choice([0, 0.5])] = np.nan
    variables = {
        f"v{n}": row[: hours + rng.integers(300)] * 10 ** rng.uniform(-20, 20) for n, row in enumerate(drivers)
    }
    runs = [Run(end, end - hours * HOUR, HOUR, {name: row.astype(np.float32)}) for name, row in variables.items()]
    mix = {"gas": values, "wind": rng.random(hours).astype(np.float32)} if seed % 2 else {}
    return Past(values, values, end, HOUR, end, mix, Covariates(runs))


def test_it_fits_the_wheel():
    assert sum(file.stat().st_size for file in BUNDLED.iterdir()) < 6e6


def test_any_past_gets_a_sane_forecast_whatever_shares_its_batch(model):
    pasts = [random_past(seed) for seed in range(16)]
    twins = [replace(past, observed=2 * past.observed) for past in pasts]
    for past, together in zip(pasts, model.forecast_batch(pasts + twins, 600), strict=False):
        [alone] = model.forecast_batch([past], 600)
        peak = np.nanmax(past.observed)
        np.testing.assert_allclose(together.values, alone.values, atol=1e-3 * peak)
        assert alone.values.shape == (600,)
        assert -0.3 * peak < alone.values.min() <= alone.values.max() < 3 * peak
        assert alone.expected_errors.mean() > 0


@pytest.mark.parametrize("level", [0, 0.5, 700])
def test_a_constant_stays_so(model, level):
    values = np.full(100, level, np.float32)
    [prediction] = model.forecast_batch([Past(values, values, 450_000 * HOUR, HOUR, 450_000 * HOUR)], 504)
    np.testing.assert_allclose(prediction.values, level, rtol=5e-3, atol=1e-3)


def test_onnx_and_torch_agree(model):
    """ONNX solves the regressions by iteration, and torch directly."""
    as_on_a_gpu = BaseForecaster(Checkpoint.open(BUNDLED))
    as_on_a_gpu.network = TorchNetwork(Checkpoint.open(BUNDLED), torch.device("cpu"))
    pasts = [random_past(seed) for seed in range(12)]
    for one, other in zip(model.forecast_batch(pasts, 96), as_on_a_gpu.forecast_batch(pasts, 96), strict=True):
        expected = np.array([other.values, other.expected_errors])
        np.testing.assert_allclose([one.values, one.expected_errors], expected, atol=2e-3 * expected.sum(0).max())


def test_it_forecasts_from_one_day_and_from_any_hour(client):
    assert np.isfinite(forecast(client, MODEL, days=1).table["forecast"]).all()
    informed, blind = (
        client.backtest(TABLE, weather, model=MODEL, start=day(20), end=day(30), stride=7, horizon=72, intervals="none")
        for weather in (WEATHER, None)
    )
    assert informed.scores["mape"].item() < 0.4 * blind.scores["mape"].item()


def test_it_reads_the_mix_in_any_unit(client):
    in_kilowatts = WITH_MIX.assign(**{source: 1000 * WITH_MIX[source] for source in ("wind", "gas", "nuclear")})
    without, with_mix, scaled = (forecast(client, MODEL, table=table) for table in (TABLE, WITH_MIX, in_kilowatts))
    assert not with_mix.table.equals(without.table)
    assert mape(with_mix, TABLE) < 1.5 * mape(without, TABLE)
    np.testing.assert_allclose(scaled.table["forecast"], with_mix.table["forecast"], rtol=1e-3)


def test_where_the_covariates_end_it_glides_on_and_its_interval_widens(client):
    short = WEATHER[WEATHER["time"] < WEATHER["issue_time"] + pd.Timedelta("40h")]
    gale = short.assign(wind_speed=short["wind_speed"].mask(short["time"] >= day(21), 10))
    result, alone = (forecast(client, MODEL, runs, horizon=504, intervals="adaptive") for runs in (gale, None))
    effect = (result.table["forecast"] - alone.table["forecast"]).to_numpy()
    width = (result.table["upper"] - result.table["lower"]).to_numpy()
    assert result.details["notes"][0][0] == "covariates cover 40 of the 504 h ahead: wind_speed"
    assert effect[36:40].mean() < -50
    assert np.abs(np.diff(effect[37:])).max() < 0.2 * -effect[36:40].mean()
    assert np.abs(effect[168:]).mean() < 0.25 * -effect[36:40].mean()
    assert width[:24].mean() < 0.6 * width[72:96].mean()


def test_auto_leans_on_it_from_the_first_days_and_names_the_covariate_that_moved_it(client):
    weather = unrelated(3).assign(wind_speed=WEATHER["wind_speed"])
    assert forecast(client, "auto", weather, days=4).details["weights"][0][MODEL].mean() > 0.7
    assert "'wind_speed' moved it most" in forecast(client, "auto", weather).details["explanation"][0]


def test_the_amount_that_it_names_is_what_the_forecast_moves_by_without_that_covariate(client):
    both, other = (
        forecast(client, MODEL, weather) for weather in (unrelated(1).join(WEATHER["wind_speed"]), unrelated(1))
    )
    moved = (both.table["forecast"] - other.table["forecast"]).abs().mean()
    named = re.search(r"'wind_speed' moved it most, by (\d+)", both.details["explanation"][0])
    assert float(named[1]) == pytest.approx(moved, abs=1)


def test_its_quantiles_are_the_calibrated_deciles(client):
    table = forecast(client, MODEL, intervals="adaptive", coverage=0.8, quantiles=True).table
    np.testing.assert_array_equal(table[["q0.1", "q0.9"]], table[["lower", "upper"]])


def test_a_checkpoint_of_a_newer_format_is_refused(tmp_path):
    shutil.copytree(BUNDLED, tmp_path / "newer")
    config = tmp_path / "newer/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"format": 2}))
    with pytest.raises(NotReadyError, match="newer Lowtide"):
        BaseForecaster(Checkpoint.open(config.parent))


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    write_corpus(folder, CORPUS_DAYS)
    return Corpus.read(folder)


def batch_of(corpus, seed, recipe=SMALL_RECIPE, left_out=()):
    torch.manual_seed(seed)
    batch = draw_batch(corpus, recipe, left_out)
    return torch.cat([batch.values.flatten(), batch.mix.flatten(), batch.covariates.flatten()]).nan_to_num(-1)


def test_training_never_reads_the_test_period_or_a_grid_left_out(corpus, tmp_path):
    def spoil(table):
        forbidden = (table["grid"] == "B") | (table["time"] >= TEST_PERIOD)
        return table.assign(**{name: table[name].mask(forbidden, 77) for name in ("carbon_intensity", "wind", "gas")})

    write_corpus(tmp_path, CORPUS_DAYS, spoil)
    spoiled = Corpus.read(tmp_path)
    assert corpus.benchmark.start + corpus.benchmark.values.shape[1] * HOUR == TEST_PERIOD.timestamp()
    first_stage = replace(SMALL_RECIPE, benchmark=0, real_share=0)
    for seed in range(5):
        assert batch_of(corpus, seed, left_out=["B"]).equal(batch_of(spoiled, seed, left_out=["B"]))
        assert batch_of(corpus, seed, first_stage).equal(batch_of(spoiled, seed, first_stage))
    assert not batch_of(corpus, 0).equal(batch_of(spoiled, 0))


def test_a_training_window_holds_no_run_from_after_its_origin(corpus):
    torch.manual_seed(0)
    origins = corpus.benchmark.draw(50, 48, 96)
    runs = corpus.benchmark.runs
    _, hours, lead_days, _ = runs.table.shape
    issued = (torch.arange(hours)[:, None] // 24 - torch.arange(lead_days)) * 24.0
    stamps = replace(runs, table=issued[None, :, :, None].expand_as(runs.table).contiguous())
    newest = stamps.as_issued(origins)[:, 0].where(origins.leads < 96, 0).amax(1)
    assert newest.equal((origins.hours - origins.delays) // 24 * 24.0)


def test_simulated_grids_are_possible_and_varied(corpus):
    torch.manual_seed(0)
    windows, _, _ = simulate(corpus, corpus.benchmark.draw(300, 168, 96), real_share=0.5)
    shares = windows.mix.sum(2) / windows.mix.sum((1, 2))[:, None]
    assert 0 == windows.values.min() < 600 < windows.values.max() < 2000
    assert windows.mix.min() >= 0
    assert (shares.amax(0) > 0.4).all()


def test_training_that_is_resumed_ends_with_the_same_weights(corpus, tmp_path):
    def trained(name, *second_stages):
        for steps in second_stages:
            torch.manual_seed(0)
            network = BaseNetwork(32, 2)
            pretrain.train(network, corpus, pretrain.Run(1, steps, 0, ()), tmp_path / name)
        return torch.nn.utils.parameters_to_vector(network.parameters())

    assert trained("resumed", 0, 1).equal(trained("whole", 1))
    assert not trained("whole", 1).equal(trained("first stage", 0))
    with pytest.raises(click.UsageError, match="other options"):
        pretrain.train(BaseNetwork(32, 2), corpus, pretrain.Run(1, 1, 0, ["B"]), tmp_path / "whole")


@pytest.mark.long
def test_the_training_command_writes_a_checkpoint_that_serves(tmp_path):
    write_corpus(tmp_path, CORPUS_DAYS)
    sizes = "--first-stage 2 --second-stage 2 --width 32 --layers 2 --float32 --leave-out B"
    run = CliRunner().invoke(pretrain.main, f"{tmp_path} --output {tmp_path}/new --progress {tmp_path}/at {sizes}")
    assert (run.exit_code, "B, left out: MAPE" in run.output) == (0, True), run.exception
    [prediction] = BaseForecaster(Checkpoint.open(tmp_path / "new")).forecast_batch([random_past(1)], 96)
    assert np.isfinite(prediction.values).all()


def test_it_stays_on_the_cpu_if_the_gpu_cannot_be_used(caplog):
    model = load_models(Settings().with_changes(compute={"device": "cuda:99"}))[MODEL]
    assert np.isfinite(model.forecast_batch([random_past(0)], 24)[0].values).all()
    assert "runs on the CPU" in caplog.text
