"""TimesFM 2.0 and 2.5, through the classes in transformers."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForTimeSeriesPrediction

from lowtide.checkpoints import Checkpoint
from lowtide.learning.runtime import check_complete, standardise
from lowtide.settings import Compute
from lowtide_tsfm.families.base import Output, TunableFoundation, quietly_from_folder
from lowtide_tsfm.tunable import Windows, mean_known


class TimesFm(TunableFoundation):
    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        self._model: Any = quietly_from_folder(AutoModelForTimeSeriesPrediction, checkpoint)
        check_complete(self._model, checkpoint.folder)
        self._levels: list[float] = list(self._model.config.quantiles)
        super().__init__(checkpoint, compute, self._model, self._model.config.context_length)

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        """One call gives a fixed number of steps; for more, its point forecast is appended and it is called again."""
        known, rounds = context, []
        while known.shape[1] < context.shape[1] + steps:
            point, quantiles = self._next(known)
            known = torch.cat([known, point], 1)
            rounds.append(quantiles)
        quantiles = torch.cat(rounds, 1)[:, :steps]
        return known[:, context.shape[1] :][:, :steps], dict(zip(self._levels, quantiles.unbind(2), strict=True))

    def _next(self, known: Tensor) -> tuple[Tensor, Tensor]:
        known, patch, padded = known[:, -self.max_context :], self._model.config.patch_length, {}
        if self._model.config.model_type != "timesfm":  # 2.5 would otherwise pad to all of its 16,384 steps.
            padded["forecast_context_len"] = -(-known.shape[1] // patch) * patch
        output = self._model(past_values=list(known), truncate_negative=False, **padded)
        return output.mean_predictions.float(), output.full_predictions[..., 1:].float()

    def head(self) -> Iterable[nn.Parameter]:
        return (
            value for name, value in self._model.named_parameters() if name.startswith(("horizon_ff", "output_proj"))
        )

    def loss(self, windows: Windows) -> Tensor:
        """The library's own loss is in the series' unit for 2.0 and takes no gaps."""
        point, quantiles = self._next(windows.context)
        _, mean, spread = standardise(windows.context)
        truth = windows.truth[:, : point.shape[1]]
        forecast = torch.cat([point[..., None], quantiles], 2)[:, : truth.shape[1]]
        errors = (truth.nan_to_num()[..., None] - forecast) / (spread + 0.01 * mean)[..., None]
        levels = torch.tensor(self._levels, device=errors.device)
        pinball = (errors[..., 1:] * (levels - (errors[..., 1:] < 0).float())).mean(2)
        return mean_known(errors[..., 0].abs() + pinball, truth)

    def save(self, folder: Path) -> None:
        self._model.save_pretrained(folder)


load = TimesFm
