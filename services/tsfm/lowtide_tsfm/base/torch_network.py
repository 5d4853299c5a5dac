"""lowtide-base on a GPU, through torch."""

import torch

from lowtide.data.series import Floats
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import Placement
from lowtide.training.onnx_export import load_weights
from lowtide_tsfm.base.network import BaseNetwork
from lowtide_tsfm.device import inferring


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
