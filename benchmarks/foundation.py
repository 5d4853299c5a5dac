"""Chronos-2 through Lowtide, beside its own library. Both use the GPU if there is one."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import torch
from chronos import BaseChronosPipeline

from benchmarks.accuracy import PROTOCOLS
from benchmarks.common import data_argument, in_turn, report, seconds, series_in
from lowtide import wire
from lowtide.data.covariates import Covariates, Run
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import Placement
from lowtide.sdk.client.covariates import runs_by_grid
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates
from lowtide.settings import Compute
from lowtide.v1 import forecasting_pb2 as pb
from lowtide.v1.forecasting_pb2_grpc import ForecastingServiceStub
from lowtide_cli.report import fail_if_any
from tests.support.checkpoints import write_checkpoint
from tests.support.hosting import Served, channel, hosted

_PROTOCOL = PROTOCOLS["weather"]
_PARTS = ("tiny", "speed", "accuracy", "auto")
_HORIZON = 96
_SPEED_CONTEXT = 720
_BEST_CONTEXT = 2048
_SERIES_PER_CALL = 32
_CALLS_IN_FLIGHT = 8
_LIBRARY_BATCH_ROWS = (32, 256, 1024)

Case = tuple[Series, Covariates]  # The history up to an origin, and the runs that were known then.


@click.command()
@data_argument
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--checkpoint", default="amazon/chronos-2", show_default=True)
@click.option("--series", "count", type=int, help="In each round of `speed`. [default: 8 on a CPU, 2,048 on a GPU]")
@click.option("--stride", type=int, help="Days between forecasts. [default: 6 on a CPU, 1 on a GPU]")
@click.option("--rounds", default=3, show_default=True)
def main(
    data: Path, parts: tuple[str, ...], checkpoint: str, count: int | None, stride: int | None, rounds: int
) -> None:
    """`tiny` is `speed` on a tiny random checkpoint, which shows the service's own cost. The default is all parts."""
    on_cpu = Placement.of(Compute()).device.type == "cpu"
    weather = runs_by_grid([read_covariates(data / "benchmark/weather.parquet", Hints())])
    grids = [(one, Covariates(weather[one.grid])) for one in series_in(data / _PROTOCOL.file)]
    days = stride or (6 if on_cpu else 1)
    for part in parts or _PARTS:
        if part == "tiny":
            with tempfile.TemporaryDirectory() as scratch:
                tiny = write_checkpoint("chronos-2", Path(scratch, "tiny"), chronos_config={"context_length": 8192})
                report("Series a second, tiny checkpoint", _speed(tiny, grids, 1024, rounds))
            continue
        folder = Checkpoint.open(checkpoint).folder
        if part == "speed":
            report(f"Series a second, {checkpoint}", _speed(folder, grids, count or (8 if on_cpu else 2048), rounds))
        elif part == "accuracy":
            scores = {"served": _backtest(data, "chronos", folder, days), "library": _library_mape(folder, grids, days)}
            report(f"MAPE, every {days} days", _with_mean(scores), 3)
        else:
            scores = {"with": _backtest(data, "auto", folder, days), "without": _backtest(data, "auto", None, days)}
            report(f"auto's MAPE with Chronos-2 and without, every {days} days", _with_mean(scores), 3)


def _cut(grid: Case, origin: int, hours: int) -> Case:
    series, covariates = grid
    return series.between(origin - hours * HOUR, origin), covariates.known_at(origin, origin - hours * HOUR)


def _library_input(case: Case) -> dict[str, Any]:
    """With a weekend flag beside any covariates, and the sources that have 5% of the mix."""
    series, covariates = case
    if not covariates.runs:
        return {"target": series.values}
    back = len(series.values)
    [table] = covariates.as_issued(covariates.names, np.array([series.end]), np.array([series.start]), back + _HORIZON)
    known = dict(zip(covariates.names, table.T.copy(), strict=True))
    hours = pd.to_datetime(series.start + HOUR * np.arange(len(table)), unit="s")
    known["weekend"] = (hours.day_of_week >= 5).astype(np.float32)
    total = sum(np.nansum(amounts) for amounts in series.mix.values())
    sources = {name: amounts for name, amounts in series.mix.items() if np.nansum(amounts) > 0.05 * total}
    return {
        "target": series.values,
        "past_covariates": {name: values[:back] for name, values in known.items()} | sources,
        "future_covariates": {name: values[back:] for name, values in known.items()},
    }


def _library(folder: Path) -> tuple[Any, Placement]:
    """On the device, and in the precision, that Lowtide would choose."""
    placement = Placement.of(Compute(), suits_bfloat16=True)
    return BaseChronosPipeline.from_pretrained(folder, dtype=torch.float32, device_map=placement.device), placement


