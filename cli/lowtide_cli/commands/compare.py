"""`compare`."""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from lowtide.data.mix import usable
from lowtide.data.series import Series
from lowtide.data.times import HOUR, WEEK, format_time
from lowtide.errors import InvalidInputError, LowtideError, concerning, summarised
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.results import BacktestResult
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_series
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import progress_bar, tell
from lowtide_cli import options as opt
from lowtide_cli.comparison import STEPS, Cost, leaderboard, measure, resample
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any, show

_POSITIVE = opt.Between(0, 1e12, min_open=True)
_DEFAULT_FORECASTS = 28


@click.command()
@click.argument("file", type=opt.FILE)
@opt.covariates_option
@opt.grids_option
@click.option("--model", "models", multiple=True, help="Repeat for each. [default: every ready forecaster]")
@click.option("--step", type=click.Choice(list(STEPS)), default="hourly", help="Compare on means over this period.")
@click.option("--horizon", type=click.IntRange(1, 504), help="In steps. [default: 168, 7, 4, 12 or 1, by step]")
@click.option(
    "--start", type=opt.TIME, help="The first issue time. [default: 28 forecasts, in the last 30% of the data]"
)
@click.option("--end", type=opt.TIME, help="The last issue time.")
@click.option("--lambda", "weight", type=opt.Between(0, 10), default=0.1, help="How much emissions count in EAAS.")
@click.option("--e0", "reference", type=_POSITIVE, help="EAAS's reference emissions in g. [default: the median]")
@click.option("--watts", type=_POSITIVE, help="Per busy core, where energy cannot be read. [default: 10]")
@click.option("--intensity", type=_POSITIVE, help="Of this computer's power, in g/kWh. [default: the file's mean]")
@opt.json_option
@click.option("--output", type=opt.TABLE, help="Write the leaderboard, as CSV or Parquet.")
@opt.plot_option
@opt.with_hints
@opt.with_connection
def compare(
    file: Path,
    covariates: tuple[Path, ...],
    grids: tuple[str, ...],
    models: tuple[str, ...],
    step: str,
    horizon: int | None,
    start: datetime | None,
    end: datetime | None,
    weight: float,
    reference: float | None,
    watts: float | None,
    intensity: float | None,
    as_json: bool,
    output: Path | None,
    plot: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Rank models by error, run time, energy and eco-adjusted accuracy (EAAS)."""
    series = [resample(_checked(one, connection), step) for one in read_series(file, hints, grids)]
    tables = [read_covariates(path, hints) for path in covariates]
    period = _period(series, step, horizon, start, end)
    watts = watts or connection.settings.compute.watts_per_core
    intensity = intensity or max(1.0, float(np.nanmean(np.concatenate([one.values for one in series]))))
    rows = []
    skipped = dict[str, LowtideError]()
    with connection.open() as client, progress_bar("comparing") as progress:
        names = list(dict.fromkeys(models)) or _ready(client)
        for number, model in enumerate(names):
            try:
                # A first forecast pays for loading libraries, which is no cost of the model.
                client.backtest(series[:1], model=model, intervals="none", **period | {"end": period["start"]})
                backtest = partial(client.backtest, series, tables, model=model, intervals="none", **period)
                result, cost = measure(backtest, hosted_here=not connection.gateway)
                fail_if_any(result.errors)  # It would be scored on other forecasts than the rest.
                rows.append(_row(model, result, cost, watts, intensity))
            except LowtideError as error:
                skipped[model] = error
            progress((number + 1) / len(names))
    if not rows:
        raise summarised(list(skipped.values()))
    board, sweep, reference = leaderboard(rows, weight, reference)
    if output:
        write_table(board, output)
    if plot:
        from lowtide_cli.plots import plot_comparison

        plot_comparison(board, sweep, plot)
    settings = {"step": step, "lambda": weight, "e0_g": reference, "watts_per_core": watts, "intensity": intensity}
    if as_json:
        scores = {
            "models": json.loads(board.to_json(orient="records")),
            "sweep": json.loads(sweep.to_json(orient="index")),
        }
        click.echo(json.dumps(settings | scores | {"skipped": {m: str(e) for m, e in skipped.items()}}, indent=2))
        return
    show(board.assign(**{name: board[name].map("{:.2g}".format) for name in ("energy_wh", "emissions_g")}), decimals=3)
    click.echo(f"\nEAAS by lambda, with E0 = {reference:.2g} g at {intensity:.0f} g/kWh:")
    show(sweep.reset_index(), decimals=3)
    if (board["energy"] == "estimate").any():
        click.echo(f"\nEnergy marked as an estimate is the CPU time at {watts:g} W per core.")
    for model, failure in skipped.items():
        tell(f"note: {model} left out: {failure}")


def _checked(series: Series, connection: Connection) -> Series:
    with concerning(series.grid):
        return usable(series, connection.settings.factors_of(series.grid))


def _ready(client: Client) -> list[str]:
    models = client.models()
    return list(models.loc[models["ready"] & (models["service"] != "imputation"), "id"])


def _period(
    series: Sequence[Series], name: str, horizon: int | None, start: datetime | None, end: datetime | None
) -> dict[str, Any]:
    step, _, usual_horizon, stride = STEPS[name]
    first = max(one.start for one in series)
    last = min(one.end for one in series)
    ahead = (horizon or usual_horizon) * step

    def on_axis(moment: datetime) -> int:
        """Months and years have their mean length there, and so begin some hours off the calendar's."""
        instant = int(moment.timestamp())
        return first + round((instant - first) / step) * step if step > WEEK else instant

    latest = on_axis(end) if end else last - ahead
    if start:
        earliest = on_axis(start)
    else:
        room = max(0, int(latest - (last - 0.3 * (last - first))))
        earliest = latest - min(_DEFAULT_FORECASTS - 1, room // (stride * step)) * stride * step
    if earliest <= first or latest < earliest:
        raise InvalidInputError(f"too short to compare on: no forecast of {ahead // step} steps fits; see --horizon")
    spans = {"horizon": timedelta(seconds=ahead), "stride": timedelta(seconds=stride * step)}
    return {"start": format_time(earliest), "end": format_time(latest), **spans}


def _row(model: str, result: BacktestResult, cost: Cost, watts: float, intensity: float) -> dict[str, object]:
    joules = cost.joules or cost.cpu_seconds * watts
    return {
        "model": model,
        **{name: result.scores[name].mean() for name in ("mape", "mae", "concordance")},
        "run_seconds": cost.run_seconds,
        "cpu_seconds": cost.cpu_seconds,
        "energy_wh": joules / HOUR,
        "energy": "measured" if cost.joules else "estimate",
        "emissions_g": joules / HOUR / 1000 * intensity,
    }
