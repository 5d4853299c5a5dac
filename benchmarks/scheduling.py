"""Scheduling on the 13 grids, and accuracy by the hour of issue, from one backtest of `auto` with weather."""

from functools import partial
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from lowtide.data.scores import score
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any
from lowtide_cli.workloads import curves_of, daily_workloads, simulate_workloads, traced_workloads
from lowtide_gateway.scheduling.simulation import ForecastPolicy

FIRST = parse_time("2021-07-01")
LAST = parse_time("2021-12-28")
STRIDE = 6 * HOUR


@click.command()
@data_argument
@click.argument("trace", type=click.Path(exists=True, path_type=Path))
def main(data: Path, trace: Path) -> None:
    truth = {series.grid: series for series in series_in(data / "benchmark/lifecycle.parquet")}
    weather = pd.read_parquet(data / "benchmark/weather.parquet")
    issue_times = range(FIRST, LAST + 1, STRIDE)
    period = {"start": format_time(FIRST), "end": format_time(LAST), "stride": STRIDE / HOUR, "horizon": 192}
    policies = {}
    with Connection().open() as client:
        for model, intervals in (("persistence", "none"), ("auto", "adaptive")):
            result = client.backtest(list(truth.values()), weather, model=model, intervals=intervals, **period)
            fail_if_any(result.errors)
            table = result.table
            forecaster = ForecastPolicy(issue_times, curves_of(table, issue_times, truth), truth)
            policies[model] = forecaster.realised
    policies["auto, re-planned"] = partial(forecaster.realised, replan=True)
    report("auto by hour of issue", _by_hour(table, truth))

    lengths = [hours * HOUR for hours in (1, 6, 12, 24)]
    slacks = [hours * HOUR for hours in (12, 24, 72, 168)]
    for title, workloads in (
        ("jobs of 1, 6, 12 and 24 h", daily_workloads(FIRST, LAST, lengths, slacks)),
        (trace.name, traced_workloads(trace, FIRST, LAST, [DAY])),
    ):
        results = simulate_workloads(list(workloads), truth, policies, lambda _: None)
        report(title, results.set_index(["shift", "slack", "policy"]))


def _by_hour(table: pd.DataFrame, truth: dict) -> pd.DataFrame:
    rows = []
    for (grid, hour), own in table.groupby(["grid", table["issue_time"].dt.hour]):
        own = own.assign(actual=truth[grid].at(own["time"].astype("int64").to_numpy()))
        matrices = [own[name].to_numpy().reshape(-1, 192) for name in ("forecast", "actual", "lower", "upper")]
        first_days = score(*(matrix[:, :72] for matrix in matrices))["mape"]
        rows.append({"hour": hour, "mape_72h": first_days, **score(*(matrix[:, :96] for matrix in matrices))})
    return pd.DataFrame(rows).groupby("hour").mean()


if __name__ == "__main__":
    main()
