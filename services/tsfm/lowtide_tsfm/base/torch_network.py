"""lowtide-base on a GPU, through torch."""

import torch

from lowtide.data.series import Floats
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import WORKER_POOL, Placement
from lowtide.settings import Compute
from lowtide.training.onnx_export import load_weights
from lowtide_tsfm.base.model import BaseForecaster
from lowtide_tsfm.base.network import BaseNetwork
from lowtide_tsfm.device import inferring, self_test


class TorchNetwork:
    """Stands in for `lowtide.modelling.onnx.Network`."""

    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        self.placement = Placement(device, torch.float32)  # Its regressions need that, whatever is configured.
        self.module = BaseNetwork(checkpoint.config["width"], checkpoint.config["layers"])
        load_weights(self.module, checkpoint.folder / "model.onnx")
        self.module.to(device)

    def outputs(self, **inputs: Floats) -> list[Floats]:
        with inferring(self.placement, len(inputs["history"])):
            tensors = {name: torch.tensor(array, device=self.placement.device) for name, array in inputs.items()}
            return [output.cpu().numpy() for output in self.module(**tensors)]


def on_gpu(checkpoint: Checkpoint, compute: Compute) -> BaseForecaster:
    """Raises if torch has no GPU, or cannot make a trial forecast on it."""
    device = Placement.of(compute).device
    if device.type != "cuda":
        raise NotReadyError("torch finds no GPU")
    model = BaseForecaster(checkpoint)
    model.network = TorchNetwork(checkpoint, device)
    model.worker_pool = WORKER_POOL
    self_test(model)
    return model
