"""Regression on the context, which is how lowtide-base learns a grid in the call that forecasts it.

Tensors are [series, row, hour], in whole days. Their first hours are the past, and the rest lies ahead.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

MEMORY_HOURS = 600
_NEWTON_STEPS = 24


def recency(seen: Tensor, hours: float) -> Tensor:
    """Weights for the past: 0 where it was not `seen`, and else falling by a factor of e every `hours`."""
    age = torch.arange(seen.shape[-1] - 1, -1, -1, device=seen.device)
    return seen * (torch.exp(-age / hours) + 1e-6)


def weighted_mean(rows: Tensor, weights: Tensor) -> Tensor:
    """Over the past, as [series, row, 1]."""
    past = rows[..., : weights.shape[-1]]
    return (past * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-12)


def usual_day(rows: Tensor, weights: Tensor) -> Tensor:
    """The past's weighted mean at each time of day, repeated to the length of `rows`."""
    weights = torch.unflatten(weights, -1, (-1, 24))
    past = torch.unflatten(rows, -1, (-1, 24))[:, :, : weights.shape[2]]
    day = (past * (weights / (weights.sum(2, keepdim=True) + 1e-12))).sum(2)
    return day.repeat(1, 1, rows.shape[-1] // 24)


def delayed(rows: Tensor, hours: int) -> Tensor:
    """Moved later by `hours`, with zeros before."""
    return functional.pad(rows, (hours, 0))[..., :-hours]


def trailing_mean(rows: Tensor, hours: int) -> Tensor:
    totals = rows.cumsum(-1)
    return (totals - delayed(totals, hours)) / hours


def change_products(rows: Tensor, seen: Tensor, memories: Mapping[int, float]) -> Tensor:
    """[series, lag, row, row]: the Gram matrices of the rows' past changes. `memories` are by lag, both in hours.

    Errors last for days, so a fit to changes is better than one to levels.
    """
    past = rows[..., : seen.shape[-1]]
    products = []
    for lag, memory in memories.items():
        weights = recency(seen[..., lag:] * seen[..., :-lag], memory)
        changes = (past[..., lag:] - past[..., :-lag]) * weights.sqrt()
        products.append(changes @ changes.mT)
    return torch.stack(products, 1)


def ridge(products: Tensor, targets: int, penalty: Tensor | float) -> Tensor:
    """[..., target, regressor] coefficients from a Gram matrix, whose first rows are the targets'."""
    gram = products[..., targets:, targets:]
    identity = torch.eye(gram.shape[-1], device=gram.device)
    gram = gram + identity * penalty
    cross = products[..., targets:, :targets]
    if not torch.compiler.is_exporting():
        coefficients: Tensor = torch.linalg.solve_ex(gram, cross)[0].mT
        return coefficients
    # ONNX has no solver. Newton's iteration for the inverse needs only products.
    inverse = identity / gram.abs().sum(-1, keepdim=True)
    twice = 2 * identity
    for _ in range(_NEWTON_STEPS):
        inverse = inverse @ (twice - gram @ inverse)
    return (inverse @ cross).mT
