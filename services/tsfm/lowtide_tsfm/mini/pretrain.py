"""Train lowtide-mini's forecaster from scratch: `python -m lowtide_tsfm.mini.pretrain --help`."""

from pathlib import Path

import click
import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats, Ints, Series
from lowtide.data.times import HOUR
from lowtide.training.corpus import read_zones
from lowtide.training.loop import TrainingPlan, train
from lowtide_tsfm.mini.model import CONTEXT, CONTEXT_DAYS, HORIZON, WEEK_HOURS
from lowtide_tsfm.mini.network import MEMBERS, MiniEnsemble, Mixer, forecast_loss
from lowtide_tsfm.mini.tuning import export_forecaster

Batch = tuple[Tensor, Tensor, Tensor]  # History, hour of the week, truth.

_FORTNIGHT = 14 * 24
_VALIDATION_EVERY = 7  # Fortnights, so that validation falls in every season.
_FORTNIGHTS_A_YEAR = 26
_VALIDATION_HOURS = 96
_VALIDATION_STRIDE = 41  # Hours between origins, so that they fall on every time of day.

# Shares of the training windows that are altered in each way.
_NEGATED_SHARE = 0.1
_TIME_SHIFTED_SHARE = 0.5
_SHORTENED_SHARE = 0.2
_MASKED_SHARE = 0.1
_BATCH = 256


