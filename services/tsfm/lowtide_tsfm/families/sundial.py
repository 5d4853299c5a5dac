"""Sundial (Liu et al.): a decoder over patches, with a flow that turns noise into sample paths. Zero-shot only."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import load_strictly, standardise
from lowtide.settings import Compute
from lowtide_tsfm.families.base import DECILES, Foundation, Output, with_spread_kept
from lowtide_tsfm.families.decoder import CausalAttention, GatedMlp, check_activation

SAMPLES = 20
_MAX_CONTEXT = 2880
_TIME_FEATURES = 256


class _Embedding(nn.Module):
    def __init__(self, patch: int, inner: int, width: int) -> None:
        super().__init__()
        self._patch = patch
        self.hidden_layer = nn.Linear(2 * patch, inner)
        self.output_layer = nn.Linear(inner, width)
        self.residual_layer = nn.Linear(2 * patch, width)

    def forward(self, scaled: Tensor) -> Tensor:
        """[series, step] to [series, patch, width]. The first patch is padded on the left."""
        padding = (-scaled.shape[1] % self._patch, 0)
        halves = (functional.pad(part, padding) for part in (scaled, torch.ones_like(scaled)))
        patches = torch.cat([torch.unflatten(half, 1, (-1, self._patch)) for half in halves], 2)
        tokens: Tensor = self.output_layer(functional.silu(self.hidden_layer(patches))) + self.residual_layer(patches)
        return tokens


class _Layer(nn.Module):
    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        width = config["hidden_size"]
        self.norm1 = nn.LayerNorm(width)
        self.self_attn = CausalAttention(config)
        self.norm2 = nn.LayerNorm(width)
        self.ffn_layer = GatedMlp(width, config["intermediate_size"])

    def forward(self, states: Tensor) -> Tensor:
        states = states + self.self_attn(self.norm1(states))
        output: Tensor = states + self.ffn_layer(self.norm2(states))
        return output


class _Backbone(nn.Module):
    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.embed_layer = _Embedding(config["input_token_len"], config["intermediate_size"], config["hidden_size"])
        self.layers = nn.Sequential(*(_Layer(config) for _ in range(config["num_hidden_layers"])))
        self.norm = nn.LayerNorm(config["hidden_size"])

    def forward(self, scaled: Tensor) -> Tensor:
        """[series, step] to the last token's state, [series, width]."""
        summary: Tensor = self.norm(self.layers(self.embed_layer(scaled))[:, -1])
        return summary


def _two_layers(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width))


class _FlowBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.in_ln = nn.LayerNorm(width, eps=1e-6)
        self.mlp = _two_layers(width, width)
        self.adaLN_modulation = nn.Sequential(nn.SiLU(), nn.Linear(width, 3 * width))

    def forward(self, state: Tensor, condition: Tensor) -> Tensor:
        shift, scale, gate = self.adaLN_modulation(condition).chunk(3, -1)
        output: Tensor = state + gate * self.mlp(self.in_ln(state) * (1 + scale) + shift)
        return output


class _FlowOutput(nn.Module):
    def __init__(self, width: int, length: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, length)
        self.adaLN_modulation = nn.Sequential(nn.SiLU(), nn.Linear(width, 2 * width))

    def forward(self, state: Tensor, condition: Tensor) -> Tensor:
        shift, scale = self.adaLN_modulation(condition).chunk(2, -1)
        output: Tensor = self.linear(functional.layer_norm(state, state.shape[-1:], eps=1e-6) * (1 + scale) + shift)
        return output


class _Flow(nn.Module):
    def __init__(self, width: int, length: int, depth: int, steps: int) -> None:
        super().__init__()
        self._steps = steps
        self.time_embed = nn.ModuleDict({"mlp": _two_layers(_TIME_FEATURES, width)})
        self.cond_embed = nn.Linear(width, width)
        self.input_proj = nn.Linear(length, width)
        self.res_blocks = nn.ModuleList(_FlowBlock(width) for _ in range(depth))
        self.final_layer = _FlowOutput(width, length)

    def forward(self, summary: Tensor, noise: Tensor) -> Tensor:
        """Turn `noise` [sample, step] into paths [series, sample, step], guided by `summary` [series, width].

        The conditioning is the same for all of a series' samples, so it is computed once.
        """
        half = _TIME_FEATURES // 2
        frequencies = torch.exp(-math.log(10_000) * torch.arange(half, device=noise.device) / half)
        angles = (1000 * torch.arange(self._steps, device=noise.device) / self._steps)[:, None] * frequencies
        series = self.cond_embed(summary)[:, None]
        paths = noise.expand(len(summary), -1, -1)
        for time in self.time_embed["mlp"](torch.cat([angles.cos(), angles.sin()], 1)):
            state = self.input_proj(paths)
            condition = series + time
            for block in self.res_blocks:
                state = block(state, condition)
            paths = paths + (self.final_layer(state, condition) - noise) / self._steps
        return paths


class SundialNetwork(nn.Module):
    """The published network. One pass gives `length` steps."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        check_activation(config)
        self.length = int(config["output_token_lens"][-1])
        self.model = _Backbone(config)
        flow = _Flow(config["hidden_size"], self.length, config["flow_loss_depth"], config["num_sampling_steps"])
        self.flow_loss = nn.ModuleDict({"net": flow})

    def forward(self, context: Tensor, steps: int, samples: int, seed: int) -> Tensor:
        """Sample paths [series, sample, step] that follow `context` [series, step], in its unit.

        Every series gets the same noise, so its place in the batch does not matter.
        """
        scaled, mean, spread = standardise(context)
        generator = torch.Generator().manual_seed(seed)
        rounds = []
        for _ in range(math.ceil(steps / self.length)):
            noise = torch.randn(samples, self.length, generator=generator).to(context.device)
            rounds.append(self.flow_loss["net"](self.model(scaled), noise))
            scaled = torch.cat([scaled, rounds[-1].median(1).values], 1)
        return torch.cat(rounds, 2)[..., :steps] * spread[:, None] + mean[:, None]


class Sundial(Foundation):
    """Forecasts the mean and the deciles of `SAMPLES` sample paths."""

    module: SundialNetwork

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        paths = self.module(context, steps, SAMPLES, seed)
        deciles = paths.quantile(torch.tensor(DECILES, device=paths.device), dim=1)
        return paths.mean(1), with_spread_kept(dict(zip(DECILES, deciles, strict=True)), self.module.length)


def load(checkpoint: Checkpoint, compute: Compute) -> Sundial:
    """The checkpoint's forecaster. Raises NotReadyError if the weights do not fit the config."""
    network = load_strictly(SundialNetwork, checkpoint)
    return Sundial(checkpoint, compute, network, _MAX_CONTEXT, checkpoint.config["input_token_len"])
