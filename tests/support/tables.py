"""Small simulated inputs."""

import numpy as np
import pandas as pd

from lowtide.data.mix import emission_factors, intensity

START = pd.Timestamp("2023-01-02", tz="UTC")


def day(number, hour=0):
    return START + pd.Timedelta(days=number, hours=hour)


def plain(days=30, grid="A", seed=0, step="1h", level=300.0, start=START):
    """A daily wave with wandering noise."""
    times = pd.date_range(start, start + pd.Timedelta(days=days), freq=step, inclusive="left")
    hours = ((times - START) / pd.Timedelta(hours=1)).to_numpy()
    noise = np.convolve(np.random.default_rng(seed).normal(size=len(times) + 11), np.ones(12) / 12**0.5, "valid")
    values = level * (1 + 0.25 * np.sin(hours * np.pi / 12) + 0.04 * noise)
    return pd.DataFrame({"grid": grid, "time": times, "carbon_intensity": values.astype(np.float32)})


def windy(days=60, grid="A", seed=0, reach=96):
    """A grid whose intensity follows the wind, with its mix; and a wind forecast issued each midnight."""
    rng, hours = np.random.default_rng(seed), 24 * days + reach
    wind = 6 + 2 * np.convolve(rng.normal(size=hours + 29), np.ones(30) / 30**0.5, "valid")
    demand = 100 + 15 * np.sin(np.arange(hours) * np.pi / 12)
    mix = {"wind": (wind.clip(0) * 6).clip(max=70), "nuclear": np.full(hours, 10.0)}
    mix["gas"] = demand - mix["wind"] - mix["nuclear"] + rng.normal(0, 0.5, hours)
    times = pd.date_range(START, periods=hours, freq="h")
    values = intensity(mix, emission_factors("lifecycle", {}))
    table = pd.DataFrame({"grid": grid, "time": times, "carbon_intensity": values, **mix})[: 24 * days]
    covered = (24 * np.arange(days + 1)[:, None] + np.arange(reach)).ravel()
    weather = {"issue_time": times[: 24 * days + 1 : 24].repeat(reach), "time": times[covered]}
    return table, pd.DataFrame(
        {"grid": grid, **weather, "wind_speed": wind[covered] + rng.normal(0, 0.1, len(covered))}
    )


def finer(table, step):
    """An hourly table at a finer step, joined by straight lines."""
    times = pd.date_range(table["time"].iloc[0], table["time"].iloc[-1] + pd.Timedelta("1h"), freq=step)[:-1]
    numbers = table.drop(columns="grid").set_index("time").reindex(times).interpolate()
    return numbers.rename_axis("time").reset_index().assign(grid=table["grid"].iloc[0])


def with_gaps(table, *stretches):
    gappy = table.copy()
    for first, stop in stretches:
        gappy.iloc[first:stop, gappy.columns.get_loc("carbon_intensity")] = np.nan
    return gappy


def mape(result, truth):
    rows = result.table.merge(truth, on=["grid", "time"])
    return 100 * (rows["forecast"] / rows["carbon_intensity"] - 1).abs().mean()
