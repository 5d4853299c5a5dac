"""The gaps protocol: hide 8-step patches at random, and compare each imputer's error with linear's."""

import math
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from lowtide.data.arrays import coarsen
from lowtide.data.series import Series
from lowtide.data.times import HOUR, parse_time
from lowtide.sdk.client.blocking import Client
from lowtide_cli.connection import Connection

SHARES = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75)


@click.command()
@data_argument
@click.option("--model", default="lowtide-mini")
@click.option("--seed", default=1)
def main(data: Path, model: str, seed: int) -> None:
    half_year = parse_time("2021-07-01"), parse_time("2022-01-01")
    hourly = [series.between(*half_year) for series in series_in(data / "benchmark/lifecycle.parquet")]
    [california] = series_in(data / "subhourly/california_5min.parquet")
    california = california.cut(int(0.7 * len(california.values)) // 12 * 12, len(california.values))
    with Connection().open() as client:
        for title, grids in (("hourly, 13 grids", hourly), ("5-minute, California", [california])):
            table = pd.DataFrame({share: _trial(client, grids, share, model, seed) for share in SHARES}).T
            report(title, pd.concat([table, table.mean().to_frame("mean").T]), 3)
        coarse = replace(california, step=HOUR, values=coarsen(california.values, 12))
        fine = client.impute([coarse], step="5min").table
        truth = california.values
    errors = [
        np.sqrt(np.nanmean((guess - truth) ** 2)) for guess in (fine["carbon_intensity"], coarse.values.repeat(12))
    ]
    inside = ((fine["lower"] <= truth) & (truth <= fine["upper"]))[~np.isnan(truth)].mean()
    click.echo(f"\nHourly to 5 minutes: {errors[0] / errors[1]:.2f} of the error of holding each hour")
    click.echo(f"Its bounds cover {inside:.1%}")


def _trial(client: Client, grids: list[Series], share: float, model: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    rows = []
    for series in grids:
        truth = series.values
        patches = math.ceil(len(series.values) / 8)
        hidden = np.repeat(rng.permutation(patches) < round(share * patches), 8)[: len(truth)]
        gappy = [replace(series, values=np.where(hidden, np.float32(np.nan), truth), mix={})]
        scored = hidden & ~np.isnan(truth)
        ours, linear = (client.impute(gappy, model=name).table[scored] for name in (model, "linear"))
        errors = [
            np.sqrt(np.mean((t["carbon_intensity"] - truth[scored]) ** 2)) / np.nanstd(truth) for t in (ours, linear)
        ]
        rows.append([*errors, ((ours["lower"] <= truth[scored]) & (truth[scored] <= ours["upper"])).mean()])
    error, linear_error, coverage = np.array(rows).T
    return {
        "error": error.mean(),
        "linear": linear_error.mean(),
        "ratio": error.mean() / linear_error.mean(),
        "mean_grid_ratio": (error / linear_error).mean(),
        "worst_grid_ratio": (error / linear_error).max(),
        "coverage": 100 * coverage.mean(),
    }


if __name__ == "__main__":
    main()
