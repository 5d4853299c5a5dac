"""Lowtide against each model's own library, on the published weights."""

import numpy as np
import pandas as pd
import pytest
import torch
from chronos import BaseChronosPipeline
from transformers import AutoModelForTimeSeriesPrediction

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.settings import Compute
from lowtide_tsfm.service import load_family
from tests.support.hosting import hosted
from tests.support.hub import published
from tests.support.pasts import chronos_input, windy_past
from tests.support.tables import day, mape, plain, windy


def served(folder, table, covariates=None, **options):
    with hosted(checkpoints={"published": folder}) as cluster:
        return cluster.client.forecast(
            table, covariates, model="published", quantiles=True, intervals="none", stateless=True, **options
        )


def deciles_of(table, grid):
    return table[table["grid"] == grid].filter(regex=r"^q0").to_numpy()


def history_of(table):
    return torch.tensor(table["carbon_intensity"].to_numpy(), dtype=torch.float32)


def assert_spread_holds_at(deciles, step):
    spread = deciles[:, -1] - deciles[:, 0]
    assert spread[step : step + 6].mean() > 0.9 * spread[step - 24 : step - 18].mean()


def test_chronos_2_with_covariates_answers_as_its_library_does():
    folder = published("amazon/chronos-2")
    table, weather = windy(12)
    table = table[["grid", "time", "carbon_intensity"]]
    history = table[table["time"] < day(8)]
    result = served(folder, history, weather, horizon=48)

    known = weather[weather["issue_time"] <= day(8)].sort_values("issue_time").groupby("time")["wind_speed"].last()
    rows = {"wind": known.to_numpy(np.float32), "weekend": (known.index.day_of_week >= 5).astype(np.float32)}
    behind = {name: row[:192] for name, row in rows.items()}
    ahead = {name: row[192:240] for name, row in rows.items()}
    inputs = {"target": history_of(history), "past_covariates": behind, "future_covariates": ahead}
    [expected], [blind] = (
        BaseChronosPipeline.from_pretrained(folder).predict_quantiles([one], 48)[0]
        for one in (inputs, inputs["target"])
    )
    np.testing.assert_allclose(result.table.filter(regex=r"^q0"), np.sort(expected[0]), rtol=1e-4)
    truth = table["carbon_intensity"].to_numpy()[192:240]
    assert mape(result, table) < 0.6 * 100 * np.abs(blind[0, :, 4].numpy() / truth - 1).mean()


def test_no_series_moves_anothers_forecast_by_chronos_2(monkeypatch):
    model = load_family(Compute(threads=1), Checkpoint.open(published("amazon/chronos-2")))
    monkeypatch.setattr(model, "tokens_per_batch", 10**6)  # So that they share one pass, however unlike they are.
    shapes = [(150, 0, 96), (30, 2, 5), (97, 1, 40)]
    requests = [model.preprocess(windy_past(hours, rows, seed=hours), steps) for hours, rows, steps in shapes]
    for request, together in zip(requests, model.infer(requests), strict=True):
        [alone], _ = model._pipeline.predict_quantiles([chronos_input(request.variates)], request.steps)
        np.testing.assert_allclose(list(together.quantiles.values()), alone[0].T, rtol=1e-4)


def test_chronos_bolt_answers_as_its_library_does_for_each_series_alone():
    folder = published("amazon/chronos-bolt-small")
    tables = {"A": plain(9, "A"), "B": plain(7.3, "B", seed=1)}
    result = served(folder, pd.concat(tables.values()), horizon=72).table
    pipeline = BaseChronosPipeline.from_pretrained(folder)
    for grid, table in tables.items():
        [expected], _ = pipeline.predict_quantiles([history_of(table)], 72)
        np.testing.assert_allclose(deciles_of(result, grid)[:64], np.sort(expected[:64]), rtol=1e-4)
        np.testing.assert_allclose(result[result["grid"] == grid]["forecast"], expected[:, 4], rtol=1e-4)
        assert_spread_holds_at(deciles_of(result, grid), 64)


@pytest.mark.long
def test_timesfm_answers_as_its_library_does_and_keeps_its_spread_beyond():
    folder = published("google/timesfm-2.5-200m-transformers")
    tables = {grid: windy(days)[0].assign(grid=grid) for grid, days in (("A", 20), ("B", 17))}
    result = served(folder, pd.concat(tables.values()), horizon=160).table
    stock = AutoModelForTimeSeriesPrediction.from_pretrained(folder)
    for grid, table in tables.items():
        with torch.no_grad():
            expected = stock(past_values=[history_of(table)], forecast_context_len=512).full_predictions[0, :, 1:]
        np.testing.assert_allclose(deciles_of(result, grid)[:128], np.sort(expected), rtol=1e-3)
        assert_spread_holds_at(deciles_of(result, grid), 128)
