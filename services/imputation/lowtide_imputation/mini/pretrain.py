"""Train lowtide-mini's imputer from scratch: `python -m lowtide_imputation.mini.pretrain --help`."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats
from lowtide.data.times import HOUR
from lowtide.training.corpus import read_zones
from lowtide.training.loop import TrainingPlan, train
from lowtide.training.onnx_export import export_network
from lowtide_imputation.mini.masking import MaskedExamples
from lowtide_imputation.mini.model import WINDOW_DAYS
from lowtide_imputation.mini.network import ImputerNetwork

# Shares of the windows that are drawn.
_FULL_LENGTH_SHARE = 0.6
_HALF_HOURLY_SHARE = 0.04
_SUB_HOURLY_SHARE = 0.3  # The real half-hourly ones included.
_BLENDED_SHARE = 0.3

_MAX_MISSING_SHARE = 0.2
_BATCH = 1024
_VALIDATION_WINDOWS = 800


def simulate_sub_hourly(hourly: Floats, per_hour: int, rng: np.random.Generator) -> Floats:
    """`per_hour` simulated values for each of `hourly`, which has no gaps. No real 5-minute data is trained on.

    They are a smooth curve through the hours, plus a random blend of the ways in which real feeds are rough.
    """
    count = len(hourly) * per_hour
    knots = np.arange(len(hourly) + 1)
    totals = CubicSpline(knots, np.append(0, hourly.cumsum(dtype=np.float64)))(np.arange(count + 1) / per_hour)
    curve = np.diff(totals) * per_hour
    if rng.random() < 0.4:  # Hourly market schedules: plateaus joined by ramps.
        ramps = gaussian_filter1d(np.repeat(hourly, per_hour), per_hour * rng.uniform(0.05, 0.3))
        curve += (ramps - curve) * rng.random() ** 2
    typical_change = np.abs(np.diff(hourly)).mean()

    def autoregressive_noise(length: int, hours: float, smoothing: float) -> Floats:
        """A random path with mean 0 and variance 1, which forgets its past over about `hours`."""
        shocks = rng.standard_t(rng.uniform(3, 10), length)
        path = lfilter([1], [1, -np.exp(-1 / (hours * per_hour))], shocks)
        path = lfilter([1], [1, -smoothing], path)
        return np.asarray((path - path.mean()) / path.std())

    def size(low: float, high: float) -> float:
        """A random size, from `low` to `high` times the typical change in an hour."""
        return float(typical_change * np.exp(rng.uniform(np.log(low), np.log(high))))

    daily_swing = np.resize(np.exp(rng.uniform(0, 0.6) * autoregressive_noise(24 * per_hour, 6, 0.8)), count)
    drift = size(0.04, 0.7) * autoregressive_noise(count, np.exp(rng.uniform(-2, 1)), rng.uniform(0, 0.75))
    jitter = size(0.002, 0.15) * rng.standard_t(4, count)
    routine = size(0.01, 0.3) * np.resize(autoregressive_noise(24 * per_hour, 0.5, 0.5), count)
    spikes = (rng.random(count) < rng.uniform(-0.003, 0.003)) * rng.normal(0, typical_change, count)
    detailed: Floats = (curve + daily_swing * (drift + jitter) + routine + spikes).clip(0)
    return detailed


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
            yield simulate_sub_hourly(interpolate(values), per_hour, rng), HOUR // per_hour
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
    validation = draw_windows([zone[-held:] for zone in zones], halves[-2 * held :], _VALIDATION_WINDOWS, rng)
    validation_set = MaskedExamples.from_windows(validation, rng)
    training = draw_windows([zone[:-held] for zone in zones], halves[: -2 * held], windows, rng)
    training_set = MaskedExamples.from_windows(training, rng)
    network = ImputerNetwork()

    def next_loss() -> torch.Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            return training_set.sample_loss(network, _BATCH)

    output.mkdir(parents=True, exist_ok=True)
    schedule = TrainingPlan(steps, learning_rate=2e-3, weight_decay=0.1, orthogonalize=True)
    outcome = train(network, next_loss, lambda: validation_set.error(network), schedule, output / "best.progress")
    export_network(
        network, {"hints": validation_set.hints[:2], "facts": validation_set.facts[:2]}, output / "model.onnx"
    )
    click.echo(f"validation error {outcome.error_before:.4f} -> {outcome.error_after:.4f} at step {outcome.best_step}")


if __name__ == "__main__":
    main()
