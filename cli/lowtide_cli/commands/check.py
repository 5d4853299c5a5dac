"""`check`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd

from lowtide.data import times
from lowtide.data.arrays import runs
from lowtide.data.frames import series_from_table, to_seconds, to_times
from lowtide.data.mix import usable
from lowtide.data.screening import Screened, screen
from lowtide.data.screening.findings import INTENSITY
from lowtide.data.series import Series
from lowtide.data.times import HOUR
from lowtide.errors import concerning
from lowtide.sdk.client.results import moment
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import is_file, read_series
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import tell
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.future_values import future_rows, tell_of_future
from lowtide_cli.report import show

_COLUMNS = ["grid", "kind", "column", "start", "end", "steps", "value"]
_Stretch = tuple[str, str, str, int, int, int, float]  # A row of those columns.
_MOST_ROWS_SHOWN = 40


@click.command()
@click.argument("source", metavar="FILE|GRID")
@opt.grids_option
@click.option("--output", type=opt.TABLE, help="Write every stretch, as CSV or Parquet.")
@opt.plot_option
@opt.with_hints
@opt.with_connection
def check(
    source: str, grids: tuple[str, ...], output: Path | None, plot: Path | None, hints: Hints, connection: Connection
) -> None:
    """Report the gaps of a file or a stored grid, the stretches that cannot be true, and those that surprise.

    Forecasts and plans believe a shift and a repeated day, and treat the other kinds as gaps.
    Times are UTC, and a stretch's end is exclusive.
    """
    future: list[_Stretch] = []
    if is_file(source):
        found = read_series(Path(source), hints, grids)
    else:
        found, future = _stored(source, connection)
    checked = [(series, screen(series)) for series in _usable(found, connection)]
    show(pd.DataFrame([_counts(series, screened) for series, screened in checked]))
    stretches = _stretch_table(checked, future)
    if len(stretches):
        click.echo()
        show(_most_significant(stretches), decimals=1)
    if len(stretches) > _MOST_ROWS_SHOWN:
        tell(f"note: and {len(stretches) - _MOST_ROWS_SHOWN} more stretches; --output writes them all")
    if output:
        write_table(stretches, output)
    if plot and checked:
        from lowtide_cli.plots import plot_check

        plot_check(checked, plot)


def _stored(name: str, connection: Connection) -> tuple[list[Series], list[_Stretch]]:
    """A grid up to the present, and its stretches in the future. The time between the two is no gap."""
    with connection.open(backends=()) as client:
        listed = client.grids().set_index("grid")
        grid = name
        if name not in listed.index and listed["future_count"].any():  # A region may stand for one of those.
            grid = client.history(name)["grid"].iloc[0]
        count = int(listed["future_count"].get(grid, 0))
        if not count:
            return series_from_table(client.history(grid), None), []
        end = listed["end_time"][grid]
        has_past = pd.notna(end)
        found = series_from_table(client.history(grid, end=end), None) if has_past else []
        rows = future_rows(client, grid, end if has_past else moment(int(times.now())), count)
    tell_of_future(grid, count, connection)
    starts = to_seconds(rows["time"])
    step = int(listed["step"][grid].total_seconds()) if has_past else int(np.gcd.reduce(np.diff(starts))) or HOUR
    values = rows["carbon_intensity"].to_numpy()
    stretches = np.split(np.arange(len(starts)), np.flatnonzero(np.diff(starts) > step) + 1)
    return found, [
        (grid, "future", INTENSITY, starts[own[0]], starts[own[-1]] + step, len(own), values[own[0]])
        for own in stretches
    ]


def _usable(found: Sequence[Series], connection: Connection) -> Iterator[Series]:
    for series in found:
        with concerning(series.grid):
            yield usable(series, connection.settings.factors_of(series.grid))


def _counts(series: Series, screened: Screened) -> dict[str, object]:
    start, end = to_times(np.array([series.start, series.end]))
    counts = {"steps": len(series.values), "gaps": np.isnan(series.values).sum(), "suspect": screened.suspect.sum()}
    return {"grid": series.grid, "start": start, "end": end, **counts}


def _stretch_table(checked: Sequence[tuple[Series, Screened]], future: Sequence[_Stretch]) -> pd.DataFrame:
    """A row for each gap and each finding, by grid and time, and then those in the future."""
    rows = []
    for series, screened in checked:
        gaps = series.start + series.step * np.transpose(runs(np.isnan(series.values)))
        found = [*screened.findings, *screened.surprises]
        own = [("gap", INTENSITY, start, end, np.nan) for start, end in gaps.tolist()]
        own += [(str(one.fault), one.column, one.start, one.end, one.value) for one in found]
        for kind, column, start, end, value in sorted(own, key=lambda stretch: stretch[2]):
            rows.append((series.grid, kind, column, start, end, (end - start) // series.step, value))
    table = pd.DataFrame([*rows, *future], columns=_COLUMNS).astype({"value": "float32"})
    return table.assign(**{name: to_times(table[name].to_numpy(np.int64)) for name in ("start", "end")})


def _most_significant(stretches: pd.DataFrame) -> pd.DataFrame:
    """As many as fit on a screen, in their own order: suspect ones before gaps, and long ones before short ones."""
    ranked = stretches.assign(suspect=stretches["kind"] != "gap").sort_values(["suspect", "steps"], ascending=False)
    return stretches.loc[ranked.index[:_MOST_ROWS_SHOWN].sort_values()]
