from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

from lowtide import InvalidInputError
from lowtide.data.covariates import Covariates
from lowtide.data.frames import runs_from_table, series_from_table
from lowtide.modelling.checkpoints import Checkpoint
from lowtide_tsfm.weather import network, pretrain
from lowtide_tsfm.weather.examples import GridDataset, cut_window, make_example
from lowtide_tsfm.weather.model import BUNDLED, WeatherForecaster
from lowtide_tsfm.weather.pretrain import BENCHMARK_UNTIL, training_mix
from lowtide_tsfm.weather.training import TrainableWeather
from tests.support.covariates import TABLE, WEATHER, forecast, unrelated, write_corpus
from tests.support.tables import day

MODEL = "lowtide-weather"


def test_without_covariates_it_is_lowtide_mini_and_where_they_end_it_glides_into_that(client):
    alone = forecast(client, "lowtide-mini", None, horizon=504).table["forecast"]
    assert forecast(client, MODEL, None, horizon=504).table["forecast"].equals(alone)
    short = WEATHER[WEATHER["time"] < WEATHER["issue_time"] + pd.Timedelta("40h")]
    gale = short.assign(wind_speed=short["wind_speed"].mask(short["time"] >= day(21), 10))
    result = forecast(client, MODEL, gale, horizon=504)
    effect = (result.table["forecast"] - alone).to_numpy()
    assert result.details["notes"][0] == ["covariates cover 40 of the 504 h ahead: wind_speed"]
    assert effect[36:40].mean() < -50
    assert np.abs(np.diff(effect[37:])).max() < 0.15 * -effect[36:40].mean()
    np.testing.assert_allclose(effect[112:], 0, atol=0.01)


def test_it_needs_three_days(client):
    with pytest.raises(InvalidInputError, match="needs 72 h of history"):
        forecast(client, MODEL, days=2)


def test_numpy_and_torch_agree():
    model, [series] = WeatherForecaster(Checkpoint.open(BUNDLED)), series_from_table(TABLE, None)
    dataset = GridDataset(series, Covariates(runs_from_table(unrelated(2))["A"]))
    example = make_example(cut_window(dataset, int(day(30).timestamp()), 30 * 24, 96), model.mini)
    with torch.no_grad():
        expected = TrainableWeather(model.weights)(example)
    served = example.features.intensities(network.forecast(np, model.weights, example.features))
    np.testing.assert_allclose(served, expected, rtol=1e-3)


def test_pretraining_is_repeatable_and_never_reads_the_test_period_or_a_grid_left_out(tmp_path):
    write_corpus(tmp_path, 80)
    mix = training_mix(tmp_path, ["B"])
    assert ({one.series.grid for one in mix.datasets}, [one.series.grid for one in mix.validation]) == (
        {"A", "Z"},
        ["B"],
    )
    own = [one for one in mix.datasets if one.series.grid == "A"]
    assert max(max(one.series.end, one.covariates.runs[-1].issued) for one in own) == BENCHMARK_UNTIL
    for folder in ("first", "second"):
        run = CliRunner().invoke(pretrain.main, [".", "--steps", "3", "--output", folder])
        assert run.exit_code == 0, run.exception
    first, second = (WeatherForecaster(Checkpoint.open(folder)) for folder in ("first", "second"))
    assert first.spec.version == second.spec.version
    one, other = first.weights["kernel.head"]
    assert not np.array_equal(one, other)
    assert not np.array_equal(one, network.initial_weights(0)["kernel.head"][0])


def test_it_is_not_tuned_without_covariates(lowtide):
    TABLE.to_csv("grid.csv", index=False)
    code, _, said = lowtide("finetune", "grid.csv", "--model", MODEL, "--output", "refused")
    assert (code, "pass --covariates for A" in said, Path("refused").exists()) == (1, True, False)
