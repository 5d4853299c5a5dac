"""The public data that lowtide-weather learns from. docs/benchmarks.md describes the folder."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from lowtide.data.covariates import Covariates
from lowtide.data.frames import runs_from_table, series_from_table
from lowtide.data.times import parse_time
from lowtide.training.corpus import read_zones
from lowtide_tsfm.weather.examples import GridDataset

BENCHMARK_UNTIL = parse_time("2021-07-01")  # The benchmark grids' test period begins here, and is never read.
_RUN_DAYS = 4


@dataclass(frozen=True)
class TrainingMix:
    datasets: list[GridDataset]
    shares: list[float]  # How often each is to be drawn.
    validation: list[GridDataset]


def benchmark_datasets(data: Path, *, with_operators: bool, basis: str = "lifecycle") -> list[GridDataset]:
    """The 13 grids with their weather forecasts. With operators' forecasts too, only the grids that have them."""
    weather, operators = (_runs(data / f"benchmark/{name}.parquet") for name in ("weather", "operator"))
    datasets = []
    for series in series_from_table(pd.read_parquet(data / f"benchmark/{basis}.parquet"), None):
        if with_operators and series.grid not in operators:
            continue
        runs = [*weather[series.grid].runs, *(operators[series.grid].runs if with_operators else ())]
        allowed = replace(series, values=series.values.astype("float32"), mix={}).between(0, BENCHMARK_UNTIL)
        datasets.append(GridDataset(allowed, Covariates(run for run in runs if run.issued < BENCHMARK_UNTIL)))
    return datasets


def world_datasets(data: Path, name: str) -> list[GridDataset]:
    """The zones of `covariates/NAME.parquet`, whose one value an hour stands for runs of four days, issued daily."""
    table = pd.read_parquet(data / f"covariates/{name}.parquet").drop(columns="issue_time", errors="ignore")
    midnight = table["time"].dt.floor("D")
    repeated = pd.concat([table.assign(issue_time=midnight - pd.Timedelta(days=lead)) for lead in range(_RUN_DAYS)])
    runs = {grid: Covariates(own) for grid, own in runs_from_table(repeated).items()}
    return [
        GridDataset(zone, runs[zone.grid]) for zone in read_zones(data / "world/pretrain.parquet") if zone.grid in runs
    ]


def training_mix(data: Path, left_out: Collection[str]) -> TrainingMix:
    """Every dataset but those of the benchmark grids `left_out`, which are for validation. If none is, all are."""
    benchmark = benchmark_datasets(data, with_operators=False)
    parts = [
        (benchmark, 0.42),
        (benchmark_datasets(data, with_operators=False, basis="direct"), 0.2),
        (benchmark_datasets(data, with_operators=True), 0.1),
        (world_datasets(data, "operators"), 0.22),
        (world_datasets(data, "reanalysis"), 0.06),
    ]
    datasets = []
    shares = []
    for part, share in parts:
        kept = [dataset for dataset in part if dataset.series.grid not in left_out]
        datasets += kept
        shares += [share / len(kept) for _ in kept]
    return TrainingMix(datasets, shares, [one for one in benchmark if not left_out or one.series.grid in left_out])


def _runs(path: Path) -> dict[str | None, Covariates]:
    return {grid: Covariates(runs) for grid, runs in runs_from_table(pd.read_parquet(path)).items()}
