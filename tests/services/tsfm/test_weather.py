import json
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
from tests.support.hosting import hosted
from tests.support.tables import day, finer, mape, plain, windy, with_gaps

MODEL = "lowtide-weather"
TABLE, WEATHER = windy(40)
TABLE = TABLE[["grid", "time", "carbon_intensity"]]


def forecast(client, weather=WEATHER, days=20, table=TABLE, model=MODEL, **options):
    options = {"intervals": "none", "stateless": True} | options
    return client.forecast(table, weather, model=model, issue_time=day(days), **options)


def mean_mape(client, weather, model=MODEL, first=14, last=35):
    result = client.backtest(TABLE, weather, model=model, start=day(first), end=day(last), intervals="none")
    return result.scores["mape"].item()


def unrelated(count):
    """The weather of other places."""
    others = {f"elsewhere {seed}": windy(40, seed=seed)[1]["wind_speed"] for seed in range(1, count + 1)}
    return WEATHER.drop(columns="wind_speed").assign(**others)


@pytest.mark.parametrize(("first", "last", "share"), [(3, 6, 0.85), (14, 35, 0.4)])
def test_it_learns_from_the_context_what_a_covariate_does(client, first, last, share):
    informed, blind = (mean_mape(client, WEATHER, model, first, last) for model in (MODEL, "lowtide-mini"))
    assert informed < share * blind


def test_names_units_and_order_do_not_matter(client):
    both = unrelated(1).assign(wind_speed=WEATHER["wind_speed"])
    other = both.rename(columns={"wind_speed": "'; 風 %s"}).assign(**{"elsewhere 1": both["elsewhere 1"] * 3600 + 273})
    np.testing.assert_allclose(*(forecast(client, runs).table["forecast"] for runs in (both, other)), rtol=2e-3)


def test_useless_covariates_do_little_harm(client):
    assert mean_mape(client, unrelated(3)) < 1.08 * mean_mape(client, None, "lowtide-mini")
    assert mean_mape(client, unrelated(6).assign(wind_speed=WEATHER["wind_speed"])) < 1.25 * mean_mape(client, WEATHER)


def test_without_covariates_it_is_lowtide_mini_and_where_they_end_it_glides_into_that(client):
    alone = forecast(client, None, model="lowtide-mini", horizon=504).table["forecast"]
    assert forecast(client, None, horizon=504).table["forecast"].equals(alone)
    short = WEATHER[WEATHER["time"] < WEATHER["issue_time"] + pd.Timedelta("40h")]
    gale = short.assign(wind_speed=short["wind_speed"].mask(short["time"] >= day(21), 10))
    result = forecast(client, gale, horizon=504)
    effect = (result.table["forecast"] - alone).to_numpy()
    assert result.details["notes"][0] == ["covariates cover 40 of the 504 h ahead: wind_speed"]
    assert effect[36:40].mean() < -50
    assert np.abs(np.diff(effect[37:])).max() < 0.15 * -effect[36:40].mean()
    np.testing.assert_allclose(effect[112:], 0, atol=0.01)


def test_values_do_not_depend_on_the_horizon(client):
    short, long = (forecast(client, horizon=hours).table["forecast"] for hours in (24, 240))
    np.testing.assert_allclose(short, long[:24], rtol=1e-4)


def test_gaps_fine_steps_and_covariates_that_cannot_be_used(client):
    awkward = WEATHER.assign(
        constant=1.0,
        new=WEATHER["wind_speed"].where(WEATHER["issue_time"] >= day(20)),
        patchy=WEATHER["wind_speed"].where(WEATHER.index % 7 > 0) ** 2,
    )
    table = with_gaps(finer(TABLE, "15min"), (900, 1100), (1800, 1830))
    result = forecast(client, awkward, table=table)
    assert any(note.endswith(": constant, new") for note in result.details["notes"][0])
    assert mape(result, table) < 0.5 * mape(forecast(client, None, table=table), table)
    with pytest.raises(InvalidInputError, match="needs 72 h of history"):
        forecast(client, days=2)


