"""lowtide-base in torch again, for fine-tuning."""

import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor, nn

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import Placement
from lowtide.settings import Compute
from lowtide.training.onnx_export import save_weights
from lowtide_tsfm.base.inputs import CONTEXT_DAYS, Inputs, batches
from lowtide_tsfm.base.network import BaseNetwork, forecast_loss
from lowtide_tsfm.base.torch_network import TorchNetwork
from lowtide_tsfm.tunable import Tunable, TuningBatch


class TunableBase(Tunable):
    module: BaseNetwork
    tunes_on_covariates = True
    context_hours = 24 * CONTEXT_DAYS
    learning_rates: ClassVar[dict[str, float]] = {"head": 3e-4, "full": 1e-4}

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        self._folder = checkpoint.folder
        network = TorchNetwork(checkpoint, Placement.of(compute).device)
        self.placement = network.placement
        self.module = network.module

    def head(self) -> Iterable[nn.Parameter]:
        return self.module.head.parameters()

    def loss(self, windows: TuningBatch) -> Tensor:
        losses = [
            len(places) * forecast_loss(curves, history, windows.truth[places])
            for places, history, curves in self._forecasts(windows)
        ]
        return torch.stack(losses).sum() / len(windows.truth)

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        points = torch.empty_like(windows.truth)
        for places, _, curves in self._forecasts(windows):
            points[places] = curves[:, 0, : points.shape[1]]
        return points

    def save(self, folder: Path) -> None:
        shutil.copyfile(self._folder / "config.json", folder / "config.json")
        save_weights(self.module, self._folder / "model.onnx", folder / "model.onnx")

    def _forecasts(self, windows: TuningBatch) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """For each group of windows of one shape: their places, their histories, and the network's curves."""
        for places, arrays in batches([Inputs.of(past, windows.truth.shape[1]) for past in windows.pasts]):
            arguments = {name: torch.tensor(array, device=self.placement.device) for name, array in arrays.items()}
            yield places, arguments["history"].flatten(1), self.module(**arguments)[0]
