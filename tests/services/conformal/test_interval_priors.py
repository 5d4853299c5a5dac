import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from lowtide.data.times import DAY, HOUR
from lowtide_conformal.cold_start import shrink_early_errors, with_expected_errors
from lowtide_conformal.interval_priors import TABLE, IntervalPrior, interval_prior
from lowtide_conformal.intervals import adaptive
from lowtide_conformal.weights import member_weights
from scripts import interval_priors as script
from tests.support.tables import plain, windy


def history(days=10, step="1h"):
    return plain(days, step=step)["carbon_intensity"].to_numpy()


@pytest.mark.parametrize("days", [3, 7])
def test_a_young_series_gets_bounds_that_cover(client, days):
    tables = pd.concat([windy(days + 4, f"G{seed}", seed)[0] for seed in range(40)])[
        ["grid", "time", "carbon_intensity"]
    ]
    issued = tables["time"].min() + pd.Timedelta(days=days)
    scores = client.backtest(tables, start=issued, end=issued).scores
    assert 88 < scores["coverage"].mean() < 99


def test_widths_grow_with_the_lead_the_coverage_and_the_series_unrest():
    calm = interval_prior(history(), HOUR, 90, 504, 0.95)
    restless = history() * np.random.default_rng(0).uniform(0.7, 1.3, 240)
    assert calm.errors[0] < calm.errors[12] < calm.errors[-1]
    assert (interval_prior(restless, HOUR, 90, 504, 0.95).errors > calm.errors).all()
    assert 0 < interval_prior(history(), HOUR, 90, 1, 0.5).multiple < calm.multiple
    fine = interval_prior(history(step="5min"), 300, 90, 24, 0.95).errors
    assert fine[0] == pytest.approx(fine[11] / 12**0.5)


def test_a_history_that_is_too_short_or_too_coarse_has_none():
    assert interval_prior(history(1), HOUR, 90, 24, 0.95) is None
    assert interval_prior(history(), DAY, 90, 24, 0.95) is None


def test_the_residuals_take_over_as_they_grow_in_number():
    past, far_too_wide = np.full((75, 24), 300.0), IntervalPrior(np.full(24, 0.2), 3.0)
    actual = past + np.random.default_rng(0).normal(0, 3, past.shape)

    def reach(days, widths):
        known = np.where(np.arange(75)[:, None] >= 75 - days, actual, np.nan)
        return (adaptive(past[0], past, known, past[0], 0.95, 24, widths).upper - 300).mean()

    reaches = [reach(days, far_too_wide) for days in (0, 7, 28, 56, 75)]
    assert reaches == sorted(reaches, reverse=True)
    assert reaches[-1] == pytest.approx(reach(75, None))


@pytest.mark.parametrize(("level", "side"), [(200, "upper"), (400, "lower")])
def test_far_bounds_leave_room_for_a_return_to_the_usual_level(level, side):
    past = np.full((75, 504), float(level))
    actual = past + np.random.default_rng(0).normal(0, 3, past.shape)
    widths = IntervalPrior(np.full(504, 0.01), 3.0)
    steady, away = (adaptive(past[0], past, actual, np.full(1800, usual), 0.95, 24, widths) for usual in (level, 300.0))
    assert away.lower[-1] < 300 < away.upper[-1]
    assert getattr(away, side)[:96] == pytest.approx(getattr(steady, side)[:96], rel=0.005)
    other = "lower" if side == "upper" else "upper"
    assert getattr(away, other) == pytest.approx(getattr(steady, other), rel=0.005)


def test_hindcasts_that_had_less_history_count_for_less_error_until_the_window_is_full():
    past, actual = np.full((75, 24), 330.0), np.full((75, 24), 300.0)
    errors = (shrink_early_errors(past, actual, 28, np.float32(90)) - actual)[-25:, 0]
    assert 22 < errors[0] < 25 < 29.5 < errors[-1] < 30
    assert (np.diff(errors) > 0).all()
    np.testing.assert_array_equal(shrink_early_errors(past, actual, 75, np.float32(90)), past)


def test_a_members_expected_errors_replace_the_prior_of_its_own_forecast_alone():
    prior, forecasts = IntervalPrior(np.full((2, 96), 0.1), 3.0), np.full((2, 96), 310.0)
    told, untold = with_expected_errors(
        prior, forecasts, [np.repeat([8.0, 32.0], 48), None], np.full((2, 1), 90)
    ).errors
    assert (told[0], told[-1] / told[0], set(untold)) == (pytest.approx(0.02, rel=0.2), pytest.approx(4), {0.1})


def test_bounds_stay_near_what_the_grid_has_done_when_it_leaves_a_run_of_zeros(client):
    table = plain(10)[["time", "carbon_intensity"]]
    table.loc[:200, "carbon_intensity"] = 0
    table.loc[[100, 130], "carbon_intensity"] = 0.01
    assert client.forecast(table, stateless=True).table["upper"].max() < 5 * table["carbon_intensity"].max()


def test_what_is_known_of_a_member_beforehand_gives_way_to_the_series_own_errors():
    def weight(days):
        replays = np.where(np.arange(75)[:, None, None] >= 75 - days, np.full((75, 2, 24), 330.0), np.nan)
        return member_weights(replays, np.full((75, 24), 300.0), np.array([0.6, 0]), 24)[0][0, 0]

    assert weight(0) > 0.95 > weight(28) > 0.7
    assert weight(70) == pytest.approx(0.5, abs=0.02)


def test_the_script_writes_a_table_like_the_bundled_one_from_its_seed(tmp_path):
    zones = pd.concat([windy(90, grid, seed)[0] for seed, grid in enumerate("AB")])
    zones.rename(columns={"carbon_intensity": "lifecycle"}).assign(direct=np.nan, estimated=False).to_parquet(
        "z.parquet"
    )
    for name in ("first", "second"):
        run = CliRunner().invoke(script.main, ["z.parquet", "--windows", "200", "--output", name])
        assert run.exit_code == 0, run.exception
    first, second, bundled = (json.loads(path.read_text()) for path in (tmp_path / "first", tmp_path / "second", TABLE))
    assert first == second
    assert {name: np.shape(part) for name, part in first.items()} == {n: np.shape(part) for n, part in bundled.items()}
    assert 2 < first["multiples"][first["coverages"].index(0.95)] < 3.5
