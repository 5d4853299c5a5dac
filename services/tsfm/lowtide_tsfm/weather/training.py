"""lowtide-weather in torch, for pretraining and fine-tuning."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor, nn

from lowtide.data.series import Floats
from lowtide.modelling.checkpoints import WEATHER
from lowtide_tsfm.weather.examples import Example
from lowtide_tsfm.weather.network import WEIGHTS_FILE, forecast


class TrainableWeather(nn.Module):
    def __init__(self, weights: Mapping[str, Floats]) -> None:
        super().__init__()
        self._names = list(weights)
        self.weights = nn.ParameterList(torch.tensor(values) for values in weights.values())

    def named(self) -> dict[str, nn.Parameter]:
        """The weights under the names that `network.forecast` knows."""
        return dict(zip(self._names, self.weights, strict=True))

    def arrays(self) -> dict[str, Floats]:
        """The same, for NumPy."""
        return {name: values.detach().numpy() for name, values in self.named().items()}

    def forward(self, example: Example) -> Tensor:
        """The forecast in gCO2eq/kWh."""
        features = example.features
        arrays = {field.name: getattr(features, field.name) for field in fields(features)}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items() if isinstance(array, np.ndarray)}
        intensities: Tensor = features.intensities(forecast(torch, self.named(), replace(features, **tensors)))  # type: ignore[arg-type]
        return intensities

    def loss(self, examples: Sequence[Example]) -> Tensor:
        """About the MAPE, softened near zero. Calm grids count for more than they would there, to be learned too."""
        losses = []
        for example in examples:
            truth = torch.from_numpy(example.truth)
            known = ~truth.isnan()
            relative = (self(example)[known] - truth[known]).abs() / (truth[known] + 0.2 * example.features.offset)
            # A jump that nothing foretold would otherwise drown the rest of the batch.
            typical = (example.features.spread + 0.02) ** 0.5
            losses.append(torch.log1p(relative.mean() / typical))
        return torch.stack(losses).mean()

    def save(self, folder: Path) -> None:
        """Write a checkpoint that the tsfm service can serve."""
        safetensors.numpy.save_file(self.arrays(), folder / WEIGHTS_FILE)
        (folder / "config.json").write_text(json.dumps({"model_type": WEATHER, "format": 1}) + "\n", "utf-8")
