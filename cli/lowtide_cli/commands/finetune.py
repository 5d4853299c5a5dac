"""`finetune`."""

import json
import shutil
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import click

from lowtide.data.covariates import Covariates
from lowtide.data.mix import usable
from lowtide.data.screening import screen
from lowtide.data.screening.findings import notes_on
from lowtide.data.series import Series
from lowtide.data.times import HOUR, format_time, steps_in
from lowtide.errors import InvalidInputError, NotReadyError, OverloadedError, concerning
from lowtide.modelling.checkpoints import (
    BASE,
    MANIFEST,
    MINI,
    TORCH_MODULES,
    Checkpoint,
    Manifest,
    Task,
    forbid_downloads,
)
from lowtide.modelling.interfaces import MAX_HORIZON, missing_extra
from lowtide.sdk.client.covariates import runs_by_grid
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_series
from lowtide.sdk.notices import tell
from lowtide.settings import Settings, load_settings
from lowtide.training.finetuning import Tuning, covariates_error
from lowtide_cli import options as opt
from lowtide_imputation import tuning as imputers
from lowtide_tsfm import tuning as forecasters

_ERRORS = {"forecast": "mean absolute, in percent of the mean", "impute": "root mean square, scaled"}


def _in_hours(_: click.Context, __: click.Parameter, horizon: timedelta) -> int:
    if not 0 < horizon.total_seconds() <= MAX_HORIZON:
        raise click.BadParameter(f"it must be from 1 to {MAX_HORIZON // HOUR} hours")
    return steps_in(max(1, int(horizon.total_seconds())), HOUR)


