"""Perceptrons with one hidden layer, trained side by side: one alone is too small to keep a core busy."""

from dataclasses import dataclass, fields

import numpy as np

from lowtide.data.arrays import mean_known, zeroed
from lowtide.data.series import Floats, Mask
from lowtide.modelling.interfaces import Parameters

_HIDDEN = 24
_BATCH = 256
_EPOCHS = 6
_MIN_STEPS = 200  # A short history gets more epochs.
_LEARNING_RATE = 1e-2
_WEIGHT_DECAY = 8e-3  # The penalty on the squares of the weights.
_ADAM_BETA1 = 0.9
_ADAM_BETA2 = 0.999


@dataclass(frozen=True)
class StackedMlps:
    """Each array's first axis is the network. Both layers end with the weights of a constant input."""

    centre: Floats  # [network, input, 1]
    spread: Floats
    hidden: Floats  # [network, unit, input + 1]
    output: Floats  # [network, 1, unit + 1]

    @classmethod
    def fit(cls, inputs: Floats, targets: Floats, weights: Floats) -> "StackedMlps":
        """Learn `targets` [network, row] from `inputs` [network, input, row]. Either may have gaps."""
        centre = zeroed(mean_known(inputs, 2))[..., None]
        spread = np.sqrt(zeroed(mean_known((inputs - centre) ** 2, 2)))[..., None] + np.float32(1e-6)
        known: Mask = ~np.isnan(targets)
        size = np.sqrt(zeroed(mean_known(targets**2, 1)))[:, None] + np.float32(1e-9)
        shares = (known * weights / weights.mean()).astype(np.float32)
        hidden, output = _train_layers(_scaled(inputs, centre, spread), zeroed(targets) / size, shares)
        return cls(centre, spread, hidden, output * size[..., None])

    def run(self, inputs: Floats) -> Floats:
        """[network, row] from [network, input, row]."""
        return _forward(self.hidden, self.output, _scaled(inputs, self.centre, self.spread))[1]

    def dump(self) -> Parameters:
        return {f"networks.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def load(cls, parameters: Parameters) -> "StackedMlps":
        return cls(*(parameters[f"networks.{field.name}"] for field in fields(cls)))


def _scaled(inputs: Floats, centre: Floats, spread: Floats) -> Floats:
    """Standardised, with a gap taken as usual, and followed by the constant input."""
    scaled = zeroed((inputs - centre) / spread).clip(-5, 5)
    return np.concatenate([scaled, np.ones_like(scaled[:, :1])], 1)


def _forward(hidden: Floats, output: Floats, scaled: Floats) -> tuple[Floats, Floats]:
    """The hidden units' activity, and the answer."""
    units = np.maximum(hidden @ scaled, 0)
    return units, (output[..., :-1] @ units + output[..., -1:])[:, 0]


def _train_layers(scaled: Floats, targets: Floats, weights: Floats) -> list[Floats]:
    """Both layers, by Adam on the weighted squared error. The rate falls to zero, so the last step is the best."""
    networks, inputs, rows = scaled.shape
    rng = np.random.default_rng(0)
    layers = [
        rng.normal(0, inputs**-0.5, (networks, _HIDDEN, inputs)).astype(np.float32),
        rng.normal(0, 0.1, (networks, 1, _HIDDEN + 1)).astype(np.float32),
    ]
    means = [np.zeros_like(layer) for layer in layers]
    squares = [np.zeros_like(layer) for layer in layers]
    batches = [
        (scaled.take(chosen, 2), targets[:, chosen], weights[:, chosen] / len(chosen))
        for chosen in np.array_split(rng.permutation(rows), max(1, rows // _BATCH))
    ]
    epochs = max(_EPOCHS, _MIN_STEPS // len(batches))
    order = np.concatenate([rng.permutation(len(batches)) for _ in range(epochs)])
    for step, batch in enumerate(order, 1):
        bias_correction = (1 - _ADAM_BETA2**step) ** 0.5 / (1 - _ADAM_BETA1**step)
        rate = _LEARNING_RATE * (1 - (step - 1) / len(order)) * bias_correction
        for layer, gradient, mean, square in zip(
            layers, _gradients(layers, *batches[batch]), means, squares, strict=True
        ):
            gradient[..., :-1] += _WEIGHT_DECAY * layer[..., :-1]
            mean += (1 - _ADAM_BETA1) * (gradient - mean)
            square += (1 - _ADAM_BETA2) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
    return layers


def _gradients(layers: list[Floats], scaled: Floats, targets: Floats, weights: Floats) -> list[Floats]:
    """The gradient of half the weighted squared error, for each layer."""
    hidden, output = layers
    units, answer = _forward(hidden, output, scaled)
    errors = ((answer - targets) * weights)[:, None]
    by_hidden = output[..., :-1].swapaxes(1, 2) * (((units > 0) * errors) @ scaled.swapaxes(1, 2))
    by_output = np.concatenate([errors @ units.swapaxes(1, 2), errors.sum(2, keepdims=True)], 2)
    return [by_hidden, by_output]
