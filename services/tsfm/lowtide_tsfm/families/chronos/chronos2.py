"""Chronos-2, on a pass of our own that takes any mix of lengths, rows and horizons."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lowtide.data.times import steps_in
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import Prediction
from lowtide.settings import Compute
from lowtide_tsfm.device import CudaGraphs, inferring
from lowtide_tsfm.families.base import DECILES
from lowtide_tsfm.families.chronos.network import forecast_quantiles
from lowtide_tsfm.families.chronos.pipelines import Multivariate, MultivariateRequest
from lowtide_tsfm.families.chronos.variates import Variates
from lowtide_tsfm.families.padding import common_size
from lowtide_tsfm.tunable import TuningBatch, mean_known

_GRAPH_SHARE = 1 / 3  # Of a full batch. In a larger pass, the launches hide behind the work.


class Chronos2(Multivariate):
    default_context = 2048
    suits_bfloat16 = True
    tunes_on_covariates = True

    def __init__(self, checkpoint: Checkpoint, compute: Compute, pipeline: Any) -> None:
        super().__init__(checkpoint, compute, pipeline)
        self._levels: list[float] = list(pipeline.quantiles)
        self._forward = partial(forecast_quantiles, self.module)
        self._graphs = CudaGraphs(self._forward) if self.placement.device.type == "cuda" else None

    def infer(self, requests: Sequence[MultivariateRequest]) -> list[Prediction]:  # type: ignore[override]
        reach = self._pipeline.model_prediction_length if set(DECILES) <= set(self._levels) else 0
        # Only the library rolls a forecast forward, or interpolates between levels.
        further = iter(super().infer([request for request in requests if request.steps > reach]))
        near = iter(self._predictions([request.variates for request in requests if request.steps <= reach]))
        return [next(near if request.steps <= reach else further) for request in requests]

    def _predictions(self, series: Sequence[Variates]) -> list[Prediction]:
        predictions = {}
        for group in self.padded_together(list(map(self.shape, series))):
            with inferring(self.placement, len(group)):
                quantiles = self._run([series[place] for place in group]).cpu().numpy()
            for place, curves in zip(group, quantiles[:, list(map(self._levels.index, DECILES))], strict=False):
                deciles = dict(zip(DECILES, curves[:, : series[place].ahead.shape[1]], strict=True))
                predictions[place] = Prediction(deciles[0.5], deciles, notes=series[place].notes)
        return [predictions[place] for place in range(len(series))]

    def _run(self, series: Sequence[Variates]) -> Tensor:
        tokens = sum(rows * length for rows, length in map(self.shape, series))
        if self._graphs and tokens <= _GRAPH_SHARE * self.tokens_per_batch:
            return self._graphs(*self._padded(series, to_common_size=True))
        return self._forward(*self._padded(series))

    def _padded(self, series: Sequence[Variates], *, to_common_size: bool = False) -> list[Tensor]:
        """The arguments of `forecast_quantiles`, on the device."""
        count = len(series)
        past = steps_in(max(one.behind.shape[1] for one in series), self.patch)
        if to_common_size:
            count, past = common_size(count), common_size(past)
        rows = np.zeros(count, np.int64)
        horizons = np.zeros(count, np.int64)
        rows[: len(series)] = [len(one.behind) for one in series]
        horizons[: len(series)] = [steps_in(one.ahead.shape[1], self.patch) for one in series]
        behind = np.full((count, rows.max(), past * self.patch), np.nan, np.float32)
        ahead = np.full((count, rows.max(), horizons.max() * self.patch), np.nan, np.float32)
        for place, one in enumerate(series):
            behind[place, : rows[place], -one.behind.shape[1] :] = one.behind
            ahead[place, : rows[place], : one.ahead.shape[1]] = one.ahead
        return [torch.from_numpy(array).to(self.placement.device) for array in (behind, ahead, rows, horizons)]

    def loss(self, windows: TuningBatch) -> Tensor:
        """The pinball loss over the series' level, plus half of the median's percentage error."""
        truth = windows.truth[:, None, : self._pipeline.model_prediction_length]
        series = [Variates.of(past, truth.shape[-1], self.max_context) for past in windows.pasts]
        quantiles = torch.empty(len(series), len(self._levels), truth.shape[-1], device=truth.device)
        for group in self.padded_together(list(map(self.shape, series))):
            quantiles[group] = self._forward(*self._padded([series[place] for place in group]))[..., : truth.shape[-1]]

        level = windows.context.mean(1)[:, None, None].clamp(min=1)
        errors = truth.nan_to_num() - quantiles
        levels = torch.tensor(self._levels, device=truth.device)[:, None]
        pinball = torch.maximum(levels * errors, (levels - 1) * errors).mean(1, keepdim=True) / level
        median = int(np.abs(np.array(self._levels) - 0.5).argmin())
        percentage = errors[:, median, None].abs() / truth.nan_to_num().maximum(0.1 * level)
        return mean_known(pinball + percentage / 2, truth)

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        predictions = self.forecast_batch(windows.pasts, windows.truth.shape[1])
        return torch.tensor(np.array([prediction.values for prediction in predictions]))
