"""Train lowtide-weather from scratch: `python -m lowtide_tsfm.weather.pretrain --help`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import pandas as pd
import torch

from lowtide.data.covariates import Covariates
from lowtide.data.frames import runs_from_table, series_from_table
from lowtide.data.series import Floats
from lowtide.data.times import DAY, parse_time
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.training.corpus import read_zones
from lowtide.training.loop import TrainingPlan, train
from lowtide_tsfm.mini.model import BUNDLED as BUNDLED_MINI
from lowtide_tsfm.mini.model import MiniForecaster
from lowtide_tsfm.weather.examples import Example, GridDataset, WindowSampler, cut_window, make_example
from lowtide_tsfm.weather.features import TRAINED_HOURS
from lowtide_tsfm.weather.network import initial_weights, join_ensembles
from lowtide_tsfm.weather.training import TrainableWeather

BENCHMARK_UNTIL = parse_time("2021-07-01")  # The benchmark grids' test period begins here, and is never read.
_RUN_DAYS = 4
_BATCH = 8
_LEARNING_RATE = 0.012
_VALIDATION_ORIGINS = range(BENCHMARK_UNTIL - 365 * DAY, BENCHMARK_UNTIL - 4 * DAY, 12 * DAY)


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


def _validation_examples(datasets: list[GridDataset], mini: MiniForecaster) -> list[Example]:
    windows = [
        cut_window(dataset, origin, days * 24, TRAINED_HOURS)
        for dataset in datasets
        for origin in _VALIDATION_ORIGINS
        for days in (7, 28)
    ]
    return [example for window in windows if (example := make_example(window, mini))]


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), required=True, help="Folder for the checkpoint.")
@click.option(
    "--leave-out", "left_out", multiple=True, help="A benchmark grid to validate on instead. Repeat for each."
)
@click.option("--members", default=2, show_default=True, help="Networks to train apart, and average.")
@click.option("--steps", default=6_000, show_default=True, help="For each member.")
@click.option("--seed", default=0, show_default=True, help="That of the first member. The others count on from it.")
def main(data: Path, output: Path, left_out: tuple[str, ...], members: int, steps: int, seed: int) -> None:
    """Train on the folder of public data that docs/benchmarks.md describes."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    output.mkdir(parents=True, exist_ok=True)
    mini = MiniForecaster(Checkpoint.open(BUNDLED_MINI))
    mix = training_mix(data, left_out)
    validation = _validation_examples(mix.validation, mini)

    def mape(network: TrainableWeather) -> float:
        with torch.no_grad():
            errors = [np.nanmean(np.abs(network(example).numpy() / example.truth - 1)) for example in validation]
        return 100 * float(np.mean(errors))

    def trained(member_seed: int) -> dict[str, Floats]:
        sampler = WindowSampler(mix.datasets, mix.shares, TRAINED_HOURS, member_seed)
        network = TrainableWeather(initial_weights(member_seed))
        # The last step's weights are kept unless they are worse than the first's, so validation chooses no checkpoint.
        plan = TrainingPlan(steps, _LEARNING_RATE, validations=1)
        train(network, lambda: network.loss(sampler.examples(_BATCH, mini)), lambda: mape(network), plan)
        return network.arrays()

    ensemble = TrainableWeather(join_ensembles([trained(seed + number) for number in range(members)]))
    click.echo(f"MAPE from 7 and 28 days on the {'left-out' if left_out else 'training'} grids: {mape(ensemble):.3f}")
    ensemble.save(output)


if __name__ == "__main__":
    main()
