"""Training examples made by masking observed values, and the loss on them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats, Mask
from lowtide.data.times import period_of
from lowtide_imputation.mini.features import gap_features
from lowtide_imputation.mini.network import ImputerNetwork

_PER_WINDOW = 80  # The most hidden values to take from one window.
_MAX_TARGET = 50  # In units of `GapFeatures.scale`.
_PATCHES_SHARE = 0.8
_PATCH_LENGTHS = [1, 2, 4, 6, 8, 8, 8, 8, 12, 16, 24]  # In steps. A repeated length is drawn more often.


@dataclass(frozen=True)
class MaskedExamples:
    """One row per hidden value: the network's inputs, and the correction that it should give."""

    hints: Tensor
    facts: Tensor
    target: Tensor
    weight: Tensor  # Turns an error into a multiple of linear interpolation's error on the same window.

    @classmethod
    def from_windows(cls, windows: Iterable[tuple[Floats, int]], rng: np.random.Generator) -> "MaskedExamples":
        """Mask random gaps in each window, given as its values and its step, and make examples of them."""
        rows = []
        for truth, step in windows:
            values = np.where(random_mask(len(truth), step, rng), np.nan, truth)
            hidden = np.flatnonzero(np.isnan(values) & ~np.isnan(truth))
            if len(hidden) and not np.isnan(values).all():
                linear_error = np.sqrt(np.mean((interpolate(values) - truth)[hidden] ** 2))
                chosen = np.sort(rng.permutation(hidden)[:_PER_WINDOW])
                found = gap_features(values, step, chosen)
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


def random_mask(count: int, step: int, rng: np.random.Generator) -> Mask:
    """A mask of `count` steps, true where a value is to be hidden. At least one step is left.

    Mostly it hides patches of one length; otherwise single dropouts and outages of up to some days.
    """
    period = period_of(step)
    if rng.random() < _PATCHES_SHARE:
        length = int(rng.choice(_PATCH_LENGTHS))
        patches = rng.random(count // length + 2) < rng.uniform(0.03, 0.8)
        hidden = np.repeat(patches, length)[rng.integers(length) :][:count]
    else:
        # Half of the time the rate is negative, which means no dropouts.
        hidden = rng.random(count) < rng.uniform(-0.1, 0.1)
        for _ in range(1 + count // (10 * period)):
            length = min(count // 2, int(period * np.exp(rng.uniform(-2, 1.8))) + 1)
            start = int(rng.integers(-length // 2, count))
            hidden[max(0, start) : start + length] = True
    hidden[rng.integers(count)] = False
    return hidden
