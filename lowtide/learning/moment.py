"""MOMENT (Goswami et al.): a T5 encoder over patches, trained to rebuild hidden ones. Both services use it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from transformers import T5Config, T5EncoderModel

from lowtide.errors import NotReadyError
from lowtide.learning.runtime import load_strictly
from lowtide.modelling.checkpoints import Checkpoint

_POSITIONS = 5000


class _Positions(nn.Module):
    pe: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("pe", torch.zeros(1, _POSITIONS, width))


class _PatchEmbedding(nn.Module):
    def __init__(self, config: Mapping[str, Any], width: int) -> None:
        super().__init__()
        self.value_embedding = nn.Linear(config["patch_len"], width, bias=config.get("value_embedding_bias", False))
        self.mask_embedding = nn.Parameter(torch.zeros(width))
        self.position_embedding = _Positions(width) if config.get("add_positional_embedding", True) else None

    def forward(self, patches: Tensor, seen: Tensor) -> Tensor:
        tokens = torch.where(seen[..., None], self.value_embedding(patches), self.mask_embedding)
        return tokens + self.position_embedding.pe[:, : tokens.shape[1]] if self.position_embedding else tokens


class Moment(nn.Module):
    """Inputs are [batch, `length`]. `present` is false for left padding, and `observed` for what is to be rebuilt."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.length = int(config["seq_len"])
        self.patch = int(config["patch_len"])
        if config.get("revin_affine") or config.get("patch_stride_len", self.patch) != self.patch:
            raise NotReadyError("MOMENT with revin_affine or with overlapping patches is not supported")
        backbone = T5Config(**config["t5_config"])
        self.width = int(config.get("d_model") or backbone.d_model)
        self.patch_embedding = _PatchEmbedding(config, self.width)
        self.encoder = T5EncoderModel(backbone).encoder
        self.head = nn.ModuleDict({"linear": nn.Linear(self.width, self.patch)})

    @classmethod
    def load(cls, checkpoint: Checkpoint) -> "Moment":
        with torch.device("meta"):
            module = cls(checkpoint.config)
        load_strictly(module, checkpoint.folder)
        return module.eval()

    def encode(self, scaled: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        """A patch counts as present, or as observed, only if all of its steps are."""
        patches, present, observed = (
            torch.unflatten(part, 1, (-1, self.patch)) for part in (scaled, present, observed)
        )
        tokens = self.patch_embedding(patches, observed.all(2))
        states: Tensor = self.encoder(inputs_embeds=tokens, attention_mask=present.all(2).long()).last_hidden_state
        return states

    def rebuild(self, scaled: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        rebuilt: Tensor = self.head["linear"](self.encode(scaled, present, observed)).flatten(1).float()
        return rebuilt

    def forward(self, values: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        scaled, mean, spread = standardise_known(values, present & observed)
        return self.rebuild(scaled, present, observed) * spread + mean


def standardise_known(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scaled by the known steps alone, with zero for NaN; then the mean and the spread."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = torch.where(known, values, 0).sum(1, keepdim=True) / count
    spread = (torch.where(known, values - mean, 0).square().sum(1, keepdim=True) / count).sqrt() + 1e-5
    return ((values - mean) / spread).nan_to_num(0), mean, spread
