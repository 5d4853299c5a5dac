"""lowtide-mini's forecaster in torch again, for fine-tuning."""

from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import Placement
from lowtide.settings import Compute
from lowtide.training.onnx_export import export_network, load_weights
from lowtide_tsfm.mini.model import CONTEXT
from lowtide_tsfm.mini.network import MiniEnsemble, forecast_loss
from lowtide_tsfm.tunable import Tunable, TuningBatch


def export_forecaster(network: MiniEnsemble, folder: Path) -> None:
    """Write the network into `folder` as `model.onnx`. This moves it to the CPU."""
    example = {"history": torch.rand(3, CONTEXT), "week_hour": torch.zeros(3)}
    export_network(network.cpu(), example, folder / "model.onnx")


class TunableMini(Tunable):
    """The ensemble in torch, with the weights of a checkpoint's `model.onnx`."""

    module: MiniEnsemble
    context_hours = CONTEXT
    validation_windows = 1024  # They cost little here, and the gains are small enough for noise to hide.

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        self.placement = Placement.of(compute)
        self.module = MiniEnsemble()
        load_weights(self.module, checkpoint.folder / "model.onnx")
        self.module.to(self.placement.device)

    def head(self) -> Iterable[nn.Parameter]:
        return (value for name, value in self.module.named_parameters() if ".head." in name)

    def loss(self, windows: TuningBatch) -> Tensor:
        history = _padded(windows.observed)
        return forecast_loss(self.module(history, windows.week_hour), history, windows.truth)

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        point: Tensor = self.module(_padded(windows.observed), windows.week_hour)[:, 0, : windows.truth.shape[1]]
        return point

    def save(self, folder: Path) -> None:
        export_forecaster(self.module, folder)


def _padded(observed: Tensor) -> Tensor:
    return functional.pad(observed, (CONTEXT - observed.shape[1], 0), value=torch.nan)