class WindowSampler:
    """Cuts windows from hourly zones that share one time axis.

    Every seventh fortnight of the last year is held out: it is never a training target.
    """

    def __init__(self, zones: list[Series], seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._first_hour = zones[0].start // HOUR
        hours = np.stack([zone.values for zone in zones])
        age = np.arange(hours.shape[1])[::-1] // _FORTNIGHT
        self._held_out = (age % _VALIDATION_EVERY == 1) & (age < _FORTNIGHTS_A_YEAR)
        training = np.where(self._held_out, np.float32(np.nan), hours)
        self._history = sliding_window_view(np.pad(hours, ((0, 0), (CONTEXT, 0)), constant_values=np.nan), CONTEXT, 1)
        self._training_targets, self._truth = (
            sliding_window_view(np.pad(values, ((0, 0), (0, HORIZON)), constant_values=np.nan), HORIZON, 1)
            for values in (training, hours)
        )
        self._usable = np.argwhere(~np.isnan(hours[:, :-1] + training[:, 1:])) + np.array([0, 1])

    def validation(self) -> Batch:
        """The same windows on every call: four days of held-out truth, with no gap in it or in the day before."""
        held_out = self._held_out[:-_VALIDATION_HOURS] & self._held_out[_VALIDATION_HOURS:]
        origins = np.flatnonzero(held_out)[::_VALIDATION_STRIDE]
        zones, origins = (axis.ravel() for axis in np.meshgrid(np.arange(len(self._history)), origins))
        windows = np.hstack([self._history[zones, origins], self._truth[zones, origins, :_VALIDATION_HOURS]])
        complete = ~np.isnan(windows[:, CONTEXT - 24 :]).any(1)
        return self._batch(windows[complete], origins[complete])

    def sample(self, count: int) -> Batch:
        """`count` random training windows, some of them blended, negated, shifted in time or given gaps."""
        rng = self._rng
        zones, origins = self._usable[rng.integers(len(self._usable), size=count)].T
        windows = self._cut(zones, origins)
        # A grid is a sum of plants, so a blend of two grids at the same hour of the week is a plausible third.
        half = count // 2
        zones, other_origins = self._usable[rng.integers(len(self._usable), size=half)].T
        same_week_hour = other_origins - (other_origins - origins[:half]) % WEEK_HOURS
        others = self._cut(zones, same_week_hour.clip(0))
        blend = windows[:half] + others * rng.uniform(0, 1, (half, 1)) * _level(windows[:half]) / _level(others)
        gap_at_origin = np.isnan(blend[:, CONTEXT - 1 : CONTEXT + 1]).any(1, keepdims=True)
        windows[:half] = np.where(gap_at_origin, windows[:half], blend)
        self._mask_history(windows[:, :CONTEXT])
        windows[rng.random(count) < _NEGATED_SHARE] *= -1
        other_time_zone = rng.integers(-6, 7, count) * (rng.random(count) < _TIME_SHIFTED_SHARE)
        return self._batch(windows, origins + other_time_zone)

    def _cut(self, zones: Ints, origins: Ints) -> Floats:
        return np.hstack([self._history[zones, origins], self._training_targets[zones, origins]])

    def _mask_history(self, history: Floats) -> None:
        """Cut short histories, outages and scattered gaps, in place. The last hour is left, as it is when serving."""
        rng = self._rng
        age = np.arange(CONTEXT, 0, -1)
        short = np.flatnonzero(rng.random(len(history)) < _SHORTENED_SHARE)
        kept = 24 * CONTEXT_DAYS ** np.sqrt(rng.random((len(short), 1)))
        history[short] = np.where(age > kept, np.nan, history[short])
        masked = np.flatnonzero(rng.random(len(history)) < _MASKED_SHARE)
        outage_end = rng.integers(2, 400, (len(masked), 1))
        hidden = (age >= outage_end) & (age < outage_end + rng.integers(1, 120, (len(masked), 1)))
        hidden |= rng.random(hidden.shape) < rng.uniform(-0.3, 0.5, (len(masked), 1))
        history[masked] = np.where(hidden & (age > 1), np.nan, history[masked])

    def _batch(self, windows: Floats, origins: Ints) -> Batch:
        values = torch.from_numpy(windows)
        week_hour = torch.from_numpy((self._first_hour + origins) % WEEK_HOURS).float()
        return values[:, :CONTEXT], week_hour, values[:, CONTEXT:]


def _level(windows: Floats) -> Floats:
    return mean_known(windows[:, CONTEXT - _FORTNIGHT : CONTEXT], 1)[:, None] + 1


def _loss(network: MiniEnsemble, batch: Batch) -> torch.Tensor:
    history, week_hour, truth = batch
    with torch.autocast("cpu", torch.bfloat16, enabled=network.training):
        forecast = network(history, week_hour)
    return forecast_loss(forecast, history, truth)


def _train_member(zones: list[Series], steps: int, seed: int, checkpoint: Path) -> Mixer:
    torch.manual_seed(seed)
    member = Mixer()
    windows = WindowSampler(zones, seed)
    alone = MiniEnsemble([member])
    validation = windows.validation()
    schedule = TrainingPlan(steps, learning_rate=4e-3, weight_decay=0.2, validations=8, orthogonalize=True)
    outcome = train(
        alone,
        lambda: _loss(alone, windows.sample(_BATCH)),
        lambda: float(_loss(alone, validation)),
        schedule,
        checkpoint,
    )
    click.echo(f"member with seed {seed}: validation loss {outcome.error_after:.4f} at step {outcome.best_step}")
    return member


@click.command()
@click.argument("zones_table", type=click.Path(exists=True, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), required=True, help="Folder for the checkpoint.")
@click.option("--steps", default=8_000, show_default=True, help="For each member.")
@click.option("--seed", default=0, show_default=True)
def main(zones_table: Path, output: Path, steps: int, seed: int) -> None:
    """Train on a Parquet table of `grid, time, direct, lifecycle, estimated`."""
    torch.set_num_threads(1)
    output.mkdir(parents=True, exist_ok=True)
    zones = read_zones(zones_table)
    seeds = range(seed * MEMBERS, (seed + 1) * MEMBERS)
    members = [_train_member(zones, steps, own, output / f"member-{own}.progress") for own in seeds]
    ensemble = MiniEnsemble(members).eval()
    with torch.no_grad():
        click.echo(f"ensemble: validation loss {_loss(ensemble, WindowSampler(zones, seed).validation()):.4f}")
    export_forecaster(ensemble, output)


if __name__ == "__main__":
    main()
