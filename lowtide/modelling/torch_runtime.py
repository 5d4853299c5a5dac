"""Where torch models run, and how their weights are read and written."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from lowtide.errors import NotReadyError, OverloadedError, Reason
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.settings import Compute

WEIGHTS = "model.safetensors"
WORKER_POOL = "torch"  # Its models run one at a time, as they share a device and some are not thread-safe.
_FIRST_WITH_BFLOAT16 = (8, 0)  # CUDA's compute capability.
_Module = TypeVar("_Module", bound=nn.Module)


@dataclass(frozen=True)
class Placement:
    """The device that a model runs on, and the precision that it computes in."""

    device: torch.device
    dtype: torch.dtype

    @classmethod
    def of(cls, compute: Compute, *, suits_bfloat16: bool = False) -> Self:
        """The configured placement. Raises NotReadyError if the device cannot be used.

        Also sets torch's thread count, for the whole process.
        """
        torch.set_num_threads(compute.threads)
        name = compute.device
        if name == "auto":
            name = _best_device()
        try:
            torch.zeros(1, device=name)
        except (RuntimeError, AssertionError, ImportError) as error:
            raise NotReadyError(
                f"the device {name!r} cannot be used: {str(error).splitlines()[0]}", reason=Reason.DEVICE_UNUSABLE
            ) from error
        device = torch.device(name)
        if compute.dtype != "auto":
            return cls(device, getattr(torch, compute.dtype))
        has_bfloat16 = device.type == "cuda" and torch.cuda.get_device_capability(device) >= _FIRST_WITH_BFLOAT16
        return cls(device, torch.bfloat16 if suits_bfloat16 and has_bfloat16 else torch.float32)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Compute in this precision, and raise OverloadedError if memory runs out.

        Weights and scaling stay in float32: half precision cannot tell 300 from 301.
        """
        try:
            # A cached copy of the weights would be freed under a CUDA graph that reads it.
            with torch.autocast(self.device.type, self.dtype, self.dtype != torch.float32, cache_enabled=False):
                yield
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
                raise OverloadedError("the model ran out of memory") from None
            raise


def load_strictly(build: Callable[[Mapping[str, Any]], _Module], checkpoint: Checkpoint) -> _Module:
    """The network that `build` makes of a checkpoint's config, with its weights: as float32, on the CPU, to evaluate.

    Raises NotReadyError if a tensor is missing, unknown or of the wrong shape.
    """
    with torch.device("meta"):
        module = build(checkpoint.config)
    tensors = {name: value for shard in _shards(checkpoint.folder) for name, value in load_file(shard).items()}
    wanted = {name: value.shape for name, value in module.state_dict().items()}
    _check(wanted, {name: value.shape for name, value in tensors.items()})
    module.load_state_dict({name: value.float() for name, value in tensors.items()}, assign=True)
    return module.eval()


def missing_tensors(module: nn.Module, folder: Path) -> list[str]:
    """The names of the module's parameters that the folder lacks. A tied one may be stored under any of its names."""
    stored = set()
    for shard in _shards(folder):
        with safe_open(shard, "pt") as file:
            stored |= set(file.keys())
    aliases: dict[int, list[str]] = {}
    for name, value in module.named_parameters(remove_duplicate=False):
        aliases.setdefault(id(value), []).append(name)
    return [names[0] for names in aliases.values() if stored.isdisjoint(names)]


def refuse_missing(names: Collection[str]) -> None:
    """Raise NotReadyError if `names`, the tensors that a checkpoint lacks, is not empty.

    transformers fills in a missing tensor at random, and only logs that.
    """
    if names:
        raise NotReadyError(f"the checkpoint lacks the tensor {min(names)}")


def save_published(module: nn.Module, config: Mapping[str, Any], folder: Path) -> None:
    """Write `config.json` and the weights into `folder`, as published checkpoints have them."""
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n", "utf-8")
    save_file({name: value.cpu().contiguous() for name, value in module.state_dict().items()}, folder / WEIGHTS)


def standardise(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row scaled by its own mean and population standard deviation; then those two, each [row, 1]."""
    mean = values.mean(1, keepdim=True)
    spread = values.std(1, correction=0, keepdim=True) + 1e-5
    return (values - mean) / spread, mean, spread


def _best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def _shards(folder: Path) -> list[Path]:
    shards = sorted(folder.glob("model*.safetensors"))
    if not shards:
        raise NotReadyError(f"the checkpoint has no {WEIGHTS}")
    return shards


def _check(wanted: Mapping[str, torch.Size], found: Mapping[str, torch.Size]) -> None:
    for name in sorted(wanted.keys() | found.keys()):
        if name not in found:
            raise NotReadyError(f"the checkpoint lacks the tensor {name}")
        if name not in wanted:
            raise NotReadyError(f"the checkpoint has an unknown tensor {name}")
        if wanted[name] != found[name]:
            raise NotReadyError(f"{name} has shape {list(found[name])}, but config.json implies {list(wanted[name])}")
