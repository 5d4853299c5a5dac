"""MOMENT as a forecaster: zero-shot by rebuilding hidden patches at the end, or through a fine-tuned linear head."""

from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.nn import functional

from lowtide.data.arrays import round_up
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.moment import Moment, standardise_known
from lowtide.modelling.torch_runtime import load_strictly, save_published
from lowtide.settings import Compute
from lowtide_tsfm.families.base import Output, TunableFoundation
from lowtide_tsfm.tunable import TuningBatch, mean_known

HEAD = "forecast_head.safetensors"


class MomentForecaster(TunableFoundation):
    """Gives a point forecast and no quantiles. It uses a forecasting head if the checkpoint has one."""

    learning_rates: ClassVar[dict[str, float]] = {"head": 1e-4, "full": 1e-4}  # Its head starts from nothing.

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        self._config = checkpoint.config
        self._moment = load_strictly(Moment, checkpoint)
        self._head: nn.Linear | None = None
        super().__init__(checkpoint, compute, nn.ModuleList([self._moment]), self._moment.length, self._moment.patch)
        if (checkpoint.folder / HEAD).exists():
            tensors = load_file(checkpoint.folder / HEAD)
            self._add_head(len(tensors["bias"])).load_state_dict(tensors)

    def batch_limit(self, tokens: int) -> int:
        return super().batch_limit(self.max_context // self.patch)  # It pads every series to that.

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        known = context
        end = context.shape[1] + steps
        while known.shape[1] < end:
            known = torch.cat([known, self._next(known, end - known.shape[1])], 1)
        return known[:, context.shape[1] : end], {}

    def _next(self, known: Tensor, wanted: int) -> Tensor:
        """The steps that follow `known`, from one pass. There may be more or fewer than `wanted`."""
        moment = self._moment
        # A context shorter than one patch would be hidden whole, so its first value fills the patch up.
        known = functional.pad(known[:, None], (max(0, moment.patch - known.shape[1]), 0), "replicate")[:, 0]
        padding = max(0, moment.length - known.shape[1])
        window = functional.pad(known[:, -moment.length :], (padding, 0), value=torch.nan)
        present = ~window.isnan()
        scaled, mean, spread = standardise_known(window, present)
        if self._head:
            ahead: Tensor = self._head(moment.encode(scaled, present, torch.ones_like(present)).flatten(1)).float()
            return ahead * spread + mean
        # Hidden steps push history out of the window, so a long horizon goes a quarter of a window at a time.
        hidden = round_up(min(wanted, moment.length // 4), moment.patch)
        scaled = functional.pad(scaled[:, hidden:], (0, hidden))
        present = functional.pad(present[:, hidden:], (0, hidden), value=True)
        observed = torch.ones_like(present)
        observed[:, -hidden:] = False
        return moment.rebuild(scaled, present, observed)[:, -hidden:] * spread + mean

    def prepare(self, horizon: int) -> None:
        """Add a forecasting head of zeros, unless there is one that covers `horizon` steps."""
        if not self._head or self._head.out_features < horizon:
            for parameter in self._add_head(horizon).parameters():
                nn.init.zeros_(parameter)

    def head(self) -> Iterable[nn.Parameter]:
        return self._head.parameters() if self._head else []

    def loss(self, windows: TuningBatch) -> Tensor:
        spread = windows.context.std(1, keepdim=True) + 0.01 * windows.context.mean(1, keepdim=True) + 1e-3
        errors = (self.point_forecast(windows) - windows.truth.nan_to_num()) / spread
        return mean_known(errors**2, windows.truth)

    def save(self, folder: Path) -> None:
        save_published(self._moment, self._config, folder)
        if self._head:
            save_file({name: value.cpu() for name, value in self._head.state_dict().items()}, folder / HEAD)

    def _add_head(self, horizon: int) -> nn.Linear:
        inputs = self._moment.length // self._moment.patch * self._moment.width
        self._head = nn.Linear(inputs, horizon, device=self.placement.device)
        self.module.add_module("forecast_head", self._head)
        return self._head


load = MomentForecaster
