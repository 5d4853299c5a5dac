"""Fine-tuning any forecaster on one grid or many."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lowtide.data.arrays import coarsen, interpolate
from lowtide.data.covariates import Covariates
from lowtide.data.series import Series, take
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide.modelling.checkpoints import BASE, MINI, Checkpoint
from lowtide.modelling.past import Options, Origin, view
from lowtide.settings import Compute
from lowtide.training.finetuning import Tuning, covariates_error, too_short_error
from lowtide.training.loop import TrainingResult, tune
from lowtide_tsfm.mini.model import WEEK_HOURS
from lowtide_tsfm.service import load_family
from lowtide_tsfm.tunable import Tunable, TuningBatch

_MIN_HISTORY_HOURS = 48


def finetune(
    checkpoint: Checkpoint,
    series: Sequence[Series],
    covariates: Mapping[str, Covariates],
    tuning: Tuning,
    compute: Compute,
    output: Path,
) -> TrainingResult:
    """Tune a forecaster on `series` and each grid's `covariates`, and write its best weights into the folder `output`.

    If tuning does not help, those are the weights that came in. The result's errors are mean absolute errors on the
    validation period, in percent of each grid's mean intensity. Raises InvalidInputError if the data is too short
    or too coarse, or the family cannot be tuned.
    """
    model = _load(checkpoint, compute)
    if not model.tunes_on_covariates and any(own.runs for own in covariates.values()):
        raise covariates_error()
    torch.manual_seed(tuning.seed)
    rng = np.random.default_rng(tuning.seed)
    hourly = [as_hourly(one) for one in series]
    training, validation = _origins(hourly, tuning.cutoff(hourly), tuning.horizon)
    cut = partial(_windows, hourly, covariates, model, tuning.horizon)
    validation_error = _validator(model, cut, validation, tuning)

    def next_loss() -> torch.Tensor:
        with model.placement.running():
            return model.loss(cut(rng.choice(training, tuning.batch_size)))

    with torch.no_grad():
        zero_shot = validation_error()
    model.prepare(tuning.horizon)
    outcome = tune(model.module, model.head(), next_loss, validation_error, tuning, model.learning_rates, zero_shot)
    if not outcome.best_step:
        model = _load(checkpoint, compute)  # Without the head that `prepare` may have added.
    model.save(output)
    return outcome


def _validator(
    model: Tunable, cut: Callable[[np.ndarray], TuningBatch], origins: np.ndarray, tuning: Tuning
) -> Callable[[], float]:
    """A function that scores the model as it then stands, always on the same evenly spread choice of `origins`."""
    count = model.validation_windows or tuning.validation_windows
    origins = origins[np.linspace(0, len(origins) - 1, min(len(origins), count)).astype(int)]
    size = tuning.batch_size
    batches = [cut(origins[first : first + size]) for first in range(0, len(origins), size)]
    truth = torch.cat([windows.truth for windows in batches]).cpu().numpy()
    grids = [origins[:, 0] == number for number in np.unique(origins[:, 0])]

    def validation_error() -> float:
        with model.placement.running():
            forecast = torch.cat([model.point_forecast(windows) for windows in batches]).float().cpu().numpy()
        errors = np.abs(forecast - truth)
        known = ~np.isnan(truth)
        # Each grid counts the same, or the dirtiest would choose the weights for all.
        shares = [errors[rows][known[rows]].mean() / max(np.nanmean(truth[rows]), 1) for rows in grids]
        return float(100 * np.mean(shares))

    return validation_error


def _load(checkpoint: Checkpoint, compute: Compute) -> Tunable:
    if checkpoint.family == BASE:
        from lowtide_tsfm.base.tuning import TunableBase

        return TunableBase(checkpoint, compute)
    if checkpoint.family == MINI:
        from lowtide_tsfm.mini.tuning import TunableMini

        return TunableMini(checkpoint, compute)
    if checkpoint.family == "sundial":
        raise InvalidInputError("sundial is zero-shot only")
    model = load_family(compute, checkpoint)
    assert isinstance(model, Tunable)
    return model


def as_hourly(series: Series) -> Series:
    """The intensities and the mix, averaged to hours. Raises InvalidInputError for a coarser series."""
    if series.step > HOUR:
        raise InvalidInputError(f"series {series.grid!r}: fine-tuning needs steps of an hour or less")
    values = coarsen(series.values, HOUR // series.step)
    mix = {source: coarsen(amounts, HOUR // series.step) for source, amounts in series.mix.items()}
    return Series(series.grid, series.end - len(values) * HOUR, HOUR, values, mix=mix)


def _origins(series: Sequence[Series], cutoff: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (series, position): those whose whole horizon lies before the cutoff, and those that start after it."""
    training = []
    validation = []
    for number, one in enumerate(series):
        positions = np.arange(_MIN_HISTORY_HOURS, len(one.values) - horizon + 1)
        positions = positions[~np.isnan(one.values[positions - 1] + one.values[positions])]
        rows = np.column_stack([np.full(len(positions), number), positions])
        times = one.start + positions * HOUR
        training.append(rows[times + horizon * HOUR <= cutoff])
        validation.append(rows[times >= cutoff])
    for part, name in ((training, "training"), (validation, "validation")):
        if not sum(map(len, part)):
            raise too_short_error(f"the {name} period holds no forecast of {horizon} h")
    return np.concatenate(training), np.concatenate(validation)


def _windows(
    series: Sequence[Series], covariates: Mapping[str, Covariates], model: Tunable, horizon: int, origins: np.ndarray
) -> TuningBatch:
    """The history and the truth around each origin, a row of (series, position)."""
    length = min(model.context_hours, int(origins[:, 1].max()))
    rows = np.stack([take(series[number].values, np.arange(at - length, at + horizon)) for number, at in origins])
    week_hour = [(series[number].start / HOUR + at) % WEEK_HOURS for number, at in origins]
    observed = rows[:, :length]
    truth = rows[:, length:]
    context = np.stack([interpolate(row) for row in observed])
    pasts = []
    for number, at in origins.tolist():
        one = series[number]
        origin = Origin(one.start + at * HOUR, one.start + at * HOUR, horizon)
        pasts.append(view(one, covariates[one.grid], origin, model.context_hours * HOUR, Options(), keep_gaps=True))
    tensor = partial(torch.tensor, dtype=torch.float32, device=model.placement.device)
    return TuningBatch(tensor(context), tensor(observed), tensor(truth), tensor(week_hour), pasts)
