import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide import InvalidInputError, OverloadedError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.moment import Moment
from lowtide.modelling.onnx import Network
from lowtide.settings import Compute
from lowtide.training.onnx_export import load_weights
from lowtide_imputation.interpolation import CubicSpline, LinearInterpolation, NearestDay
from lowtide_imputation.mini.features import gap_features
from lowtide_imputation.mini.model import BUNDLED, MiniImputer
from lowtide_imputation.mini.network import ImputerNetwork
from lowtide_imputation.moment import MomentImputer
from tests.support.checkpoints import write_checkpoint
from tests.support.memory import fitting_only
from tests.support.tables import plain, with_gaps

NAN = np.nan


@pytest.fixture(scope="module")
def imputers(tmp_path_factory):
    moment = MomentImputer(Checkpoint.open(write_checkpoint("moment", tmp_path_factory.mktemp("m") / "m")), Compute())
    return [LinearInterpolation(), CubicSpline(), NearestDay(), MiniImputer(Checkpoint.open(BUNDLED)), moment]


def hide_patches(table, share, seed=0):
    hidden = np.repeat(np.random.default_rng(seed).random(len(table) // 8) < share, 8)
    return table.assign(carbon_intensity=table["carbon_intensity"].mask(hidden)), hidden


def test_the_classical_ones_give_the_textbook_values():
    np.testing.assert_array_equal(
        LinearInterpolation().fill(np.array([NAN, 2, NAN, NAN, 8, NAN]), 3600), [2, 2, 4, 6, 8, 8]
    )
    np.testing.assert_allclose(CubicSpline().fill(np.array([0, 1, NAN, 27, 64, NAN]), 3600), [0, 1, 8, 27, 64, 64])
    days = np.array([1, 2, NAN, NAN, NAN, 6, 7, NAN])
    np.testing.assert_array_equal(NearestDay().fill(days, 12 * 3600), [1, 2, 1, 2, 7, 6, 7, 6])


@settings(max_examples=40)
@given(st.integers(2, 3000), st.floats(0, 1), st.sampled_from([300, 1800, 3600, 86400]), st.sampled_from([0, 1, 300]))
def test_any_series_with_an_observation_is_filled(imputers, length, missing, step, scale):
    rng = np.random.default_rng(length)
    values = (scale * (1 + (scale > 1) * rng.random(length))).astype(np.float32)
    values[np.repeat(rng.random(length) < missing, rng.integers(1, 30))[:length]] = NAN
    values[rng.integers(length)] = scale
    for imputer in imputers:
        filled = imputer.fill(values, step)
        assert filled.shape == values.shape
        assert np.isfinite(filled).all()


def test_moment_fills_gaps_that_cut_across_its_patches_from_the_model(imputers):
    values = with_gaps(plain(50), (3, 5), (509, 530), (1190, 1200))["carbon_intensity"].to_numpy()
    gaps = np.isnan(values)
    assert (imputers[-1].fill(values, 3600) != LinearInterpolation().fill(values, 3600))[gaps].all()


def test_moment_halves_the_windows_of_a_series_that_do_not_fit_in_memory(imputers, monkeypatch):
    values = hide_patches(plain(60), 0.2)[0]["carbon_intensity"].to_numpy()
    whole, (limited, refused) = imputers[-1].fill(values, 3600), fitting_only(1, Moment.forward)
    monkeypatch.setattr(Moment, "forward", limited)
    np.testing.assert_allclose(imputers[-1].fill(values, 3600), whole, rtol=1e-4)
    assert refused[:3] == [6, 3, 2]
    monkeypatch.setattr(Moment, "forward", fitting_only(0, limited)[0])
    with pytest.raises(OverloadedError, match="ran out of memory"):
        imputers[-1].fill(values, 3600)


def test_onnx_runtime_and_torch_agree():
    values = with_gaps(plain(), (100, 160))["carbon_intensity"].to_numpy()
    found, network = gap_features(values, 3600, np.arange(100, 160)), ImputerNetwork()
    load_weights(network, BUNDLED / "model.onnx")
    expected = network(torch.tensor(found.hints), torch.tensor(found.facts)).detach()
    assert expected.abs().max() > 0.05
    np.testing.assert_allclose(
        Network(BUNDLED / "model.onnx")(hints=found.hints, facts=found.facts), expected, atol=1e-4
    )


@pytest.mark.parametrize("share", [0.125, 0.5])
def test_the_default_beats_linear_keeps_observations_and_covers(client, share):
    truth = plain(200)
    gappy, hidden = hide_patches(truth, share)
    mini, linear = client.impute(gappy), client.impute(gappy, model="linear")
    assert (mini.details["model"][0], mini.details["calibrated"][0]) == ("lowtide-mini", True)
    np.testing.assert_array_equal(mini.table["imputed"], hidden)
    for column in ("carbon_intensity", "lower", "upper"):
        np.testing.assert_array_equal(mini.table[column][~hidden], truth["carbon_intensity"][~hidden])
    errors = [(result.table["carbon_intensity"] - truth["carbon_intensity"]).abs().mean() for result in (mini, linear)]
    assert errors[0] < 0.5 * errors[1]
    assert 0.91 < truth["carbon_intensity"].between(mini.table["lower"], mini.table["upper"])[hidden].mean() < 0.99


def test_an_outage_of_days_keeps_the_daily_cycle_and_gets_wider_bounds(client):
    truth = plain()
    table = client.impute(with_gaps(truth, (100, 101), (300, 396))).table
    assert (table["carbon_intensity"] / truth["carbon_intensity"] - 1).abs()[300:396].mean() < 0.05
    width = table["upper"] - table["lower"]
    assert width[340] > 2 * width[100] > 0


def test_a_finer_step_keeps_each_hours_mean(client):
    truth = plain(5)
    table = client.impute(with_gaps(truth, (30, 33)), step="5min").table
    means = table.set_index("time")["carbon_intensity"].resample("h").mean().to_numpy()
    np.testing.assert_allclose(np.delete(means, [30, 31, 32]), truth["carbon_intensity"].drop([30, 31, 32]), rtol=1e-5)
    assert table["imputed"].all()
    assert (table["time"].diff()[1:] == pd.Timedelta("5min")).all()
    with pytest.raises(InvalidInputError, match="does not divide"):
        client.impute(plain(2, step="30min"), step="20min")


def test_a_mask_hides_values_and_too_little_data_is_owned_up_to(client):
    table = plain(3 / 24).assign(carbon_intensity=[10, 999, 30])
    result = client.impute(table, mask=[True, False, True], model="linear")
    assert result.table["carbon_intensity"].tolist() == [10, 20, 30]
    assert "not yet calibrated" in result.details["notes"][0][0]


def test_observed_values_keep_every_digit_and_imputed_ones_never_come_back_as_truth(client):
    table = with_gaps(
        plain(9).astype({"carbon_intensity": float}).assign(carbon_intensity=lambda t: t["carbon_intensity"] / 3),
        (50, 55),
    )
    repaired = client.impute(table).table
    assert repaired["carbon_intensity"].drop(range(50, 55)).equals(table["carbon_intensity"].dropna())
    assert client.forecast(repaired, stateless=True).details["imputed_count"][0] == 5


@pytest.mark.parametrize(("length", "step"), [(3, 3600), (720, 3600), (900, 300), (60, 86_400), (2400, 3600)])
def test_series_that_are_filled_together_get_what_each_gets_alone(length, step):
    rng, imputer, batch = np.random.default_rng(0), MiniImputer(Checkpoint.open(BUNDLED)), []
    for level, share in [(30, 0.01), (300, 0.5), (900, 0.95), (100, 0.1), (500, 0.7)]:
        values = (level * rng.uniform(0.8, 1.2, length)).astype(np.float32)
        hidden = rng.random(length) < share
        hidden[[0, 1, -1]] = True, False, True  # Gaps at the ends lie next to another series' values.
        values[hidden] = NAN
        batch.append((values, np.flatnonzero(hidden)))
    for (values, gaps), together in zip(batch, imputer.fill_each(batch, step), strict=True):
        np.testing.assert_allclose(together, imputer.fill_at(values, step, gaps), rtol=1e-5)
