"""Small data for the bundled models that read covariates."""

import numpy as np
import pandas as pd

from tests.support.tables import day, plain, windy

WITH_MIX, WEATHER = windy(40)
TABLE = WITH_MIX[["grid", "time", "carbon_intensity"]]
TEST_PERIOD = pd.Timestamp("2021-07-01", tz="UTC")


def forecast(client, model, weather=WEATHER, days=20, table=TABLE, **options):
    options = {"intervals": "none", "stateless": True} | options
    return client.forecast(table, weather, model=model, issue_time=day(days), **options)


def unrelated(count):
    """The weather of other places."""
    others = {f"elsewhere {seed}": windy(40, seed=seed)[1]["wind_speed"] for seed in range(1, count + 1)}
    return WEATHER.drop(columns="wind_speed").assign(**others)


def write_corpus(folder, days, change=lambda table: table):
    """Two benchmark grids whose last ten days lie in the test period, and one zone of the world in 2022."""
    shift = TEST_PERIOD - day(days - 10)
    parts = [windy(days, grid, seed) for seed, grid in enumerate("AB")]
    table, weather = (
        pd.concat(tables).assign(time=lambda rows: rows["time"] + shift) for tables in zip(*parts, strict=True)
    )
    table = change(table)
    weather = weather.assign(issue_time=weather["issue_time"] + shift).rename(columns={"wind_speed": "wind_speed_ms"})
    operator = weather.rename(columns={"wind_speed_ms": "wind_mw"})
    sun = 500 * np.sin(weather["time"].dt.hour * np.pi / 24) ** 4
    weather = weather.assign(radiation_wm2=sun, temperature_c=sun / 50, dew_point_c=sun / 90, precipitation_mm=0.0)
    zone = plain(days, "Z").rename(columns={"carbon_intensity": "lifecycle"}).assign(direct=np.nan, estimated=False)
    zone["time"] += pd.Timestamp("2022-01-01", tz="UTC") - day(0)
    observed = zone[["grid", "time"]].assign(load=zone["lifecycle"] ** 2)
    files = {"benchmark/lifecycle": table, "benchmark/direct": table, "world/pretrain": zone}
    files |= {"benchmark/weather": weather, "benchmark/operator": operator}
    for name, rows in (files | {"covariates/operators": observed, "covariates/reanalysis": observed}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(folder / f"{name}.parquet")
