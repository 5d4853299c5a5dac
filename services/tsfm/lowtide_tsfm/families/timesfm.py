"""TimesFM 2.0 and 2.5, through the classes in transformers."""

from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForTimeSeriesPrediction

from lowtide.data.arrays import round_up
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import refuse_missing, standardise
from lowtide.settings import Compute
from lowtide_tsfm.families.base import Output, TunableFoundation, from_local_folder, with_spread_kept
from lowtide_tsfm.tunable import TuningBatch, mean_known


class TimesFm(TunableFoundation):
    """Gives a point forecast, and quantiles at the levels that the checkpoint's config lists."""

    default_context = 2048
    masks_padding = True

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        # 2.5 renames tensors as it loads, so only the loader can tell which are missing.
        self._model, report = from_local_folder(AutoModelForTimeSeriesPrediction, checkpoint, output_loading_info=True)
        refuse_missing(report["missing_keys"])
        config = self._model.config
        self._levels: list[float] = list(config.quantiles)
        super().__init__(checkpoint, compute, self._model, config.context_length, config.patch_length)

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        """One call gives a fixed number of steps; for more, its point forecast is appended and it is called again."""
        known = context
        rounds = []
        while known.shape[1] < context.shape[1] + steps:
            point, quantiles = self._next(known)
            known = torch.cat([known, point], 1)
            rounds.append(quantiles)
        by_level = dict(zip(self._levels, torch.cat(rounds, 1)[:, :steps].unbind(2), strict=True))
        return known[:, context.shape[1] :][:, :steps], with_spread_kept(by_level, rounds[0].shape[1])

    def _next(self, known: Tensor) -> tuple[Tensor, Tensor]:
        """One call's point forecast [series, step] and quantiles [series, step, level]."""
        known = known[:, -self.max_context :]
        # Left to itself it pads to its whole context, for the same answer at several times the cost.
        length = round_up(known.shape[1], self.patch)
        unpadded = [row[padding:] for row, padding in zip(known, known.isnan().sum(1).tolist(), strict=True)]
        output = self._model(past_values=unpadded, forecast_context_len=length, truncate_negative=False)
        return output.mean_predictions.float(), output.full_predictions[..., 1:].float()

    def head(self) -> Iterable[nn.Parameter]:
        return (
            value for name, value in self._model.named_parameters() if name.startswith(("horizon_ff", "output_proj"))
        )

    def loss(self, windows: TuningBatch) -> Tensor:
        """Absolute error plus pinball loss, in units of the context's spread.

        The library's own loss will not do: it takes no gaps, and for 2.0 it is in the series' unit.
        """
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
