"""The refresh loop itself, hour by hour on a shifted clock, against a backtest of the same issue times."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from lowtide.data import times
from lowtide.data.frames import to_seconds
from lowtide.data.scores import score
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.sdk.client.blocking import Client
from tests.support.hosting import eventually, hosted

_HORIZON = 96
_COLUMNS = ["forecast", "lower", "upper"]


@click.command()
@data_argument
@click.option("--grid", "grids", multiple=True, default=["US-CAL-CISO", "DE", "US-MIDA-PJM"])
@click.option("--start", default="2021-07-01")
@click.option("--days", default=30)
def main(data: Path, grids: tuple[str, ...], start: str, days: int) -> None:
    """Each hour's values first arrive about 2% off, as estimates, and are corrected six hours later."""
    truth = [series for series in series_in(data / "benchmark/lifecycle.parquet") if series.grid in grids]
    weather = pd.read_parquet(data / "benchmark/weather.parquet", filters=[("grid", "in", grids)])
    issue_times = range(parse_time(start), parse_time(start) + days * DAY, HOUR)
    with tempfile.TemporaryDirectory() as scratch:
        # The clock stands still within each hour, so a refresh that is due starts only once its data is in.
        with hosted(db=f"{scratch}/store.db", refresh={"enabled": True}, compute={"threads": 2}) as cluster:
            began = time.perf_counter()
            served = _run_loop(cluster.client, truth, weather, issue_times)
            click.echo(f"{len(issue_times)} hours took {time.perf_counter() - began:.0f} s")
        with hosted(compute={"threads": 2}) as cluster:
            period = {"start": format_time(issue_times[0]), "end": format_time(issue_times[-1]), "stride": 1}
            backtest = cluster.client.backtest(truth, weather, **period).table
    scores = {name: _scores(table, truth) for name, table in (("refresh loop", served), ("backtest", backtest))}
    report("Stored forecasts and the backtest", pd.concat(scores), 3)


def _run_loop(client: Client, truth: Sequence[Series], weather: pd.DataFrame, issue_times: range) -> pd.DataFrame:
    """Feed the gateway as a provider would, and read back what the loop stored for each hour."""
    issued = to_seconds(weather["issue_time"])
    clock = [issue_times[0]]
    tables = []
    with patch.object(times, "now", lambda: clock[0]):
        for hour in issue_times:
            since = 0 if hour == issue_times[0] else hour - 12 * HOUR
            # The pushes set off a refresh of their own, a second before the hour's.
            clock[0] = hour - 1
            runs = weather[(issued > since) & (issued <= hour)]
            if len(runs):
                client.push_covariates(runs)
            client.push([_as_first_reported(series.between(since, hour)) for series in truth])
            clock[0] = hour
            for series in truth:
                table = eventually(lambda grid=series.grid, hour=hour: _stored_at(client, grid, hour), seconds=600)
                tables.append(table[0])
    return pd.concat(tables)


def _as_first_reported(series: Series) -> Series:
    estimates = series.times[-6:]
    values = series.values.copy()
    values[-6:] *= [1 + np.random.default_rng(moment).normal(0, 0.02) for moment in estimates.tolist()]
    return Series(series.grid, series.start, series.step, values, series.basis, series.mix)


def _stored_at(client: Client, grid: str, hour: int) -> list[pd.DataFrame]:
    stored = client.stored_forecast(grid)
    issue_time = stored.details["issue_time"][0]
    return [stored.table.assign(issue_time=issue_time)] if issue_time.timestamp() == hour else []


def _scores(table: pd.DataFrame, truth: Sequence[Series]) -> pd.DataFrame:
    rows = {}
    for series in truth:
        own = table[table["grid"] == series.grid]
        forecast, lower, upper = (own[name].to_numpy().reshape(-1, _HORIZON) for name in _COLUMNS)
        actual = series.at(to_seconds(own["time"])).reshape(-1, _HORIZON)
        rows[series.grid] = {"forecasts": len(actual)} | score(forecast, actual, lower, upper)
    scores = pd.DataFrame(rows).T
    return pd.concat([scores, scores.mean().to_frame("mean").T])


if __name__ == "__main__":
    main()
