"""The parts that the fitted models share."""

import numpy as np
import pandas as pd
import pytest

from lowtide.data.covariates import Covariates
from lowtide.data.frames import runs_from_table, series_from_table
from lowtide.data.times import DAY, HOUR
from lowtide.modelling import inference
from lowtide.modelling.past import Options, Origin
from lowtide_statistical.mlp import StackedMlps
from lowtide_statistical.ridge import ridge
from lowtide_statistical.service import load_models
from lowtide_statistical.windows import moving_means, smoothed
from tests.support.tables import windy


@pytest.mark.parametrize("name", ["linear", "xgboost", "dacf"])
def test_a_forecast_is_the_same_alone_and_among_others_that_lack_other_inputs(name):
    table, weather = windy(30)
    [series] = series_from_table(table, None)
    [runs] = runs_from_table(weather).values()
    whole = inference.ModelInputs.of(name, series, Covariates(runs), Options())
    blind = inference.ModelInputs.of(name, series, Covariates(), Options())
    learner = load_models()[name]
    cutoff = series.start + 22 * DAY
    forecaster = learner.load(inference.fit(learner, whole, cutoff))
    asked = [(whole, cutoff), (blind, cutoff + 5 * HOUR), (whole, cutoff + 40 * HOUR)]
    pasts = [inference.prepare(learner.spec, inference.PredictInput(one, Origin(at, at, 96)))[0] for one, at in asked]

    together = forecaster.forecast_batch(pasts, 96)

    assert together[0].notes != together[1].notes
    for past, prediction in zip(pasts, together, strict=True):
        [alone] = forecaster.forecast_batch([past], 96)
        np.testing.assert_allclose(prediction.values, alone.values, rtol=1e-5)
        assert prediction.notes == alone.notes


def test_each_network_learns_its_own_curve_despite_gaps():
    rng = np.random.default_rng(0)
    inputs = rng.normal(5, 2, (2, 3, 8000)).astype(np.float32)
    truth = np.array([100 * np.abs(inputs[0, 0] - 5), 0.01 * (inputs[1, 1] - inputs[1, 2])])
    gappy = np.where(rng.random(truth.shape) < 0.3, np.float32(np.nan), truth)
    networks = StackedMlps.load(StackedMlps.fit(inputs, gappy, np.ones(8000)).dump())
    assert ((networks.run(inputs) - truth).std(1) < 0.2 * truth.std(1)).all()


def test_moving_means_are_those_of_pandas():
    rng = np.random.default_rng(1)
    series = rng.normal(size=(1, 50, 3)).astype(np.float32)
    [trailing] = moving_means(series, (5, 0))
    np.testing.assert_allclose(trailing[0], pd.DataFrame(series[0]).rolling(6, min_periods=1).mean(), atol=1e-5)
    series[rng.random(series.shape) < 0.3] = np.nan
    frame = pd.DataFrame(series[0])
    around = frame.rolling(7, min_periods=1, center=True).mean().where(frame.notna())
    np.testing.assert_allclose(smoothed(series, 3)[0], around, atol=1e-5)


def test_a_row_without_weight_is_as_good_as_absent():
    rng = np.random.default_rng(2)
    inputs, targets, weights = rng.normal(size=(40, 4)), rng.normal(size=(40, 2)), rng.random(40)
    weights[25:] = 0
    np.testing.assert_allclose(
        ridge(inputs, targets, 0.1, weights), ridge(inputs[:25], targets[:25], 0.1, weights[:25]), rtol=1e-6
    )
