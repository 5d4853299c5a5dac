"""lowtide-base's checkpoints: a `model.onnx`, and a `config.json` that gives the network's size."""

import json
from pathlib import Path

import torch

from lowtide.modelling.checkpoints import BASE
from lowtide.training.onnx_export import export_network
from lowtide_tsfm.base.inputs import SOURCE_GROUPS
from lowtide_tsfm.base.model import FORMAT
from lowtide_tsfm.base.network import BaseNetwork


def save_network(network: BaseNetwork, folder: Path) -> None:
    """Write a checkpoint that the tsfm service can serve. This moves the network to the CPU."""
    network.precision = torch.float32
    with torch.device("cpu"):
        example = {
            "history": torch.rand(3, 7, 24),
            "mix": torch.rand(3, len(SOURCE_GROUPS), 7, 24),
            "covariates": torch.rand(3, 5, 13, 24),
            "week_hour": torch.zeros(3),
        }
        free_axes = {"history": {1: "back"}, "mix": {2: "back"}, "covariates": {1: "variables", 2: "days"}}
        export_network(network.cpu(), example, folder / "model.onnx", free_axes, ("curves", "effects"))
    config = {"model_type": BASE, "format": FORMAT, "width": network.width, "layers": len(network.blocks)}
    (folder / "config.json").write_text(json.dumps(config) + "\n", "utf-8")
