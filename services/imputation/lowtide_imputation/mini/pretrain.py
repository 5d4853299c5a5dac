"""Train lowtide-mini's imputer from scratch: `python -m lowtide_imputation.mini.pretrain --help`."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
import torch

from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats
from lowtide.data.times import HOUR
from lowtide.training.corpus import read_zones
from lowtide.training.loop import TrainingPlan, train
from lowtide.training.onnx_export import export_network
from lowtide_imputation.mini.examples import ExampleSampler
from lowtide_imputation.mini.model import WINDOW_DAYS
from lowtide_imputation.mini.network import ImputerNetwork
from lowtide_imputation.mini.simulate import with_fine_detail

# Shares of the windows that are drawn.
_FULL_LENGTH_SHARE = 0.6
_HALF_HOURLY_SHARE = 0.04
_SUB_HOURLY_SHARE = 0.3  # The real half-hourly ones included.
_BLENDED_SHARE = 0.3

_MAX_MISSING_SHARE = 0.2
_BATCH = 1024
_VALIDATION_WINDOWS = 800


def draw_windows(
    zones: list[Floats], half_hourly: Floats, count: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, int]]:
    """Up to `count` random windows, each with its step in seconds.

    Most are real hourly series, some blended from two zones. The rest have simulated finer steps, or are real half
    hours.
    """

    def stretch(values: Floats, length: int) -> Floats:
        start = rng.integers(len(values) - length + 1)
        return values[start : start + length]

    for _ in range(count):
        is_full_length = rng.random() < _FULL_LENGTH_SHARE
        hours = 24 * WINDOW_DAYS if is_full_length else int(24 * np.exp(rng.uniform(0, 4.3)))
        kind = rng.random()
        if kind < _HALF_HOURLY_SHARE:
            yield stretch(half_hourly, 2 * hours), HOUR // 2
            continue
        values, other = (stretch(zones[zone], hours) for zone in rng.integers(len(zones), size=2))
        if rng.random() < _BLENDED_SHARE:
            values = values + other * rng.random()
        if np.isnan(values).mean() > _MAX_MISSING_SHARE or np.nanstd(values) == 0:
            continue
        if kind < _SUB_HOURLY_SHARE:
            per_hour = int(rng.choice([2, 4, 6, 12, 12, 12]))
            yield with_fine_detail(interpolate(values), per_hour, rng), HOUR // per_hour
        else:
            yield values, HOUR


@click.command()
@click.argument("zones_table", type=click.Path(exists=True, path_type=Path))
@click.argument("half_hourly_table", type=click.Path(exists=True, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), required=True, help="Folder for the checkpoint.")
@click.option("--windows", default=100_000, show_default=True)
@click.option("--steps", default=8_000, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(zones_table: Path, half_hourly_table: Path, output: Path, windows: int, steps: int, seed: int) -> None:
    """Train on hourly zones and one half-hourly series, keeping the last 14 weeks of each for validation."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    rng = np.random.default_rng(seed)
    held = 24 * WINDOW_DAYS
    zones = [zone.values for zone in read_zones(zones_table)]
    halves = pd.read_parquet(half_hourly_table).set_index("time")["carbon_intensity"].asfreq("30min").to_numpy()
    checking = draw_windows([zone[-held:] for zone in zones], halves[-2 * held :], _VALIDATION_WINDOWS, rng)
    checks = ExampleSampler.hide_from(checking, rng)
    teaching = draw_windows([zone[:-held] for zone in zones], halves[: -2 * held], windows, rng)
    lessons = ExampleSampler.hide_from(teaching, rng)
    network = ImputerNetwork()

    def next_loss() -> torch.Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            return lessons.sample_loss(network, _BATCH)

    output.mkdir(parents=True, exist_ok=True)
    schedule = TrainingPlan(steps, learning_rate=2e-3, weight_decay=0.1, orthogonalize=True)
    outcome = train(network, next_loss, lambda: checks.error(network), schedule, output / "best.progress")
    export_network(network, {"hints": checks.hints[:2], "facts": checks.facts[:2]}, output / "model.onnx")
    click.echo(f"validation error {outcome.error_before:.4f} -> {outcome.error_after:.4f} at step {outcome.best_step}")


if __name__ == "__main__":
    main()
