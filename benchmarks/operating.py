"""What a gateway with many grids on `auto` with weather costs: from empty, and for each hour after."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, peak_memory, report, series_in
from benchmarks.versions import CURRENT, Running
from lowtide.data import times
from lowtide.data.frames import to_seconds
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide.sdk.client.blocking import Client

_HISTORY = 90 * DAY
_STEADY_HOURS = 3
_DAYS_APART = 3  # Between the stretches that one real grid gives.
_MEMBERS = {"ewma", "linear", "lowtide-mini", "lowtide-base"}


def _stretches(data: Path, count: int, end: int) -> Iterator[tuple[Series, pd.DataFrame]]:
    """Different stretches of the 13 real grids with their weather runs, moved by whole days so as to end at `end`."""
    real = series_in(data / "benchmark/lifecycle.parquet")
    runs = dict(iter(pd.read_parquet(data / "benchmark/weather.parquet").groupby("grid", observed=True)))
    for number in range(count):
        series = real[number % len(real)]
        shift = (end - series.end) // DAY * DAY + (1 + number // len(real) * _DAYS_APART) * DAY
        issued = to_seconds(runs[series.grid]["issue_time"]) + shift
        weather = runs[series.grid][(issued >= end - _HISTORY) & (issued <= end)].assign(grid=f"grid {number}")
        weather[["issue_time", "time"]] += pd.Timedelta(seconds=shift)
        moved = replace(series, grid=f"grid {number}", start=series.start + shift)
        yield moved.between(end - _HISTORY, end), weather


def _await_forecasts(client: Client, pushed: Sequence[Series], pushed_at: int) -> None:
    """Until the refresh loop has stored for every grid a whole forecast that rests on its newest trusted value."""
    waiting = {series.grid: series.trimmed().end for series in pushed if len(series.trimmed().values)}
    for result in client.watch_forecasts():
        [details] = result.details.to_dict("records")
        if details["grid"] not in waiting:
            continue
        # Some stretches end in a frozen feed, so their forecasts start before their data ends.
        was_screened = any(note.startswith("suspect data") for note in details["notes"])
        is_new = details["issue_time"].timestamp() >= pushed_at
        if details["data_end_time"].timestamp() == waiting[details["grid"]] or (was_screened and is_new):
            if not set(details["weights"]) >= _MEMBERS or result.table["upper"].isna().any():
                raise click.ClickException(f"{details['grid']} lacks a member or its interval: {details['notes']}")
            del waiting[details["grid"]]
        if not waiting:
            return


def _measured(running: Running, work: Callable[[], None]) -> dict[str, float]:
    cpu, began = running.cpu_seconds(), time.perf_counter()
    with peak_memory(own=False) as memory:
        work()
    return {"cpu_s": running.cpu_seconds() - cpu, "wall_s": time.perf_counter() - began, "peak_gb": memory[0]}


def _operate(data: Path, count: int, folder: Path) -> pd.DataFrame:
    end = int(times.now()) // HOUR * HOUR
    hours = range(end - _STEADY_HOURS * HOUR, end, HOUR)
    grids: list[Series] = []
    # Only pushes set off refreshes, so that no round of the clock falls into a measurement.
    with CURRENT.serving(folder, REFRESH__EVERY="365d") as running, Client(running.address, timeout=None) as client:

        def push(since: int, until: int) -> None:
            pushed = [series.between(since, until) for series in grids]
            pushed_at = int(times.now())
            client.push(pushed, step=1)
            _await_forecasts(client, pushed, pushed_at)

        def from_empty() -> None:
            for series, weather in _stretches(data, count, end):
                client.push_covariates(weather)
                grids.append(series)
            push(end - _HISTORY, hours[0])

        first = _measured(running, from_empty)
        steady = pd.DataFrame([_measured(running, partial(push, hour, hour + HOUR)) for hour in hours])
        store_gb = sum(file.stat().st_size for file in folder.iterdir()) / 1e9
    table = pd.DataFrame({"from empty": first, "a steady hour": steady.median()}).T
    return table.assign(cpu_s_per_grid=table["cpu_s"] / count, store_gb=store_gb)


@click.command()
@data_argument
@click.argument("counts", nargs=-1, type=click.IntRange(1, 2200))
def main(data: Path, counts: tuple[int, ...]) -> None:
    """COUNTS of grids are 214 unless given. Storing the data counts, and so does the refresh that follows."""
    for count in counts or (214,):
        with tempfile.TemporaryDirectory() as scratch:
            report(f"{count:,} grids", _operate(data, count, Path(scratch)), 3)


if __name__ == "__main__":
    main()