def _speed(folder: Path, grids: Sequence[Case], count: int, rounds: int) -> pd.DataFrame:
    """720 h in and 96 h out. Both sides get their inputs ready-made, and the library the best of its batch sizes."""
    pipeline, placement = _library(folder)
    first = parse_time("2020-03-01")
    cases = [_cut(grids[n % len(grids)], first + n // len(grids) * DAY, _SPEED_CONTEXT) for n in range(count)]
    cases = [(Series(one.grid, one.start, one.step, one.values), runs) for one, runs in cases]
    rows = {}
    with _tsfm_service(folder) as stub:
        for name, own in (("history alone", [(one, Covariates()) for one, _ in cases]), ("weather", cases)):
            inputs = list(map(_library_input, own))
            tasks = [_task(*_merged(case)) for case in own]
            work: dict[str, Callable[[], object]] = {"served": _caller(stub, tasks)}
            if own is cases:
                work["served, from daily runs"] = _caller(stub, [_task(*case) for case in own])
            total_rows = count * (1 + len(inputs[0].get("past_covariates", ())))
            for size in {min(size, total_rows) for size in _LIBRARY_BATCH_ROWS}:
                predict = partial(pipeline.predict_quantiles, inputs, _HORIZON, batch_size=size)
                work[f"library {size}"] = partial(_run, placement, predict)
            if placement.device.type != "cpu":
                work["bare module"] = _bare_module(pipeline.model, placement, count, total_rows // count)
            rates = _rates(work, count, rounds)
            library = max(rates.pop(side) for side in list(rates) if side.startswith("library"))
            lone = seconds(_caller(stub, tasks[:1]), 2 + 3 * rounds)[2:]
            rows[name] = rates | {"library": library, "ratio": rates["served"] / library}
            rows[name]["lone call, ms"] = 1000 * float(np.median(lone))
    return pd.DataFrame(rows)


def _run(placement: Placement, work: Callable[[], object]) -> None:
    with torch.inference_mode(), placement.running():
        work()


def _rates(work: dict[str, Callable[[], object]], count: int, rounds: int) -> dict[str, float]:
    """Medians, after a round to warm up."""
    spent: dict[str, list[float]] = {name: [] for name in work}
    for number in range(1 + rounds):
        for name in in_turn(work, number):
            spent[name].extend(seconds(work[name], 1))
    return {name: count / float(np.median(times[1:])) for name, times in spent.items()}


def _bare_module(module: Any, placement: Placement, count: int, rows: int) -> Callable[[], None]:
    """About 256 rows a pass, which are on the device already."""
    series = 256 // rows
    context = torch.rand(series * rows, _SPEED_CONTEXT, device=placement.device)
    groups = torch.arange(series * rows, device=placement.device) // rows
    patches = _HORIZON // module.chronos_config.output_patch_size

    def passes() -> None:
        for first in range(0, count, series):
            used = rows * min(series, count - first)
            module(context[:used], group_ids=groups[:used], num_output_patches=patches).quantile_preds.cpu()

    return partial(_run, placement, passes)


def _merged(case: Case) -> Case:
    """The weather as one run, which is what the library is given."""
    series, covariates = case
    if not covariates.runs:
        return case
    hours = len(series.values) + _HORIZON
    [table] = covariates.as_issued(covariates.names, np.array([series.end]), np.array([series.start]), hours)
    return series, Covariates([Run(series.end, series.start, HOUR, dict(zip(covariates.names, table.T, strict=True)))])


def _task(series: Series, covariates: Covariates) -> pb.PredictTask:
    origin = pb.Origin(start_time=wire.timestamp(series.end), step_count=_HORIZON)
    runs = wire.encode_runs(covariates.runs)
    return pb.PredictTask(
        series=wire.encode_series(series), covariates=runs, model="chronos", origins=[origin], include_quantiles=True
    )


def _caller(stub: ForecastingServiceStub, tasks: Sequence[pb.PredictTask]) -> Callable[[], None]:
    requests = [
        pb.PredictRequest(tasks=tasks[at : at + _SERIES_PER_CALL]) for at in range(0, len(tasks), _SERIES_PER_CALL)
    ]

    def call() -> None:
        with ThreadPoolExecutor(_CALLS_IN_FLIGHT) as pool:
            for response in pool.map(stub.Predict, requests):
                for result in response.results:
                    if result.error.code or len(result.predictions[0].values) != _HORIZON:
                        raise click.ClickException(f"a forecast failed: {result}")

    return call


@contextmanager
def _tsfm_service(folder: Path) -> Iterator[ForecastingServiceStub]:
    environment = {"LOWTIDE_CHECKPOINTS__CHRONOS": folder, "LOWTIDE_HTTP_PORT": 0}
    with (
        tempfile.TemporaryDirectory() as scratch,
        Served(["serve", "tsfm", "--port", 0], Path(scratch, "log"), environment) as served,
    ):
        yield ForecastingServiceStub(channel(served.address))


def _backtest(data: Path, model: str, folder: Path | None, days: int) -> pd.Series:
    checkpoints = {"chronos": str(folder)} if folder else {}
    began = time.perf_counter()
    with hosted(checkpoints=checkpoints, compute={"threads": Compute().threads}) as cluster:
        result = cluster.client.backtest(
            series_in(data / _PROTOCOL.file),
            pd.read_parquet(data / "benchmark/weather.parquet"),
            model=model,
            start=_PROTOCOL.start,
            end=_PROTOCOL.end,
            stride=24 * days,
            intervals="none",
        )
    fail_if_any(result.errors)
    click.echo(f"{model}{' with Chronos-2' * (model == 'auto' and bool(folder))}: {time.perf_counter() - began:.0f} s")
    return result.scores["mape"]


def _library_mape(folder: Path, grids: Sequence[Case], days: int) -> pd.Series:
    pipeline, placement = _library(folder)
    origins = range(parse_time(_PROTOCOL.start), parse_time(_PROTOCOL.end) + 1, days * DAY)
    scores = {}
    for grid in grids:
        errors = []
        for origin in origins:  # One by one, as the main sources change with the season.
            with placement.running():
                _, [median] = pipeline.predict_quantiles([_library_input(_cut(grid, origin, _BEST_CONTEXT))], _HORIZON)
            errors.append(np.abs(median[0].numpy() / grid[0].between(origin, origin + _HORIZON * HOUR).values - 1))
        scores[grid[0].grid] = 100 * np.nanmean(errors)
    return pd.Series(scores)


def _with_mean(scores: dict[str, pd.Series]) -> pd.DataFrame:
    table = pd.DataFrame(scores)
    return pd.concat([table, table.mean().to_frame("mean").T])


if __name__ == "__main__":
    main()
