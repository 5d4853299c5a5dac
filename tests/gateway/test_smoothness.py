"""A forecast has no step that it owes to lead bands, day boundaries or the end of its covariates."""

import numpy as np
import pandas as pd
import pytest

from tests.support.tables import day, plain, windy

SEAMS = np.array([3, 12, 24, 48, 72, 96])


def after_a_sudden_drop(seed):
    """The members then disagree most, and each day's last hours are far below its first."""
    table = plain(35, seed=seed)
    drop = np.linspace(0, 140, 12, dtype=np.float32)
    table.loc[len(table) - 12 :, "carbon_intensity"] -= drop
    return table


def roughness(values):
    """At each lead, how far its change lies from the mean of its neighbours' changes."""
    changes = np.diff(values, prepend=np.nan)
    return np.abs(changes - (np.roll(changes, 1) + np.roll(changes, -1)) / 2)


@pytest.mark.parametrize("model", ["auto", "ewma", "lowtide-mini", "linear", "xgboost"])
def test_no_seam_is_rougher_than_the_other_leads(client, model):
    intervals = "adaptive" if model in ("auto", "ewma") else "none"
    tables = pd.concat([after_a_sudden_drop(seed).assign(grid=f"G{seed}") for seed in range(2)])
    result = client.forecast(tables, model=model, horizon=120, intervals=intervals, stateless=True)
    for _, table in result.table.groupby("grid"):
        for column in table[["forecast", "lower", "upper"]].dropna(axis=1):
            rough = roughness(table[column].to_numpy())
            assert rough[SEAMS].max() < 1.25 * np.delete(rough, SEAMS)[2:-1].max(), column


@pytest.mark.parametrize("model", ["linear", "xgboost", "dacf"])
def test_a_forecast_glides_on_where_the_weather_ends_and_its_values_do_not_depend_on_the_horizon(client, model):
    table, weather = windy(40, reach=60)
    weather.loc[weather["time"] > day(41), "wind_speed"] = 10
    options = {"model": model, "intervals": "none", "stateless": True}
    long, short = (client.forecast(table, weather, horizon=hours, **options).table["forecast"] for hours in (120, 48))
    # Against the same hours two days later, when the gale has nearly faded.
    effect = long[:72].to_numpy() - long[48:].to_numpy()
    assert effect[54:60].mean() < -20
    assert effect[60:66].mean() == pytest.approx(effect[54:60].mean(), rel=0.5)
    np.testing.assert_allclose(short, long[:48], rtol=1e-5)


def test_a_step_that_the_grid_makes_every_day_stays(client):
    table = plain(20).assign(carbon_intensity=np.tile(np.repeat([400.0, 200], 12), 20))
    forecast = client.forecast(table, model="ewma", intervals="none", stateless=True).table["forecast"]
    np.testing.assert_allclose(forecast, table["carbon_intensity"][:96], rtol=1e-5)


def test_the_bounds_of_a_young_series_have_no_seam_where_its_residuals_run_out(client):
    table = client.forecast(plain(7), model="ewma", horizon=168, stateless=True).table
    assert np.abs(np.diff(table["upper"] - table["lower"])).max() < 0.1 * table["forecast"].mean()


@pytest.mark.parametrize("model", ["auto", "ewma", "lowtide-mini"])
def test_at_fine_steps_no_lead_of_the_first_hour_does_worse_than_the_last_value(client, model):
    table = plain(16, step="5min")
    wander = np.cumsum(np.random.default_rng(0).normal(size=len(table)))
    table["carbon_intensity"] = 400 + 60 * np.sin(np.arange(len(table)) * np.pi / 144) + wander
    truth = table.set_index("time")["carbon_intensity"]
    period = {"start": day(6, 25 / 60), "end": day(15), "stride": "65min", "horizon": 1, "intervals": "none"}
    made = client.backtest(table, model=model, **period).table
    actual, last = truth[made["time"]].to_numpy(), truth[made["issue_time"] - pd.Timedelta("5min")].to_numpy()
    ours, repeated = (np.abs(values - actual).reshape(-1, 12).mean(0) for values in (made["forecast"].to_numpy(), last))
    assert (ours < repeated).all()
