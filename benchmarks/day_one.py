"""The day-one protocol: each forecast is sent only the last weeks of intensity and weather, and no mix."""

import time
from dataclasses import replace
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report, score_table, series_in
from lowtide.data.times import DAY, format_time, parse_time
from lowtide.modelling.checkpoints import BASE
from lowtide_cli.report import fail_if_any
from tests.support.hosting import hosted

_STRIDE = 3 * DAY


@click.command()
@data_argument
@click.option("--days", "lengths", multiple=True, default=[28, 7], help="Of history. Repeat for each.")
@click.option("--model", default="auto")
@click.option("--delay", default=0, help="Hours after its start at which a weather run becomes known.")
@click.option("--grid", "grids", multiple=True, help="[default: all 13]")
@click.option("--checkpoint", type=click.Path(exists=True), help=f"Other weights for {BASE}.")
@click.option("--start", default="2021-07-01")
@click.option("--end", default="2021-12-28")
def main(
    data: Path,
    lengths: tuple[int, ...],
    model: str,
    delay: int,
    grids: tuple[str, ...],
    checkpoint: str | None,
    start: str,
    end: str,
) -> None:
    truth = [replace(one, mix={}) for one in series_in(data / "benchmark/lifecycle.parquet")]
    truth = [one for one in truth if one.grid in grids or not grids]
    weather = pd.read_parquet(data / "benchmark/weather.parquet")
    weather = weather[weather["grid"].isin([one.grid for one in truth])]
    weather = weather.assign(issue_time=weather["issue_time"] + pd.Timedelta(hours=delay))
    issue_times = range(parse_time(start), parse_time(end) + 1, _STRIDE)
    with hosted(checkpoints={BASE: checkpoint} if checkpoint else {}) as cluster:
        for days in lengths:
            began = time.perf_counter()
            tables = []
            for issued in issue_times:
                since = issued - days * DAY
                runs = weather[weather["issue_time"].between(format_time(since), format_time(issued))]
                histories = [one.between(since, issued) for one in truth]
                result = cluster.client.forecast(histories, runs, model=model, stateless=True, quantiles=True)
                fail_if_any(result.errors)
                tables.append(result.table)
            table = pd.concat(tables)
            scores = pd.DataFrame({one.grid: score_table(table[table["grid"] == one.grid], one) for one in truth}).T
            title = f"{model} from {days} days, runs {delay} h late: {time.perf_counter() - began:.0f} s"
            report(title, pd.concat([scores, scores.mean().to_frame("mean").T]), 3)


if __name__ == "__main__":
    main()
