"""Train lowtide-mini's forecaster from scratch: `python -m lowtide_tsfm.mini.pretrain --help`."""

from pathlib import Path

import click
import torch

from lowtide.data.series import Series
from lowtide.training.corpus import read_zones
from lowtide.training.loop import TrainingPlan, train
from lowtide_tsfm.mini.network import MEMBERS, MiniEnsemble, Mixer, forecast_loss
from lowtide_tsfm.mini.tuning import export_forecaster
from lowtide_tsfm.mini.windows import Batch, WindowSampler

_BATCH = 256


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
