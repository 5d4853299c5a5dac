"""Chronos (T5, Bolt, 2 and later), through chronos-forecasting."""

import inspect
import logging
import threading
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from chronos import BaseChronosPipeline, ChronosBoltPipeline, ChronosPipeline
from torch import Tensor, nn
from torch.nn import functional

from lowtide.data.covariates import shortfalls
from lowtide.data.times import HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import Prediction
from lowtide.modelling.past import Past
from lowtide.modelling.torch_runtime import missing_tensors, refuse_missing
from lowtide.settings import Compute
from lowtide_tsfm.families.base import DECILES, Output, TunableFoundation, from_local_folder, to_predictions
from lowtide_tsfm.tunable import TuningBatch

# Defaults that would let one caller's series change another's forecast, or round it.
_ALWAYS_OFF = ("cross_learning", "snap_integers")
_GLOBAL_GENERATOR = threading.Lock()  # Held while torch's one random generator is seeded and used.
_IGNORED_LABEL = -100  # transformers leaves these out of the loss.


class _Chronos(TunableFoundation):
    """What the generations of Chronos share: each is called through its pipeline."""

    takes_covariates = False

    def __init__(self, checkpoint: Checkpoint, compute: Compute, pipeline: Any) -> None:
        self._pipeline = pipeline
        accepted = inspect.signature(pipeline.predict).parameters
        self._switches = {name: False for name in _ALWAYS_OFF if name in accepted}
        super().__init__(checkpoint, compute, pipeline.model, pipeline.model_context_length, self.takes_covariates)

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        return self._call(list(context.cpu()), steps)

    def _call(self, inputs: Sequence[Any], steps: int) -> Output:
        quantiles, point = self._pipeline.predict_quantiles(
            inputs, prediction_length=steps, quantile_levels=DECILES, **self._switches
        )
        if isinstance(point, list):
            quantiles = torch.cat(quantiles)
            point = torch.cat(point)
        return point, dict(zip(DECILES, quantiles.unbind(2), strict=True))

    def head(self) -> Iterable[nn.Parameter]:
        return self._pipeline.model.output_patch_embedding.parameters()  # type: ignore[no-any-return]

    def save(self, folder: Path) -> None:
        self._pipeline.inner_model.save_pretrained(folder)


class _Sampling(_Chronos):
    """The T5 models, which sample tokens."""

    runs_alone = True

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        # Each series runs alone, or its place in the batch would decide which random numbers it gets.
        outputs = [self._seeded([series], steps, seed) for series in context.cpu()]
        point = torch.cat([point for point, _ in outputs])
        return point, {level: torch.cat([quantiles[level] for _, quantiles in outputs]) for level in DECILES}

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        """Runs the batch whole: validation's batches never change, so each series keeps its random numbers."""
        return self._seeded(list(windows.context.cpu()), windows.truth.shape[1], 0)[0].to(windows.truth.device)

    def _seeded(self, inputs: Sequence[Tensor], steps: int, seed: int) -> Output:
        with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return self._call(inputs, steps)

    def head(self) -> Iterable[nn.Parameter]:
        """The output layer, which shares its weights with the embedding, and the norm before it."""
        model = self._pipeline.inner_model
        return [*model.lm_head.parameters(), *model.decoder.final_layer_norm.parameters()]

    def loss(self, windows: TuningBatch) -> Tensor:
        tokenizer = self._pipeline.tokenizer
        length = self._pipeline.model_prediction_length
        device = self.placement.device
        truth = functional.pad(windows.truth.cpu(), (0, length), value=torch.nan)[:, :length]
        tokens, attended, scale = tokenizer.context_input_transform(windows.context.cpu())
        labels, known = tokenizer.label_input_transform(truth, scale)
        inputs = {"input_ids": tokens, "attention_mask": attended, "labels": labels.masked_fill(~known, _IGNORED_LABEL)}
        loss: Tensor = self._pipeline.inner_model(**{name: value.to(device) for name, value in inputs.items()}).loss
        return loss


class _Bolt(_Chronos):
    """Chronos-Bolt, which gives quantiles directly."""

    def loss(self, windows: TuningBatch) -> Tensor:
        truth = windows.truth[:, : self._pipeline.model_prediction_length]
        loss: Tensor = self.module(context=windows.context, target=truth).loss
        return loss


class _WithCovariates(_Chronos):
    """Chronos-2 and later."""

    takes_covariates = True

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        def has_covariates(past: Past) -> bool:
            return bool(past.covariates.names) and past.step == HOUR

        plain = iter(super().forecast_batch([past for past in pasts if not has_covariates(past)], steps))
        return [self._forecast_with_covariates(past, steps) if has_covariates(past) else next(plain) for past in pasts]

    def _forecast_with_covariates(self, past: Past, steps: int) -> Prediction:
        """One series' forecast with its covariates, and notes on those that end early or were left out."""
        names = past.covariates.names
        target = past.values[-self.max_context :]
        window = past.covariate_window(names, len(target), steps)
        behind = window[: len(target)]
        ahead = window[len(target) :]
        usable = [column for column in range(len(names)) if not np.isnan(behind[:, column]).all()]
        inputs: dict[str, Any] = {
            "target": target,
            "past_covariates": {names[column]: behind[:, column].copy() for column in usable},
            "future_covariates": {names[column]: ahead[:, column].copy() for column in usable},
        }
        with torch.inference_mode(), self.placement.running():
            [prediction] = to_predictions(self._call([inputs], steps))
        unused = [
            f"covariate {name} not used: it does not cover the history"
            for name in names
            if name not in inputs["past_covariates"]
        ]
        return replace(prediction, notes=shortfalls(names, ahead) + unused)

    def loss(self, windows: TuningBatch) -> Tensor:
        patch = self._pipeline.model.chronos_config.output_patch_size
        truth = windows.truth[:, : self._pipeline.model_prediction_length]
        truth = functional.pad(truth, (0, -truth.shape[1] % patch), value=torch.nan)
        patches = truth.shape[1] // patch
        loss: Tensor = self.module(context=windows.context, future_target=truth, num_output_patches=patches).loss
        return loss


def load(checkpoint: Checkpoint, compute: Compute) -> TunableFoundation:
    """The forecaster for the checkpoint's generation of Chronos. Raises NotReadyError if a tensor is missing."""
    pipeline = from_local_folder(BaseChronosPipeline, checkpoint)
    # It warns of every forecast that rolls past the native horizon. Its older modules log under their file's path.
    for name in ("chronos", inspect.getfile(type(pipeline))):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "We recommend keeping prediction length")
    refuse_missing(missing_tensors(pipeline.inner_model, checkpoint.folder))
    if isinstance(pipeline, ChronosPipeline):
        return _Sampling(checkpoint, compute, pipeline)
    if isinstance(pipeline, ChronosBoltPipeline):
        return _Bolt(checkpoint, compute, pipeline)
    return _WithCovariates(checkpoint, compute, pipeline)
