"""Many grids in one call for `lowtide-mini`, and reads of the store, beside the release and statsforecast."""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, environments_argument, in_turn, report, seconds, series_in
from benchmarks.peers import PEERS, python_for
from benchmarks.versions import CURRENT, Running, release
from lowtide import wire
from lowtide.data import times
from lowtide.data.scores import score
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR, WEEK
from lowtide.sdk.client.blocking import Client
from lowtide.v1 import grids_pb2, pipeline_pb2, scheduling_pb2
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub
from tests.support.hosting import channel

SCALE = 10
HISTORY = 720
HORIZON = 96
GAP_HOURS = 6
WARM_DAYS = 3
FIRST_CALL, NEW_DAY, NEW_HOUR = "first call", "a new day", "a new hour"
# Each kind of call, with the hours that its data has moved on. None can be answered from an earlier one.
CALLS = [(FIRST_CALL, 0), *((NEW_DAY, 24 * day) for day in range(1, WARM_DAYS + 1)), (NEW_HOUR, 24 * WARM_DAYS + 1)]
# The last Thursday, 20:00 UTC. The scores depend on the weekday, and the work on the hour: it is least at midnight.
_END = (int(times.now()) - 20 * HOUR) // WEEK * WEEK + 20 * HOUR


@dataclass(frozen=True)
class Answer:
    seconds: float
    cpu_seconds: float
    forecasts: Floats  # [grid, (value, lower, upper), lead]


