"""Time-MoE (Shi et al.): a decoder with one token per step, sparse experts and a head for each of several horizons."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.inference import MAX_REACH
from lowtide.modelling.torch_runtime import load_strictly, save_published
from lowtide.settings import Compute
from lowtide_tsfm.families.base import Output, TunableFoundation
from lowtide_tsfm.families.decoder import CausalAttention, GatedMlp, KvCache, check_activation
from lowtide_tsfm.tunable import TuningBatch, mean_known

_BALANCE_WEIGHT = 0.02  # Of the penalty for using the experts unevenly.
_HUBER_DELTA = 2.0


class _Experts(nn.Module):
    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        width = config["hidden_size"]
        inner = config["intermediate_size"]
        self._chosen = config["num_experts_per_tok"]
        self.gate = nn.Linear(width, config["num_experts"], bias=False)
        self.experts = nn.ModuleList(GatedMlp(width, inner // self._chosen) for _ in range(config["num_experts"]))
        self.shared_expert = GatedMlp(width, inner)
        self.shared_expert_gate = nn.Linear(width, 1, bias=False)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and how unevenly the experts were used."""
        tokens = states.flatten(0, 1)
        probabilities = self.gate(tokens).float().softmax(1)
        weights, picks = probabilities.topk(self._chosen, 1)  # The published model does not renormalise these.
        output = (self.shared_expert_gate(tokens).sigmoid() * self.shared_expert(tokens)).float()
        for number, expert in enumerate(self.experts):
            rows, ranks = torch.where(picks == number)
            output.index_add_(0, rows, expert(tokens[rows]) * weights[rows, ranks, None])
        load = torch.bincount(picks.flatten(), minlength=len(self.experts)) / len(tokens)
        return output.view_as(states), len(self.experts) * (load * probabilities.mean(0)).sum()


class _Layer(nn.Module):
    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        width = config["hidden_size"]
        self.input_layernorm = _norm(config)
        self.post_attention_layernorm = _norm(config)
        self.self_attn = CausalAttention(config)
        self.ffn_layer = GatedMlp(width, config["intermediate_size"]) if config.get("use_dense") else _Experts(config)

    def forward(self, states: Tensor, kv_cache: KvCache | None) -> tuple[Tensor, Tensor]:
        """The new states, and how unevenly the experts were used, which is zero for a dense layer."""
        states = states + self.self_attn(self.input_layernorm(states), kv_cache)
        fed = self.ffn_layer(self.post_attention_layernorm(states))
        if not isinstance(fed, tuple):
            return states + fed, states.new_zeros(())
        change, imbalance = fed
        return states + change, imbalance


def _norm(config: Mapping[str, Any]) -> nn.RMSNorm:
    return nn.RMSNorm(config["hidden_size"], config.get("rms_norm_eps", 1e-6))


class _Backbone(nn.Module):
    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        width = config["hidden_size"]
        self.embed_layer = nn.ModuleDict(
            {name: nn.Linear(1, width, bias=False) for name in ("emb_layer", "gate_layer")}
        )
        self.layers = nn.ModuleList(_Layer(config) for _ in range(config["num_hidden_layers"]))
        self.norm = _norm(config)

    def forward(self, scaled: Tensor, kv_cache: KvCache | None = None) -> tuple[Tensor, Tensor]:
        """[series, step] to states [series, step, width], and the layers' mean imbalance."""
        values = scaled[..., None]
        imbalances = []
        gate = functional.silu(self.embed_layer["gate_layer"](values))
        states = (gate * self.embed_layer["emb_layer"](values)).float()
        for layer in self.layers:
            states, imbalance = layer(states, kv_cache)
            imbalances.append(imbalance)
        return self.norm(states), torch.stack(imbalances).mean()


class TimeMoeNetwork(nn.Module):
    """The published network. `horizons` lists how many steps each of its heads gives."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        check_activation(config)
        self.horizons: list[int] = config["horizon_lengths"]
        self.model = _Backbone(config)
        self.lm_heads = nn.ModuleList(
            nn.ModuleDict({"out_layer": nn.Linear(config["hidden_size"], length, bias=False)})
            for length in self.horizons
        )

    def head(self, length: int) -> nn.Module:
        """The output layer that gives `length` steps, which must be one of `horizons`."""
        return self.lm_heads[self.horizons.index(length)].get_submodule("out_layer")

    def forward(self, scaled: Tensor, steps: int) -> Tensor:
        """The `steps` steps after `scaled` [series, step], on the same scale.

        Each round takes the longest head that fits the steps still needed.
        """
        kv_cache: KvCache = {}
        rounds = [scaled]
        left = steps
        while left > 0:
            length = max((horizon for horizon in self.horizons if horizon <= left), default=min(self.horizons))
            states, _ = self.model(rounds[-1], kv_cache)
            rounds.append(self.head(length)(states[:, -1]).float())
            left -= length
        return torch.cat(rounds[1:], 1)[:, :steps]


class TimeMoe(TunableFoundation):
    """Gives a point forecast and no quantiles."""

    module: TimeMoeNetwork

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        network = load_strictly(TimeMoeNetwork, checkpoint)
        self._config = checkpoint.config
        positions = checkpoint.config.get("max_position_embeddings", 4096)
        super().__init__(checkpoint, compute, network, max(positions // 2, positions - MAX_REACH), patch=1)

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        mean, spread = _scale(context)
        return self.module((context - mean) / spread, steps) * spread + mean, {}

    def head(self) -> Iterable[nn.Parameter]:
        return self.module.lm_heads.parameters()

    def loss(self, windows: TuningBatch) -> Tensor:
        """Each head's Huber loss from every position, as in pretraining."""
        mean, spread = _scale(windows.context)
        states, imbalance = self.module.model((windows.context - mean) / spread)
        later = (torch.cat([windows.observed[:, 1:], windows.truth], 1) - mean) / spread
        later = functional.pad(later, (0, max(self.module.horizons)), value=torch.nan)
        losses = []
        for length in self.module.horizons:
            truth = later.unfold(1, length, 1)[:, : states.shape[1]]
            forecast = self.module.head(length)(states).float()
            errors = functional.huber_loss(forecast, truth.nan_to_num(), reduction="none", delta=_HUBER_DELTA)
            losses.append(mean_known(errors, truth))
        total: Tensor = torch.stack(losses).mean() + _BALANCE_WEIGHT * imbalance
        return total

    def save(self, folder: Path) -> None:
        save_published(self.module, self._config | {"torch_dtype": "float32"}, folder)


def _scale(context: Tensor) -> tuple[Tensor, Tensor]:
    return context.mean(1, keepdim=True), context.std(1, correction=0, keepdim=True).clamp(min=1e-5)


load = TimeMoe
