"""`finetune`."""

import importlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from lowtide.checkpoints import MINI, TORCH_MODULES, Checkpoint, Manifest, Task
from lowtide.errors import InvalidInputError, NotReadyError, about
from lowtide.mix import with_intensity
from lowtide.models import missing_extra
from lowtide.series import Series, check_series
from lowtide.settings import Settings, load_settings
from lowtide.tuning import Tuning
from lowtide_cli import options as opt
from lowtide_cli.files.hints import Hints
from lowtide_cli.files.reading import read_series
from lowtide_cli.report import tell

_PACKAGES = {"forecast": "lowtide_tsfm", "impute": "lowtide_imputation"}


@click.command()
@click.argument("files", nargs=-1, required=True, type=opt.FILE, metavar="FILE...")
@opt.grids_option
@click.option("--model", default=MINI, help="lowtide-mini, or a name under [checkpoints].")
@click.option("--checkpoint", "source", metavar="FOLDER|HUB_ID", help="The weights, if they are not configured.")
@click.option("--task", type=click.Choice(list(_PACKAGES)), default="forecast")
@click.option("--mode", type=click.Choice(["head", "full"]), default=Tuning.mode, help="The last layer, or all.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), required=True, help="A new folder.")
@click.option("--steps", type=click.IntRange(1), default=Tuning.steps)
@click.option("--batch-size", type=click.IntRange(1), default=Tuning.batch_size)
@click.option("--learning-rate", type=click.FloatRange(0, 1, min_open=True), help="[default: the family's own]")
@click.option("--horizon", type=click.IntRange(1, 504), default=Tuning.horizon, help="Hours ahead to train for.")
@click.option(
    "--validation-share",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=Tuning.validation_share,
    help="The last part of the time span, which is never trained on.",
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=Tuning.seed)
@click.option("--config", type=opt.FILE, help="TOML file.")
@opt.with_hints
def finetune(
    files: tuple[Path, ...],
    grids: tuple[str, ...],
    model: str,
    source: str | None,
    task: Task,
    output: Path,
    config: Path | None,
    hints: Hints,
    **tuning: Any,
) -> None:
    """Tune a pretrained model on one grid or many, and write a checkpoint that the services can serve."""
    if output.exists() and any(output.iterdir()):
        raise InvalidInputError(f"{output} is not empty; a checkpoint is never overwritten")
    if reason := missing_extra("tsfm", *TORCH_MODULES, "onnxscript"):
        raise NotReadyError(reason)
    settings, plan = load_settings(config), Tuning(**tuning)
    series = [_usable(one, settings) for path in files for one in read_series(path, hints, grids)]
    package = _PACKAGES[task]
    bundled = importlib.import_module(f"{package}.mini.model").BUNDLED if model == MINI else None
    if not (weights := source or settings.checkpoints.get(model) or bundled):
        raise NotReadyError(f"{model} has no weights to tune; pass --checkpoint, or set checkpoints.{model}")
    checkpoint = Checkpoint.open(weights)
    if not checkpoint.serves(task):
        raise InvalidInputError(f"this checkpoint of {checkpoint.family} cannot {task}")
    base = checkpoint.manifest.base_model if checkpoint.manifest else checkpoint.family if source else model

    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent) as scratch:
        (folder := Path(scratch) / "checkpoint").mkdir()
        outcome = importlib.import_module(f"{package}.finetune").finetune(
            checkpoint, series, plan, settings.compute, folder
        )
        tuned_on = list(dict.fromkeys(one.grid for one in series))
        Manifest(
            checkpoint.family,
            task,
            base,
            plan.mode,
            tuned_on,
            plan.cutoff(series),
            outcome.error_before,
            outcome.error_after,
        ).write(folder)
        folder.replace(output)
    click.echo(f"validation error: {outcome.error_before:.4f} before, {outcome.error_after:.4f} after")
    if outcome.error_after >= outcome.error_before:
        tell("note: tuning did not lower the validation error; try more data, more --steps or another --learning-rate")
    click.echo("To serve it, add this to lowtide.toml:\n\n[checkpoints]")
    click.echo(f"{json.dumps(output.resolve().name)} = {json.dumps(str(output.resolve()), ensure_ascii=False)}")


def _usable(series: Series, settings: Settings) -> Series:
    series = with_intensity(series, settings.factors_of(series.grid))
    try:
        check_series(series)
    except InvalidInputError as error:
        raise about(series.grid, error) from None
    return replace(series, values=series.values.astype("float32")).trimmed()
