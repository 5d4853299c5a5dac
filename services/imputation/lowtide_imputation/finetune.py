"""Fine-tuning an imputer on one grid or many, by hiding observed values."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lowtide.data.arrays import last
from lowtide.data.series import Floats, Series
from lowtide.data.times import period_of
from lowtide.modelling.checkpoints import MINI, Checkpoint
from lowtide.modelling.torch_runtime import Placement, load_strictly, save_published
from lowtide.settings import Compute
from lowtide.training.finetuning import Tuning, too_short_error
from lowtide.training.loop import TrainingResult, tune
from lowtide.training.onnx_export import export_network, load_weights
from lowtide_imputation.mini.masking import MaskedExamples
from lowtide_imputation.mini.model import WINDOW_DAYS
from lowtide_imputation.mini.network import ImputerNetwork

_MIN_OBSERVED = 48
_LEARNING_RATES = {"head": 5e-4, "full": 1e-4}
_MINI_VALIDATION_WINDOWS = 200
_MINI_MAX_TRAINING_WINDOWS = 4000
_MOMENT_VALIDATION_BATCHES = 4


def finetune(
    checkpoint: Checkpoint, series: Sequence[Series], tuning: Tuning, compute: Compute, output: Path
) -> TrainingResult:
    """Tune an imputer on `series`, and write its best weights into the folder `output`.

    The result's errors are root mean squares on values hidden in the validation period, relative to the series' own
    scale. Raises InvalidInputError if either period has too few values.
    """
    torch.manual_seed(tuning.seed)
    cutoff = tuning.cutoff(series)
    training = _enough([one.between(one.start, cutoff) for one in series], "training")
    validation = _enough([one.between(cutoff, one.end) for one in series], "validation")
    tune_family = _tune_mini if checkpoint.family == MINI else _tune_moment
    return tune_family(checkpoint, training, validation, tuning, Placement.of(compute), output)


def _enough(parts: list[Series], name: str) -> list[Series]:
    kept = [part for part in parts if (~np.isnan(part.values)).sum() >= _MIN_OBSERVED]
    if not kept:
        raise too_short_error(f"the {name} period holds fewer than {_MIN_OBSERVED} values")
    return kept


def _random_windows(
    series: Sequence[Series], length: Callable[[int], int], rng: np.random.Generator
) -> Iterator[tuple[Floats, int]]:
    """Endless random stretches that hold observations, each with its step. `length` maps a step to their length."""
    while True:
        one = series[int(rng.integers(len(series)))]
        start = rng.integers(max(0, len(one.values) - length(one.step)) + 1)
        values = one.values[start : start + length(one.step)]
        if not np.isnan(values).all():
            yield values, one.step


def _tune_mini(
    checkpoint: Checkpoint, training: list[Series], validation: list[Series], tuning: Tuning, _: Placement, output: Path
) -> TrainingResult:
    network = ImputerNetwork()
    rng = np.random.default_rng(tuning.seed)
    load_weights(network, checkpoint.folder / "model.onnx")

    def examples(series: list[Series], count: int) -> MaskedExamples:
        windows = _random_windows(series, lambda step: WINDOW_DAYS * period_of(step), rng)
        return MaskedExamples.from_windows((next(windows) for _ in range(count)), rng)

    # Drawn first, so that runs of any length are judged on the same gaps.
    validation_set = examples(validation, _MINI_VALIDATION_WINDOWS)
    training_set = examples(training, min(_MINI_MAX_TRAINING_WINDOWS, 4 * tuning.steps + 50))
    rows = 32 * tuning.batch_size
    outcome = tune(
        network,
        network.head.parameters(),
        lambda: training_set.sample_loss(network, rows),
        lambda: validation_set.error(network),
        tuning,
        _LEARNING_RATES,
    )
    export_network(
        network, {"hints": validation_set.hints[:2], "facts": validation_set.facts[:2]}, output / "model.onnx"
    )
    return outcome


def _tune_moment(
    checkpoint: Checkpoint,
    training: list[Series],
    validation: list[Series],
    tuning: Tuning,
    placement: Placement,
    output: Path,
) -> TrainingResult:
    from lowtide.modelling.moment import Moment, standardise_known

    moment = load_strictly(Moment, checkpoint).to(placement.device)
    rng = np.random.default_rng(tuning.seed)

    def batch(series: list[Series]) -> tuple[Tensor, Tensor]:
        """Random stretches, and a mask of the patches to hide in them. Both are [batch, step]."""
        windows = _random_windows(series, lambda _: moment.length, rng)
        truth = np.stack([last(next(windows)[0], moment.length) for _ in range(tuning.batch_size)])
        patches = rng.random((len(truth), moment.length // moment.patch)) < rng.uniform(0.1, 0.6, (len(truth), 1))
        hidden = np.repeat(patches, moment.patch, 1)
        return torch.tensor(truth, device=placement.device), torch.tensor(hidden, device=placement.device)

    def loss(truth: Tensor, hidden: Tensor) -> Tensor:
        known = ~truth.isnan()
        with placement.running():
            rebuilt: Tensor = moment(truth, known.cumsum(1) > 0, known & ~hidden)
        _, mean, spread = standardise_known(truth, known)
        errors = (rebuilt - truth.nan_to_num()) / (spread + 0.01 * mean)
        return (errors.square() * (known & hidden)).sum() / (known & hidden).sum().clamp(min=1)

    validation_set = [batch(validation) for _ in range(_MOMENT_VALIDATION_BATCHES)]

    def error() -> float:
        return float(torch.stack([loss(*check) for check in validation_set]).mean().sqrt())

    outcome = tune(moment, moment.head.parameters(), lambda: loss(*batch(training)), error, tuning, _LEARNING_RATES)
    save_published(moment, checkpoint.config, output)
    return outcome
