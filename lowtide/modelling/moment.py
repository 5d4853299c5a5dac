"""MOMENT (Goswami et al.): a T5 encoder over patches, trained to rebuild hidden ones. Both services use it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from transformers import T5Config, T5EncoderModel

from lowtide.errors import NotReadyError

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
        """[batch, patch, step] to [batch, patch, width]. A patch that is not `seen` becomes the mask token."""
        tokens = torch.where(seen[..., None], self.value_embedding(patches), self.mask_embedding)
        if self.position_embedding is None:
            return tokens
        return tokens + self.position_embedding.pe[:, : tokens.shape[1]]


class Moment(nn.Module):
    """The published network. Its methods take tensors of [batch, `length`].

    `present` is false for left padding, and `observed` is false for the steps that are to be rebuilt.
    """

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

    def encode(self, scaled: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        """The encoder's states, [batch, patch, width]. A patch is present, or observed, only if all its steps are."""
        patches, present, observed = (
            torch.unflatten(part, 1, (-1, self.patch)) for part in (scaled, present, observed)
        )
        tokens = self.patch_embedding(patches, observed.all(2))
        states: Tensor = self.encoder(inputs_embeds=tokens, attention_mask=present.all(2).long()).last_hidden_state
        return states

    def rebuild(self, scaled: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        """Every step as the network rebuilds it, [batch, `length`], on the scale of `scaled`."""
        rebuilt: Tensor = self.head["linear"](self.encode(scaled, present, observed)).flatten(1).float()
        return rebuilt

    def forward(self, values: Tensor, present: Tensor, observed: Tensor) -> Tensor:
        """Like `rebuild`, but takes and gives values in the series' own unit."""
        scaled, mean, spread = standardise_known(values, present & observed)
        return self.rebuild(scaled, present, observed) * spread + mean


def standardise_known(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row scaled by its `known` steps alone, with zero for NaN; then its mean and spread, each [batch, 1]."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = torch.where(known, values, 0).sum(1, keepdim=True) / count
    spread = (torch.where(known, values - mean, 0).square().sum(1, keepdim=True) / count).sqrt() + 1e-5
    return ((values - mean) / spread).nan_to_num(0), mean, spread