def _stretch(zones: list[Series], number: int, hours_on: int) -> Floats:
    """A real zone's values, from where a grid's history begins."""
    return zones[number % len(zones)].values[24 * 12 * (number // len(zones)) + hours_on :]


def _grids(zones: list[Series], count: int, hours_on: int, label: str = "") -> list[Series]:
    """Stretches of real zones, relabelled to end `hours_on` hours after a common moment. Each has a gap."""
    grids = []
    for number in range(count):
        values = _stretch(zones, number, hours_on)[:HISTORY].copy()
        values[500 + number % 150 - hours_on :][:GAP_HOURS] = np.nan  # At the same time in every call.
        grids.append(Series(f"{label}{number} of {count}", _END + (hours_on - HISTORY) * HOUR, HOUR, values))
    return grids


def _scores(forecasts: Floats, zones: list[Series], hours_on: int) -> dict[str, float]:
    actual = np.array([_stretch(zones, number, hours_on)[HISTORY:][:HORIZON] for number in range(len(forecasts))])
    values, lower, upper = forecasts.swapaxes(0, 1)
    scores = score(values, actual, lower, upper)
    return {name: scores[name] for name in ("mape", "coverage", "width")}


def _ask(services: Running, grids: Sequence[Series]) -> Answer:
    inputs = [{"series": wire.encode_series(one)} for one in grids]
    request = pipeline_pb2.ForecastRequest(inputs=inputs, options={"model": "lowtide-mini"})
    replies: list[pipeline_pb2.ForecastResult] = []
    with channel(services.address) as line:
        stub = GatewayServiceStub(line)
        stub.ListModels(pipeline_pb2.ListModelsRequest())  # Connecting is not timed.
        before = services.cpu_seconds()
        [spent] = seconds(lambda: replies.extend(stub.Forecast(request).results), 1)
        cpu_seconds = services.cpu_seconds() - before
    made = [reply.forecast for reply in replies]
    assert all(one.interval.calibrated and one.imputed_count for one in made)
    return Answer(spent, cpu_seconds, np.array([(one.values, one.interval.lower, one.interval.upper) for one in made]))


def _in_turns(versions: Mapping[str, Running], zones: list[Series], count: int, rounds: int) -> pd.DataFrame:
    """A row for each call. Every round has ids of its own, and the versions take turns to go first."""
    for services in versions.values():
        _ask(services, _grids(zones, 2, 0, "warm-up "))  # Opens the store and loads the models.
    rows = []
    for number in range(rounds):
        for turn, (call, hours_on) in enumerate(CALLS):
            grids = _grids(zones, count, hours_on, f"round {number}, ")
            for name in in_turn(versions, number + turn):
                answer = _ask(versions[name], grids)
                row = {"call": call, "hours_on": hours_on, "by": name, "s": answer.seconds, "cpu_s": answer.cpu_seconds}
                rows.append(row | _scores(answer.forecasts, zones, hours_on))
    return pd.DataFrame(rows)


def _summary(calls: pd.DataFrame) -> pd.DataFrame:
    """The median times and mean scores of each kind of call, and this checkout's time as a share of each other's."""
    kinds = {"s": "median", "cpu_s": "median", "mape": "mean", "coverage": "mean", "width": "mean"}
    table = calls.groupby(["call", "by"], sort=False).agg(kinds)
    own = table.xs(CURRENT.name, level="by")
    for column in ("s", "cpu_s"):
        table[f"now_over_its_{column}"] = table[column].rdiv(own[column], level="call")
    return table.dropna(axis=1, how="all")


def _beside_statsforecast(
    calls: pd.DataFrame, zones: list[Series], count: int, environments: Path, scratch: Path
) -> pd.DataFrame:
    """Cold against cold and warm against warm, on the data of our first two calls."""
    compared = CALLS[:2]
    source, results = scratch / "values.npy", scratch / "results.npz"
    np.save(source, [[one.values for one in _grids(zones, count, hours_on)] for _, hours_on in compared])
    subprocess.run([python_for("statsforecast", environments), PEERS / "mstl.py", source, results], check=True)
    with np.load(results) as peer:
        theirs = [
            {"call": call, "by": f"MSTL, {setting}", "s": spent} | _scores(forecasts, zones, hours_on)
            for setting, *of_calls in zip(peer["settings"], peer["seconds"], peer["forecasts"], strict=True)
            for (call, hours_on), spent, forecasts in zip(compared, *of_calls, strict=True)
        ]
    ours = calls[(calls["by"] == CURRENT.name) & calls["hours_on"].isin([hours_on for _, hours_on in compared])]
    table = _summary(pd.concat([ours, pd.DataFrame(theirs)])).sort_index(ascending=[False, True])
    return table[["s", "mape", "coverage", "width"]].assign(times_as_long_as_now=1 / table["now_over_its_s"])


def _reads(services: Running, grids: list[Series]) -> dict[str, float]:
    days_old = (int(times.now()) - _END) // DAY
    with Client(services.address) as client:
        client.push([replace(one, start=one.start + days_old * DAY) for one in grids])  # Stale grids are not ranked.
        watching = client.watch_forecasts()
        for _ in grids:
            next(watching)
        watching.close()
    reads = iter([grids_pb2.GetForecastRequest(grid=one.grid) for one in grids] * 10)
    job = scheduling_pb2.ScheduleRequest(job={"duration": wire.duration(3 * HOUR), "within": wire.duration(72 * HOUR)})
    with channel(services.address) as line:
        stub = GatewayServiceStub(line)
        assert len(stub.Schedule(job).schedule.runners_up) == len(grids) - 1
        timings = {
            "read a stored forecast": seconds(lambda: stub.GetForecast(next(reads)), 10 * len(grids)),
            f"plan a job across {len(grids)} grids": seconds(lambda: stub.Schedule(job), 50),
        }
    return {name: 1000 * float(np.median(spent)) for name, spent in timings.items()}


@click.command()
@data_argument
@environments_argument
@click.option("--grids", "count", type=click.IntRange(2), default=214, help="In each call.")
@click.option("--rounds", default=5, help="Of all the calls.")
@click.option("--quick", is_flag=True, help=f"Leave out statsforecast, and the round with {SCALE} times the grids.")
def main(data: Path, environments: Path, count: int, rounds: int, quick: bool) -> None:
    """ENVIRONMENTS is a scratch folder, where the release and statsforecast are installed."""
    zones = series_in(data / "world/test.parquet")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        scratch = Path(folder)
        versions = {
            version.name: stack.enter_context(version.serving(scratch / version.name, MODEL="lowtide-mini"))
            for version in (release(environments), CURRENT)
        }
        calls = _in_turns(versions, zones, count, rounds)
        report(f"{count} grids beside the release", _summary(calls), 3)
        reads = pd.DataFrame({name: _reads(services, _grids(zones, count, 0)) for name, services in versions.items()})
        report("The store: median ms", reads.assign(ratio=reads.iloc[:, 1] / reads.iloc[:, 0]), 3)
        if not quick:
            report(f"{SCALE * count} grids", _summary(_in_turns(versions, zones, SCALE * count, rounds=1)), 3)
            report("Beside statsforecast", _beside_statsforecast(calls, zones, count, environments, scratch), 3)


if __name__ == "__main__":
    main()
