"""Hidden values to learn from, and the error on them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats
from lowtide_imputation.hiding import random_gaps
from lowtide_imputation.mini.features import gather
from lowtide_imputation.mini.network import ImputerNetwork

_PER_WINDOW = 80  # The most hidden values to take from one window.
_MAX_TARGET = 50  # In units of `Evidence.scale`.


@dataclass(frozen=True)
class ExampleSampler:
    """One row per hidden value: the network's inputs, and the correction that it should give."""

    hints: Tensor
    facts: Tensor
    target: Tensor
    weight: Tensor  # Turns an error into a multiple of linear interpolation's error on the same window.

    @classmethod
    def hide_from(cls, windows: Iterable[tuple[Floats, int]], rng: np.random.Generator) -> "ExampleSampler":
        """Hide random gaps in each window, given as its values and its step, and make examples of them."""
        rows = []
        for truth, step in windows:
            values = np.where(random_gaps(len(truth), step, rng), np.nan, truth)
            hidden = np.flatnonzero(np.isnan(values) & ~np.isnan(truth))
            if len(hidden) and not np.isnan(values).all():
                linear_error = np.sqrt(np.mean((interpolate(values) - truth)[hidden] ** 2))
                chosen = np.sort(rng.permutation(hidden)[:_PER_WINDOW])
                found = gather(values, step, chosen)
                weight = found.scale / (linear_error + 0.3 * found.scale.mean())
                target = ((truth[chosen] - found.base) / found.scale).clip(-_MAX_TARGET, _MAX_TARGET)
                rows.append((found.hints, found.facts, target.astype(np.float32), weight.astype(np.float32)))
        return cls(*(torch.from_numpy(np.concatenate(column)) for column in zip(*rows, strict=True)))

    def loss(self, network: ImputerNetwork, rows: Tensor | slice) -> Tensor:
        """The weighted Huber loss on these rows, scaled to equal the mean square where errors are small."""
        error = (network(self.hints[rows], self.facts[rows]) - self.target[rows]) * self.weight[rows]
        return 2 * torch.nn.functional.huber_loss(error, torch.zeros_like(error), delta=2.0)

    def sample_loss(self, network: ImputerNetwork, count: int) -> Tensor:
        """The loss on `count` rows drawn at random."""
        return self.loss(network, torch.randint(len(self.target), (count,)))

    def error(self, network: ImputerNetwork) -> float:
        """The square root of the loss on all rows."""
        return float(self.loss(network, slice(None)).sqrt())
