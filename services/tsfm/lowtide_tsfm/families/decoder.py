"""The causal transformer parts that Sundial and Time-MoE share. Attribute names are the checkpoints' own."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide.errors import NotReadyError

KvCache = dict[nn.Module, tuple[Tensor, Tensor]]  # One call's keys and values so far, by layer.


def check_activation(config: Mapping[str, Any]) -> None:
    """Raise NotReadyError unless the config's activation is SiLU, the only one implemented here."""
    if config.get("hidden_act", "silu") != "silu":
        raise NotReadyError(f"the activation {config['hidden_act']!r} is not supported")


class GatedMlp(nn.Module):
    """A feed-forward layer with a SiLU gate. Its output has the shape of its input."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.gate_proj = nn.Linear(width, inner, bias=False)
        self.up_proj = nn.Linear(width, inner, bias=False)
        self.down_proj = nn.Linear(inner, width, bias=False)

    def forward(self, states: Tensor) -> Tensor:
        output: Tensor = self.down_proj(functional.silu(self.gate_proj(states)) * self.up_proj(states))
        return output


class CausalAttention(nn.Module):
    """Self-attention with rotary positions, in which a token sees only itself and those before it."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        width = config["hidden_size"]
        heads = config["num_attention_heads"]
        self._head_size = width // heads
        self._rotary_base = float(config.get("rope_theta", 10_000))
        shared = self._head_size * (config.get("num_key_value_heads") or heads)
        self.q_proj = nn.Linear(width, width)
        self.k_proj = nn.Linear(width, shared)
        self.v_proj = nn.Linear(width, shared)
        self.o_proj = nn.Linear(width, width, bias=False)

    def forward(self, states: Tensor, kv_cache: KvCache | None = None) -> Tensor:
        """Takes and gives [series, token, width].

        With `kv_cache`, the tokens follow those that it holds, and are added to it.
        """
        query, key, value = (
            project(states).unflatten(2, (-1, self._head_size)).transpose(1, 2)
            for project in (self.q_proj, self.k_proj, self.v_proj)
        )
        earlier = kv_cache.get(self) if kv_cache else None
        done = earlier[0].shape[2] if earlier else 0
        new = states.shape[1]
        query = self._rotate(query, done)
        key = self._rotate(key, done)
        mask = None
        if earlier:
            key = torch.cat([earlier[0], key], 2)
            value = torch.cat([earlier[1], value], 2)
            mask = torch.ones(new, done + new, dtype=torch.bool, device=states.device).tril(done)
        if kv_cache is not None:
            kv_cache[self] = key, value
        mixed = functional.scaled_dot_product_attention(
            query, key, value, mask, is_causal=mask is None, enable_gqa=key.shape[1] != query.shape[1]
        )
        output: Tensor = self.o_proj(mixed.transpose(1, 2).flatten(2))
        return output

    def _rotate(self, heads: Tensor, first_position: int) -> Tensor:
        # Computed on each call: tables kept as buffers are what a meta-device load leaves uninitialised.
        half = self._head_size // 2
        frequencies = self._rotary_base ** (-torch.arange(half, device=heads.device) / half)
        angles = (first_position + torch.arange(heads.shape[2], device=heads.device))[:, None] * frequencies
        low = heads[..., :half]
        high = heads[..., half:]
        cos = angles.cos()
        sin = angles.sin()
        return torch.cat([low * cos - high * sin, high * cos + low * sin], -1).to(heads.dtype)
