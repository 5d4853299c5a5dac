"""The training loop behind pretraining and fine-tuning."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors.torch import save_model
from torch import Tensor, nn
from tqdm import tqdm

from lowtide.training.finetuning import Tuning
from lowtide.training.muon import Muon

_MAX_GRADIENT_NORM = 1.0
_WARM_UP_SHARE = 0.03  # Of all steps.


@dataclass(frozen=True)
class TrainingPlan:
    """How to train. `learning_rate` is the peak rate, and `validations` is about how many times to validate."""

    steps: int
    learning_rate: float
    weight_decay: float = 0.0
    validations: int = 10
    # Muon on the hidden matrices converges in far fewer steps from scratch; AdamW suits tuning.
    orthogonalize: bool = False
    # On Ctrl-C, end with the best weights so far, if any beat the start.
    may_stop_early: bool = False


@dataclass(frozen=True)
class TrainingResult:
    """The validation error at the start, and with the weights that were kept."""

    error_before: float
    error_after: float
    best_step: int  # 0 if nothing beat the start.
    interrupted: bool = False


def tune(
    module: nn.Module,
    head: Iterable[nn.Parameter],
    next_loss: Callable[[], Tensor],
    validation_error: Callable[[], float],
    tuning: Tuning,
    learning_rates: Mapping[str, float],
    error_before: float | None = None,
) -> TrainingResult:
    """`train` as `tuning` asks: all of `module`, or its `head` alone. `learning_rates` are the defaults, by mode."""
    module.requires_grad_(tuning.mode == "full")
    for parameter in head:
        parameter.requires_grad_(True)
    rate = tuning.learning_rate or learning_rates[tuning.mode]
    plan = TrainingPlan(tuning.steps, rate, validations=tuning.validations, may_stop_early=True)
    return train(module, next_loss, validation_error, plan, error_before=error_before)


def train(
    module: nn.Module,
    next_loss: Callable[[], Tensor],
    validation_error: Callable[[], float],
    plan: TrainingPlan,
    checkpoint: Path | None = None,
    error_before: float | None = None,
) -> TrainingResult:
    """Train the parameters that require gradients, and leave `module` at its best validation error.

    The starting point competes too, so the result is never worse on the validation data. `next_loss` is called once
    a step. If `checkpoint` is given, the weights are saved there whenever they improve. `error_before` is the error to
    beat, if it has been measured already.
    """
    trainable = {name: value for name, value in module.named_parameters() if value.requires_grad}
    optimizers = make_optimizers(trainable, plan)

    def learn(step: int) -> None:
        module.train()
        descend(module, next_loss(), optimizers, plan.learning_rate * _warm_then_cosine(step / (plan.steps + 1)))

    def validate() -> float:
        module.eval()
        with torch.no_grad():
            return validation_error()

    def snapshot() -> dict[str, Tensor]:
        return {name: value.detach().clone() for name, value in trainable.items()}

    before = best = validate() if error_before is None else error_before
    best_step = 0
    best_weights = snapshot()
    every = math.ceil(plan.steps / plan.validations)
    progress = tqdm(range(1, plan.steps + 1), desc="training", unit="step", mininterval=1)
    interrupted = False
    try:
        for step in progress:
            learn(step)
            if step % every == 0 or step == plan.steps:
                error = validate()
                progress.set_postfix(validation=f"{error:.4f}")
                if error < best:
                    best = error
                    best_step = step
                    best_weights = snapshot()
                    if checkpoint:
                        save_model(module, str(checkpoint))
    except KeyboardInterrupt:
        if not (plan.may_stop_early and best_step):
            raise
        interrupted = True
    finally:
        progress.close()
    module.load_state_dict(best_weights, strict=False)
    module.eval()
    return TrainingResult(before, best, best_step, interrupted)


def descend(module: nn.Module, loss: Tensor, optimizers: Iterable[torch.optim.Optimizer], rate: float) -> None:
    """One step down the gradient of `loss`, at this learning rate."""
    module.zero_grad()
    torch.autograd.backward(loss)
    nn.utils.clip_grad_norm_(module.parameters(), _MAX_GRADIENT_NORM)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()


def make_optimizers(named: Mapping[str, nn.Parameter], plan: TrainingPlan) -> list[torch.optim.Optimizer]:
    def is_hidden_matrix(name: str) -> bool:
        return plan.orthogonalize and name.endswith("weight") and named[name].ndim == 2 and "head" not in name

    matrices = [value for name, value in named.items() if is_hidden_matrix(name)]
    others = [value for name, value in named.items() if not is_hidden_matrix(name)]
    optimizers: list[torch.optim.Optimizer] = [torch.optim.AdamW(others, weight_decay=0.0)]
    if matrices:
        optimizers.append(Muon(matrices, plan.weight_decay))
    return optimizers


def _warm_then_cosine(done: float) -> float:
    """The share of the peak learning rate to use when the share `done` of the steps is over."""
    return min(1.0, done / _WARM_UP_SHARE) * (1 + math.cos(math.pi * done)) / 2