@click.command()
@click.argument("files", nargs=-1, required=True, type=opt.FILE, metavar="FILE...")
@opt.grids_option
@opt.covariates_option
@click.option("--model", help="A name under [checkpoints]. [default: lowtide-mini; lowtide-base with --covariates]")
@click.option("--checkpoint", "source", metavar="FOLDER|HUB_ID", help="The weights, if they are not configured.")
@click.option("--task", type=click.Choice(list(_ERRORS)), default="forecast")
@click.option("--mode", type=click.Choice(["head", "full"]), default=Tuning.mode, help="The last layer, or all.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), required=True, help="A new folder.")
@click.option("--steps", type=click.IntRange(1), default=Tuning.steps)
@click.option("--batch-size", type=click.IntRange(1), default=Tuning.batch_size)
@click.option("--learning-rate", type=opt.Between(0, 1, min_open=True), help="[default: the family's own]")
@click.option(
    "--horizon", type=opt.SPAN, default=str(Tuning.horizon), callback=_in_hours, help="Hours ahead, for a forecaster."
)
@click.option(
    "--validation-share",
    type=opt.Between(0, 1, min_open=True, max_open=True),
    default=Tuning.validation_share,
    help="The last part of the time span, which is never trained on.",
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=Tuning.seed)
@opt.screening_option
@click.option("--config", type=opt.FILE, help="TOML file.")
@click.option("--offline", is_flag=True, help="Call no model hub.")
@opt.with_hints
def finetune(
    files: tuple[Path, ...],
    grids: tuple[str, ...],
    covariates: tuple[Path, ...],
    model: str | None,
    source: str | None,
    task: Task,
    output: Path,
    screening: bool,
    config: Path | None,
    offline: bool,
    hints: Hints,
    **tuning: Any,
) -> None:
    """Tune a pretrained model on one grid or many, and write a checkpoint that the services can serve."""
    if output.exists() and any(output.iterdir()):
        raise InvalidInputError(f"{output} is not empty; a checkpoint is never overwritten")
    if reason := missing_extra("tsfm", *TORCH_MODULES, "onnxscript"):
        raise NotReadyError(reason)
    settings = load_settings(config, offline=offline or None)
    if settings.offline:
        forbid_downloads()
    plan = Tuning(**tuning)
    series = [_for_training(one, settings, screening) for path in files for one in read_series(path, hints, grids)]
    if covariates and task == "forecast" and not (model or source):
        model = BASE
    checkpoint, base = _starting_point(model, source, task, settings)
    tuned_on, until = _lineage(series, plan.cutoff(series), checkpoint.manifest)
    if covariates and task == "impute":
        raise covariates_error()
    runs = runs_by_grid([read_covariates(path, hints) for path in covariates])
    with _sigterm_as_interrupt(), _staging_folder(output) as folder:
        try:
            if task == "impute":
                outcome = imputers.tune(checkpoint, series, plan, settings.compute, folder)
            else:
                own = {one.grid: Covariates(runs.get(None, []) + runs.get(one.grid, [])) for one in series}
                outcome = forecasters.tune(checkpoint, series, own, plan, settings.compute, folder)
        except OverloadedError as error:
            raise OverloadedError(f"{error}; try a smaller --batch-size, or --mode head") from None
        before = outcome.error_before
        after = outcome.error_after
        Manifest(checkpoint.family, task, base, plan.mode, tuned_on, until, before, after).write(folder)

    tell(f"tuned from {base} on {', '.join(tuned_on)} until {format_time(until)}")
    if validated_only := [one.grid for one in series if one.grid not in tuned_on]:
        tell(f"note: only validated on, as their data begins after the training period: {', '.join(validated_only)}")
    click.echo(f"validation error ({_ERRORS[task]}): {before:.4f} before, {after:.4f} after")
    if not outcome.best_step:
        tell("note: tuning did not help, so the weights are unchanged; try more data, --steps or another rate")
    click.echo("To serve it, add this to lowtide.toml:\n\n[checkpoints]")
    click.echo(f"{json.dumps(output.resolve().name)} = {json.dumps(str(output.resolve()), ensure_ascii=False)}")
    if outcome.interrupted:
        raise click.Abort


def _for_training(series: Series, settings: Settings, screening: bool) -> Series:
    with concerning(series.grid):
        series = usable(series, settings.factors_of(series.grid))
    series = replace(series, values=series.values.astype("float32"))
    if screening and settings.screens(series.grid):
        screened = screen(series)
        for note in notes_on(screened.findings, series.step):
            tell(f"note: {series.grid}: {note}; treated as a gap")
        series = screened.trusted
    return series.trimmed()


def _starting_point(model: str | None, source: str | None, task: Task, settings: Settings) -> tuple[Checkpoint, str]:
    """The weights to tune, and the name of the model that the result counts as tuned from."""
    name = model or MINI
    bundled = forecasters.BUNDLED | (imputers.BUNDLED if task == "impute" else {})
    weights = source or settings.checkpoints.get(name) or bundled.get(name)
    if not weights:
        raise NotReadyError(f"{name} has no weights to tune; pass --checkpoint, or set checkpoints.{name}")
    checkpoint = Checkpoint.open(weights)
    if not checkpoint.serves(task):
        raise InvalidInputError(f"this checkpoint of {checkpoint.family} cannot {task}")
    if model in (*bundled, *forecasters.FAMILIES) and model != checkpoint.family:
        raise InvalidInputError(f"the checkpoint is of {checkpoint.family}, not {model}")
    if checkpoint.manifest:
        return checkpoint, checkpoint.manifest.base_model
    if source and not model:
        same = (key for key, where in settings.checkpoints.items() if Path(where).resolve() == Path(source).resolve())
        return checkpoint, next(same, checkpoint.family)
    return checkpoint, name


def _lineage(series: Sequence[Series], cutoff: int, earlier: Manifest | None) -> tuple[list[str], int]:
    """The grids that the weights will have learned from, and until when. An earlier tuning counts too."""
    grids = [one.grid for one in series if one.start < cutoff]
    if earlier:
        grids = earlier.grids + grids
        cutoff = max(cutoff, earlier.trained_until)
    return list(dict.fromkeys(grids)), cutoff


@contextmanager
def _staging_folder(output: Path) -> Iterator[Path]:
    """A folder whose files then move up into `output`. That may be a link or a mount point, so it is not replaced."""
    was_there = output.exists()
    unfinished = output / "unfinished"
    unfinished.mkdir(parents=True)
    try:
        yield unfinished
    except BaseException:
        shutil.rmtree(unfinished)
        if not was_there and not any(output.iterdir()):
            output.rmdir()
        raise
    # The manifest goes first: without it, the weights would pass for untuned ones.
    for file in sorted(unfinished.iterdir(), key=lambda file: file.name != MANIFEST):
        moved = file.replace(output / file.name)
        # safetensors writes for its owner alone, and services run as another user.
        shutil.copymode(output / MANIFEST, moved)
    unfinished.rmdir()


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
