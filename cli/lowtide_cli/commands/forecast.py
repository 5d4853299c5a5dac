"""`forecast`, `impute` and `backtest`."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click
import pandas as pd

from lowtide.data.frames import series_from_table
from lowtide.sdk.client.fetching import fetching_due
from lowtide.sdk.client.periods import backtest_period
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import is_file, read_covariates, read_series
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import progress_bar, tell
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.report import deliver, describe, fail_if_any, show
from lowtide_cli.zone_weather import weather_for_file

_FORECAST_COLUMNS = ["grid", "time", "forecast", "lower", "upper"]


@click.command()
@click.argument("source", metavar="FILE|GRID")
@opt.covariates_option
@opt.zone_option
@opt.grids_option
@opt.with_forecast_options
@click.option("--issue-time", type=opt.TIME, help="Forecast from here, seeing nothing later.")
@click.option("--all-columns", is_flag=True, help="Add the mean, the quantiles and any forecast mix.")
@opt.output_option
@opt.plot_option
@opt.with_hints
@opt.with_connection
def forecast(
    source: str,
    covariates: tuple[Path, ...],
    zone: str | None,
    grids: tuple[str, ...],
    options: dict[str, Any],
    issue_time: datetime | None,
    all_columns: bool,
    output: Path | None,
    plot: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Forecast a file from the step after its last value, or a grid from now.

    A GRID is a stored grid, or a zone or cloud region such as DE, Germany or eu-west-1, whose history and weather are
    then fetched and kept. See `lowtide zones`.
    """
    series = read_series(Path(source), hints, grids) if is_file(source) else []
    tables = [read_covariates(path, hints) for path in covariates]
    if zone:
        tables += weather_for_file(connection.settings, zone, series, issue_time, issue_time)
    with connection.open() as client, fetching_due(client, connection.settings, [] if series else [source]):
        result = client.forecast(
            series or source, tables, issue_time=issue_time, stateless=bool(series), quantiles=all_columns, **options
        )
        if plot:
            from lowtide.sdk.client.plots import plot_result

            issued = result.details["data_end_time"].iloc[0]
            histories = series or series_from_table(client.history(source, start=issued - timedelta(days=7)), None)
            observed = {one.grid: one for one in histories}
            plot_result(result.table, result.details, observed, plot, advice="choose others with --grid")
    describe(result)
    deliver(result.table if all_columns else result.table[_FORECAST_COLUMNS], output)
    fail_if_any(result.errors)


@click.command()
@click.argument("source", metavar="FILE|GRID")
@opt.grids_option
@click.option("--model", help="See `lowtide models`. [default: lowtide-mini]")
@click.option("--step", type=opt.SPAN, help="A finer step, such as 5min. Each original step keeps its mean.")
@click.option("--coverage", type=float, default=0.95, help="The share of true values inside the interval.")
@click.option("--replace-suspect", is_flag=True, help="Impute values that cannot be true too. See `lowtide check`.")
@click.option("--screening/--no-screening", default=True, help="Keep such values out of the fills, and name them.")
@opt.output_option
@opt.with_hints
@opt.with_connection
def impute(
    source: str,
    grids: tuple[str, ...],
    model: str | None,
    step: timedelta | None,
    coverage: float,
    replace_suspect: bool,
    screening: bool,
    output: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Fill the gaps of a file or a stored grid. Observed values stay as they are."""
    data = read_series(Path(source), hints, grids) if is_file(source) else source
    with connection.open(["imputation", "conformal"]) as client:
        result = client.impute(
            data, model=model, step=step, coverage=coverage, replace_suspect=replace_suspect, screening=screening
        )
    describe(result)
    deliver(result.table, output)
    fail_if_any(result.errors)


@click.command()
@click.argument("source", metavar="FILE|GRID")
@opt.covariates_option
@opt.zone_option
@opt.grids_option
@click.option("--start", type=opt.TIME, help="The first issue time. [default: up to four weeks before --end]")
@click.option("--end", type=opt.TIME, help="The last issue time, inclusive. [default: the last that can be scored]")
@click.option("--stride", type=opt.SPAN, default="24", help="Hours between forecasts.")
@opt.with_forecast_options
@click.option("--output", type=opt.TABLE, help="Write every forecast, as CSV or Parquet.")
@opt.with_hints
@opt.with_connection
def backtest(
    source: str,
    covariates: tuple[Path, ...],
    zone: str | None,
    grids: tuple[str, ...],
    start: datetime | None,
    end: datetime | None,
    stride: timedelta,
    options: dict[str, Any],
    output: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Score forecasts from past days, each seeing only what was known then.

    MAPE, its 90th percentile over forecasts, concordance, coverage and width are percentages. So are the bias of the
    forecast and of the mean, and the quantiles' pinball loss.
    """
    series = read_series(Path(source), hints, grids) if is_file(source) else []
    tables = [read_covariates(path, hints) for path in covariates]
    dates_are_chosen = not (start and end)
    if zone:
        if series and dates_are_chosen:  # The weather is fetched for them.
            first, last = (int(time.timestamp()) if time else None for time in (start, end))
            horizon = int(options["horizon"].total_seconds())
            period = backtest_period(series, first, last, horizon, int(stride.total_seconds()))
            start, end = (datetime.fromtimestamp(time, UTC) for time in period)
        tables += weather_for_file(connection.settings, zone, series, start, end)
    with (
        connection.open() as client,
        fetching_due(client, connection.settings, [] if series else [source]),
        progress_bar("backtest") as progress,
    ):
        result = client.backtest(
            series or source, tables, start=start, end=end, stride=stride, progress=progress, **options
        )
    describe(result)
    if dates_are_chosen:
        issued = result.details["issue_time"]
        tell(f"note: the forecasts are issued from {issued.min():%Y-%m-%dT%H:%MZ} to {issued.max():%Y-%m-%dT%H:%MZ}")
    if output:
        write_table(result.table[["grid", "issue_time", *_FORECAST_COLUMNS[1:]]], output)
    mean = result.scores.mean().to_frame("mean").T
    show(pd.concat([result.scores, mean]).astype({"forecasts": int}).rename_axis("grid").reset_index())
    fail_if_any(result.errors)
