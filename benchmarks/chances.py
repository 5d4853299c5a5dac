"""Whether plans' stated chances and intervals hold, and what stating them costs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, in_turn, report, seconds, series_in
from lowtide import wire
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.sdk.client.requests import forecast_inputs
from lowtide.v1 import pipeline_pb2, scheduling_pb2
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.scheduling import Demand, true_curve
from lowtide_gateway.scheduling.ranking import Candidate, rank, slots_of
from tests.support.hosting import Cluster, hosted

_STRIDE = 53 * HOUR  # So that jobs arrive at every hour of the day.
_HOURS = (1, 3, 6, 12)
_SLACKS = (3, 6, 12, 24, 48)
_OPTIONS = pipeline_pb2.ForecastOptions(horizon=wire.duration(96 * HOUR))


def with_long_history(
    cluster: Cluster, truth: Sequence[Series], weather: pd.DataFrame, issues: range
) -> Iterator[Forecast]:
    request = pipeline_pb2.BacktestRequest(
        inputs=forecast_inputs(truth, [weather]),
        options=_OPTIONS,
        start_time=wire.timestamp(issues[0]),
        end_time=wire.timestamp(issues[-1]),
        stride=wire.duration(issues.step),
    )
    for part in cluster.stub().Backtest(request):
        yield from (result.forecast for result in part.results)


def with_28_days(cluster: Cluster, truth: Sequence[Series], weather: pd.DataFrame, issues: range) -> Iterator[Forecast]:
    for issued in issues:
        since = issued - 28 * DAY
        runs = weather[weather["issue_time"].between(format_time(since), format_time(issued))]
        histories = [replace(one, mix={}).between(since, issued) for one in truth]
        request = pipeline_pb2.ForecastRequest(
            inputs=forecast_inputs(histories, [runs]), options=_OPTIONS, stateless=True
        )
        yield from (result.forecast for result in cluster.stub().Forecast(request).results)


def jobs_on(forecast: Forecast) -> Iterator[tuple[scheduling_pb2.JobSpec, Demand]]:
    start = forecast.start_time.seconds
    for hours, slack, may_pause in product(_HOURS, _SLACKS, (False, True)):
        if hours > 1 or not may_pause:
            spec = scheduling_pb2.JobSpec(duration=wire.duration(hours * HOUR), interruptible=may_pause)
            yield spec, Demand(hours * HOUR, start, start + (hours + slack) * HOUR, may_pause)


def moves(forecasts: Sequence[Forecast], truth: Sequence[Series]) -> pd.DataFrame:
    """A row for each plan that does not start at once, with what it stated and what came true."""
    curves = {one.grid: true_curve(one) for one in truth}
    rows = []
    for forecast in forecasts:
        for spec, demand in jobs_on(forecast):
            plan = rank([Candidate(forecast.grid, forecast)], spec, demand).plan
            moved, stayed = (curves[forecast.grid].mean(slots) for slots in (slots_of(plan), demand.at_once))
            if plan.HasField("chance_percent") and not np.isnan(moved + stayed):
                is_covered = plan.saving_lower_percent <= 100 * (1 - moved / stayed) <= plan.saving_upper_percent
                rows.append((forecast.grid, plan.chance_percent, 100.0 * (moved < stayed), 100.0 * is_covered))
    return pd.DataFrame(rows, columns=["grid", "stated", "true", "covered"])


def by_tenth(plans: pd.DataFrame) -> pd.DataFrame:
    tenths = plans.groupby((plans["stated"] // 10 * 10).clip(upper=90).rename("from"))
    table = tenths[["stated", "true", "covered"]].mean().assign(plans=tenths.size())
    table.loc["all"] = [*plans[["stated", "true", "covered"]].mean(), len(plans)]
    return table


def _time_ratios(cluster: Cluster, forecasts: Sequence[Forecast]) -> pd.Series:
    """A Schedule call on a forecast that is given, so that no forecasting hides the cost. Only moves count."""
    requests: dict[bool, list[scheduling_pb2.ScheduleRequest]] = {True: [], False: []}
    for forecast in forecasts:
        for spec, demand in jobs_on(forecast):
            if rank([Candidate(forecast.grid, forecast)], spec, demand).plan.HasField("chance_percent"):
                spec.earliest_start_time.seconds, spec.deadline_time.seconds = demand.earliest, demand.deadline
                for own in requests.values():
                    own.append(scheduling_pb2.ScheduleRequest(job=spec, forecasts=[forecast]))
                requests[False][-1].forecasts[0].interval.ClearField("coverage")
    stub = cluster.stub()
    spent = dict.fromkeys(requests, 0.0)
    for number in range(len(requests[True])):
        for has_chance in in_turn(requests, number):
            spent[has_chance] += np.median(seconds(partial(stub.Schedule, requests[has_chance][number]), 5))
    with_it, without = (1000 * spent[has_chance] / len(requests[True]) for has_chance in (True, False))
    return pd.Series({"with": with_it, "without": without, "ratio": with_it / without})


@click.command()
@data_argument
@click.option("--start", default="2021-07-01", help="The sampler was tuned on the half year before this.")
@click.option("--end", default="2021-12-28")
def main(data: Path, start: str, end: str) -> None:
    truth = series_in(data / "benchmark/lifecycle.parquet")
    weather = pd.read_parquet(data / "benchmark/weather.parquet")
    issues = range(parse_time(start), parse_time(end), _STRIDE)
    with hosted() as cluster:
        for forecaster in (with_long_history, with_28_days):
            forecasts = list(forecaster(cluster, truth, weather, issues))
            plans = moves(forecasts, truth)
            report(f"{forecaster.__name__}: by tenth of stated chance", by_tenth(plans), 1)
            report("by grid", plans.groupby("grid").mean(), 1)
        report("a call, in ms", _time_ratios(cluster, forecasts[:13]).to_frame().T)


if __name__ == "__main__":
    main()