def test_auto_leans_on_it_from_the_third_day_and_keeps_it_at_any_age(client):
    young = forecast(client, days=4, model="auto").details.iloc[0]
    assert (young["weights"][MODEL].min() > 0.7, young["notes"]) == (True, [])
    assert MODEL not in forecast(client, None, days=4, model="auto").details["weights"][0]
    table, weather = windy(200)
    old = table[TABLE.columns].drop(table.index[24:-96])
    assert MODEL in forecast(client, weather, 200, old, "auto", horizon=1).details["weights"][0]


def test_one_placeholder_does_not_spoil_a_covariate(client):
    spoiled = WEATHER.assign(wind_speed=WEATHER["wind_speed"].mask(WEATHER["time"] == day(12, 5), -9999))
    assert mape(forecast(client, spoiled), TABLE) < 1.5 * mape(forecast(client), TABLE)


def test_numpy_and_torch_agree():
    model, [series] = WeatherForecaster(Checkpoint.open(BUNDLED)), series_from_table(TABLE, None)
    dataset = GridDataset(series, Covariates(runs_from_table(unrelated(2))["A"]))
    example = make_example(cut_window(dataset, int(day(30).timestamp()), 30 * 24, 96), model.mini)
    with torch.no_grad():
        expected = TrainableWeather(model.weights)(example)
    served = example.features.intensities(network.forecast(np, model.weights, example.features))
    np.testing.assert_allclose(served, expected, rtol=1e-3)


@pytest.mark.parametrize("mode", ["head", "full"])
def test_it_is_tuned_on_a_grid_and_its_covariates_and_then_served(lowtide, mode):
    TABLE.to_csv("grid.csv", index=False)
    # Here a run is worthless after its first day, which only tuning can know.
    later = WEATHER["time"] - WEATHER["issue_time"] >= pd.Timedelta("1D")
    misleading = WEATHER["wind_speed"].mask(later, 12 - WEATHER["wind_speed"])
    WEATHER.assign(wind_speed=misleading).to_csv("weather.csv", index=False)
    command = ("finetune", "grid.csv", "--model", MODEL, "--mode", mode, "--steps", 12, "--batch-size", 4)
    code, _, said = lowtide(*command, "--output", "refused")
    assert (code, "pass --covariates for A" in said, Path("refused").exists()) == (1, True, False)
    assert lowtide(*command, "--covariates", "weather.csv", "--output", "tuned")[0] == 0
    manifest = json.loads(Path("tuned/lowtide.json").read_text())
    assert manifest["error_after"] < manifest["error_before"]
    with hosted(checkpoints={"own": "tuned"}) as cluster:
        tuned, bundled = (forecast(cluster.client, days=35, mode=mode) for mode in ("fine-tuned", "zero-shot"))
        assert (tuned.details["model"][0], tuned.table.equals(bundled.table)) == ("own", False)
        with pytest.raises(InvalidInputError, match="would see its own future"):
            forecast(cluster.client, model="own")


def write_corpus(folder):
    """Two benchmark grids whose data runs on into the test period, and one zone of the world."""
    shift = pd.Timestamp(BENCHMARK_UNTIL, unit="s", tz="UTC") - day(70)
    parts = [windy(80, grid, seed) for seed, grid in enumerate("AB")]
    table, weather = (
        pd.concat(tables).assign(time=lambda rows: rows["time"] + shift) for tables in zip(*parts, strict=True)
    )
    weather["issue_time"] += shift
    zone = plain(70, "Z").rename(columns={"carbon_intensity": "lifecycle"}).assign(direct=np.nan, estimated=False)
    observed = zone[["grid", "time"]].assign(load=zone["lifecycle"] ** 2)
    files = {"benchmark/lifecycle": table, "benchmark/direct": table, "world/pretrain": zone}
    files |= {"benchmark/weather": weather, "benchmark/operator": weather.rename(columns={"wind_speed": "wind_mw"})}
    for name, rows in (files | {"covariates/operators": observed, "covariates/reanalysis": observed}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        rows.to_parquet(folder / f"{name}.parquet")


def test_pretraining_is_repeatable_and_never_reads_the_test_period_or_a_grid_left_out(tmp_path):
    write_corpus(tmp_path)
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
