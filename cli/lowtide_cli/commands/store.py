"""The commands on stored grids."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import click

from lowtide.data import times
from lowtide.data.frames import check_finer_step
from lowtide.data.times import format_age, format_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_prices, read_series
from lowtide.sdk.files.writing import as_text
from lowtide.sdk.notices import progress_bar, tell, tell_notes
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.future_values import tell_of_future
from lowtide_cli.report import deliver, describe, show


def _choosing_a_forecast(command: Callable[..., Any]) -> Callable[..., Any]:
    command = click.option("--model", help="Only among this model's forecasts.")(command)
    command = click.option("--issue-time", type=opt.TIME, help="The last one issued by this time.")(command)
    return click.option("--date", type=opt.TIME, help="The last one issued on this UTC date.")(command)


@click.command("import")
@click.argument("file", type=opt.FILE)
@click.option("--grid", metavar="ID", help="The id for a one-grid file, or the grid to take from a larger one.")
@click.option("--covariates", is_flag=True, help="The file holds covariates, not observations.")
@click.option("--prices", is_flag=True, help="The file holds a stored grid's prices per MWh, not observations.")
@click.option("--step", type=opt.SPAN, help="How long each value lasts, if the file has only scattered rows.")
@opt.with_hints
@opt.with_connection
def import_file(
    file: Path,
    grid: str | None,
    covariates: bool,
    prices: bool,
    step: timedelta | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Store a file's observations: all of them, or on any error none."""
    if covariates and prices:
        raise click.UsageError("give one of --covariates and --prices")
    if covariates or prices:
        table = read_prices(file, hints) if prices else read_covariates(file, hints)
        if grid is not None and "grid" in table:
            table = table[table["grid"] == grid] if table["grid"].nunique() > 1 else table.drop(columns="grid")
        if table.empty:
            raise InvalidInputError(f"{file}: it has no grid {grid!r}")
        with connection.open(backends=()) as client:
            (client.push_prices if prices else client.push_covariates)(table, grid=grid)
        click.echo(f"stored {len(table):,} rows of {'prices' if prices else 'covariates'}")
        return
    series = read_series(file, replace(hints, present=times.now()), [] if grid is None else [grid], rename=True)
    if step is not None:
        check_finer_step(series, round(step.total_seconds()))
    with connection.open(backends=()) as client, progress_bar("storing") as progress:
        stored = client.push(series, step=step)
        progress(1.0)
    subject = f"{series[0].grid} ({series[0].basis})" if len(series) == 1 else f"{len(series)} grids"
    click.echo(f"{subject}: {stored.added:,} values added, {stored.revised:,} revised")
    tell_notes(stored.notes)


@click.command()
@click.argument("grid")
@click.option("--covariates", is_flag=True, help="Its covariates, not its observations.")
@opt.output_option
@opt.with_connection
def export(grid: str, covariates: bool, output: Path | None, connection: Connection) -> None:
    """Write a stored grid as the plain table."""
    with connection.open(backends=()) as client:
        deliver(client.covariates(grid) if covariates else client.history(grid), output)


@click.command()
@click.argument("grid")
@click.option("--date", type=opt.TIME, help="One UTC date.")
@click.option("--start", type=opt.TIME)
@click.option("--end", type=opt.TIME, help="Exclusive.")
@opt.output_option
@opt.with_connection
def history(grid: str, output: Path | None, connection: Connection, **when: datetime | None) -> None:
    """Write a stored grid's observations for a date or a range."""
    with connection.open(backends=()) as client:
        deliver(client.history(grid, **when), output)


@click.command()
@opt.with_connection
def grids(connection: Connection) -> None:
    """List the stored grids with their coverage, freshness and recent accuracy."""
    with connection.open(backends=()) as client:
        table = client.grids()
    shown = table.drop(columns=["refresh_error", "future_count", "notes"])
    shown = shown.rename(columns={"gap_count": "gaps", "suspect_count": "suspect"})
    for name in ("gaps", "suspect"):  # A grid without data has made floats of them.
        shown[name] = shown[name].map("{:.0f}".format, na_action="ignore")
    show(shown.rename(columns=lambda name: name.removesuffix("_time")), decimals=1)
    for grid, error, notes in zip(table["grid"], table["refresh_error"], table["notes"], strict=True):
        tell_notes(filter(None, (error, *notes)), grid)
    for grid, count in zip(table["grid"], table["future_count"], strict=True):
        if count:
            tell_of_future(grid, count, connection)


@click.command()
@click.argument("grid")
@_choosing_a_forecast
@click.option("--intervals/--no-intervals", default=True)
@opt.output_option
@opt.with_connection
def issued(grid: str, output: Path | None, connection: Connection, **choice: Any) -> None:
    """Write a grid's current forecast, or a past one, as it was stored. Computes nothing."""
    with connection.open(backends=()) as client:
        result = client.stored_forecast(grid, **choice)
    describe(result)
    about = result.details.iloc[0]
    age = format_age(about["data_age"].total_seconds())
    tell(f"issued at {format_time(about['issue_time'].timestamp())}, on data that is now {age} old")
    columns = ["grid", "time", "forecast"]
    if choice["intervals"]:
        columns += ["lower", "upper"]
    deliver(result.table[columns], output)


@click.command()
@click.argument("grid")
@_choosing_a_forecast
@click.option("--partial", "allow_partial", is_flag=True, help="Score the steps that have been observed so far.")
@opt.with_connection
def accuracy(grid: str, connection: Connection, **choice: Any) -> None:
    """Score a stored forecast against what was then observed."""
    with connection.open(backends=()) as client:
        show(client.accuracy(grid, **choice))


@click.command()
@click.argument("grid_ids", nargs=-1, metavar="[GRID]...")
@opt.with_connection
def watch(grid_ids: tuple[str, ...], connection: Connection) -> None:
    """Print each new forecast as CSV, until interrupted."""
    click.echo("grid,issue_time,time,forecast,lower,upper")
    with connection.open(backends=()) as client:
        for result in client.watch_forecasts(grid_ids):
            table = result.table[["grid", "time", "forecast", "lower", "upper"]]
            table.insert(1, "issue_time", result.details["issue_time"].iloc[0])
            click.echo(as_text(table).to_csv(index=False, header=False), nl=False)
