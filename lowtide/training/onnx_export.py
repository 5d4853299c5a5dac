"""The bundled networks ship as ONNX alone. Their weights keep their names there, so torch can read them back."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn


def export_network(
    network: nn.Module,
    example: dict[str, Tensor],
    path: Path,
    free_axes: Mapping[str, Mapping[int, str]] | None = None,
    outputs: Sequence[str] = ("output",),
) -> None:
    """Write the network to `path` as ONNX, for batches of any size.

    `example` holds a batch of at least two for each argument of `forward`, by name and in order. `free_axes` names
    each argument's other axes whose length may vary.
    """
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            network.eval(),
            tuple(example.values()),
            input_names=list(example),
            output_names=list(outputs),
            dynamic_shapes=[{0: "batch", **(free_axes or {}).get(name, {})} for name in example],
            optimize=False,  # It would fold and rename weights. ONNX Runtime does the same on loading.
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # The exporter's notes hold stack traces, with the paths of the machine that ran it.
    graph = model.graph
    for part in (model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        part.ClearField("metadata_props")
    onnx.save(model, path)


def load_weights(network: nn.Module, path: Path) -> None:
    """Fill `network` from an ONNX file that `export_network` wrote, and put it in evaluation mode."""
    stored = {tensor.name: tensor for tensor in onnx.load(path).graph.initializer}
    network.load_state_dict({name: torch.tensor(numpy_helper.to_array(stored[name])) for name in network.state_dict()})
    network.eval()


def save_weights(network: nn.Module, graph: Path, path: Path) -> None:
    """Write the ONNX file `graph` to `path` with the network's weights, which is far quicker than a new export."""
    model = onnx.load(graph)
    weights = network.state_dict()
    for tensor in model.graph.initializer:
        if tensor.name in weights:
            tensor.CopyFrom(numpy_helper.from_array(weights[tensor.name].cpu().numpy(), tensor.name))
    onnx.save(model, path)
