"""The CPU time of `auto` with weather, beside the release's, and how accurate both are."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.accuracy import PROTOCOLS
from benchmarks.common import data_argument, environments_argument, in_turn, report, score_table, series_in
from benchmarks.versions import Running, Version, installed, release
from lowtide.data.frames import to_seconds
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.sdk.client.blocking import Client

_PROTOCOL = PROTOCOLS["weather"]
_WEATHER = "benchmark/weather.parquet"
_FILE_GRIDS = 4
_FIRST_FORECAST = parse_time("2021-07-01T06:00")
_STORED_DAYS = 90
_NEXT_HOURS = 12

Figures = dict[str, dict[str, float]]  # By figure, then by version.


def _file(data: Path, grids: Sequence[Series], versions: Sequence[Version], scratch: Path) -> Figures:
    """`lowtide forecast` on 18 months of one grid, with an empty store. Start-up and reading count."""
    end = pd.Timestamp(_FIRST_FORECAST, unit="s", tz="UTC")
    spent: dict[str, list[float]] = {version.name: [] for version in versions}
    for version in versions:
        version.cpu_seconds_of(["models", "--db", f"{version.name}.db"], scratch)  # Warms the file cache.
    for number, grid in enumerate(series.grid for series in grids[:_FILE_GRIDS]):
        history = pd.read_parquet(data / _PROTOCOL.file, filters=[("grid", "==", grid), ("time", "<", end)])
        history.dropna(axis=1, how="all").to_csv(scratch / "history.csv", index=False)
        weather = pd.read_parquet(data / _WEATHER, filters=[("grid", "==", grid), ("issue_time", "<=", end)])
        weather.to_csv(scratch / "weather.csv", index=False)
        for version in in_turn(versions, number):
            command: list[str | Path] = ["forecast", "history.csv", "--covariates", "weather.csv"]
            command += ["--db", f"{version.name}-{grid}.db"]
            spent[version.name].append(version.cpu_seconds_of(command, scratch))
    return {"a file's first forecast": {name: float(np.mean(own)) for name, own in spent.items()}}


def _stored(data: Path, grids: Sequence[Series], versions: Sequence[Version], scratch: Path) -> Figures:
    """Grids with 90 days in a running gateway: the first forecast, then one after each new hour of data."""
    weather = pd.read_parquet(data / _WEATHER)
    issued = to_seconds(weather["issue_time"])
    weather = weather[(issued >= _FIRST_FORECAST - _STORED_DAYS * DAY) & (issued <= _FIRST_FORECAST)]
    rows = []
    with ExitStack() as stack:
        services = {
            version.name: stack.enter_context(version.serving(scratch / version.name, REFRESH__ENABLED="false"))
            for version in versions
        }
        for number, grid in enumerate(grids):
            for name in in_turn(services, number):
                spent, table = _hour_by_hour(services[name], grid, weather[weather["grid"] == grid.grid])
                rows.append({"by": name, "first": spent[0], "next": np.mean(spent[1:])} | score_table(table, grid))
    means = pd.DataFrame(rows).groupby("by", sort=False).mean()
    titles = {"first": "a stored grid's first forecast", "next": "each of its next hours", "mape": "their MAPE"}
    return {title: means[column].to_dict() for column, title in (titles | {"coverage": "their coverage"}).items()}


def _hour_by_hour(running: Running, series: Series, weather: pd.DataFrame) -> tuple[list[float], pd.DataFrame]:
    """What each hour's forecast cost, and all the forecasts."""
    spent, tables = [], []
    with Client(running.address) as client:
        client.push_covariates(weather)
        since = _FIRST_FORECAST - _STORED_DAYS * DAY
        for hour in range(_FIRST_FORECAST, _FIRST_FORECAST + (1 + _NEXT_HOURS) * HOUR, HOUR):
            client.push(series.between(since, hour), step=1)
            since = hour
            before = running.cpu_seconds()
            table = client.forecast(series.grid, issue_time=format_time(hour)).table
            spent.append(running.cpu_seconds() - before)
            if len(table) != _PROTOCOL.horizon or table["upper"].isna().any():
                raise click.ClickException(f"{series.grid} got no whole forecast at {format_time(hour)}")
            tables.append(table)
    return spent, pd.concat(tables)


def _backtest(data: Path, grids: Sequence[Series], versions: Sequence[Version], scratch: Path) -> Figures:
    """`lowtide backtest`, scored here, so that both are scored alike."""
    figures: Figures = {"the backtest": {}, "its MAPE": {}, "its coverage": {}, "its width": {}}
    for version in versions:
        command: list[str | Path] = ["backtest", data / _PROTOCOL.file, "--covariates", data / _WEATHER]
        command += ["--start", _PROTOCOL.start, "--end", _PROTOCOL.end, "--output", "forecasts.parquet"]
        command += [f"--grid={series.grid}" for series in grids]
        figures["the backtest"][version.name] = version.cpu_seconds_of(
            [*command, "--db", f"{version.name}.db"], scratch
        )
        table = pd.read_parquet(scratch / "forecasts.parquet")
        scores = pd.DataFrame([score_table(table[table["grid"] == series.grid], series) for series in grids]).mean()
        for name in ("MAPE", "coverage", "width"):
            figures[f"its {name}"][version.name] = scores[name.lower()]
    return figures


_PARTS: dict[str, Callable[[Path, Sequence[Series], Sequence[Version], Path], Figures]] = {
    "file": _file,
    "stored": _stored,
    "backtest": _backtest,
}


@click.command()
@data_argument
@environments_argument
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--grids", "count", type=click.IntRange(1, 13), default=13, help="Use only the first so many grids.")
def main(data: Path, environments: Path, parts: tuple[str, ...], count: int) -> None:
    """ENVIRONMENTS is a scratch folder, where the release and this checkout are installed."""
    versions = [release(environments), installed(environments)]
    grids = series_in(data / _PROTOCOL.file)[:count]
    for part in parts or _PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            table = pd.DataFrame(_PARTS[part](data.resolve(), grids, versions, Path(scratch))).T
        report("CPU seconds of all processes", table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]), 3)


if __name__ == "__main__":
    main()
