"""The generations of Chronos that are called through their library's pipelines."""

import inspect
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide.data.times import steps_in
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import Prediction, Request
from lowtide.modelling.past import Past
from lowtide.settings import Compute
from lowtide_tsfm.device import inferring
from lowtide_tsfm.families.base import DECILES, Output, TunableFoundation, to_predictions, with_spread_kept
from lowtide_tsfm.families.chronos.variates import Variates
from lowtide_tsfm.tunable import TuningBatch

# Defaults that would let one caller's series change another's forecast, or round it.
_ALWAYS_OFF = ("cross_learning", "snap_integers")
_GLOBAL_GENERATOR = threading.Lock()  # Held while torch's one random generator is seeded and used.
_IGNORED_LABEL = -100  # transformers leaves these out of the loss.


class _Chronos(TunableFoundation):
    """What the generations of Chronos share: each is called through its pipeline."""

    def __init__(self, checkpoint: Checkpoint, compute: Compute, pipeline: Any) -> None:
        self._pipeline = pipeline
        accepted = inspect.signature(pipeline.predict).parameters
        self._switches = {name: False for name in _ALWAYS_OFF if name in accepted}
        super().__init__(checkpoint, compute, pipeline.model, pipeline.model_context_length, self._patch())

    def _patch(self) -> int:
        return int(self._pipeline.model.chronos_config.input_patch_size)

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        return self._call(list(context.cpu()), steps)

    def _call(self, inputs: Sequence[Any] | Tensor, steps: int) -> Output:
        quantiles, point = self._pipeline.predict_quantiles(
            inputs, prediction_length=steps, quantile_levels=DECILES, **self._switches
        )
        if isinstance(point, list):
            quantiles = torch.cat(quantiles)
            point = torch.cat(point)
        deciles = dict(zip(DECILES, quantiles.unbind(2), strict=True))
        return point, with_spread_kept(deciles, self._pipeline.model_prediction_length)

    def head(self) -> Iterable[nn.Parameter]:
        return self._pipeline.model.output_patch_embedding.parameters()  # type: ignore[no-any-return]

    def save(self, folder: Path) -> None:
        self._pipeline.inner_model.save_pretrained(folder)


class Sampling(_Chronos):
    """The T5 models, which sample tokens."""

    def _patch(self) -> int:
        return 1

    def batch_limit(self, tokens: int) -> int:
        """It gains nothing from a batch, which would only keep other callers waiting."""
        return 1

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


class Bolt(_Chronos):
    """Chronos-Bolt, which gives quantiles directly."""

    masks_padding = True

    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        return self._call(context, steps)

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        """Rolled forward on the median. Serving rolls each quantile forward, at nine times the cost."""
        known = windows.context
        end = known.shape[1] + windows.truth.shape[1]
        while known.shape[1] < end:
            median, _ = self._call(known, min(end - known.shape[1], self._pipeline.model_prediction_length))
            known = torch.cat([known, median.to(known.device)], 1)
        return known[:, windows.context.shape[1] :]

    def loss(self, windows: TuningBatch) -> Tensor:
        truth = windows.truth[:, : self._pipeline.model_prediction_length]
        loss: Tensor = self.module(context=windows.context, target=truth).loss
        return loss


@dataclass(frozen=True, slots=True, kw_only=True)
class MultivariateRequest(Request):
    variates: Variates


class Multivariate(_Chronos):
    """Chronos-2 and later, which read other rows beside the intensity."""

    reads_other_rows = True

    def preprocess(self, past: Past, steps: int) -> MultivariateRequest:
        variates = Variates.of(past, steps, self.max_context)
        rows, length = self.shape(variates)
        return MultivariateRequest(past, steps, self.batch_limit(rows * length), variates=variates)

    def shape(self, variates: Variates) -> tuple[int, int]:
        """Its rows, and the tokens in each."""
        rows, back = variates.behind.shape
        return rows, steps_in(back, self.patch) + 1 + steps_in(variates.ahead.shape[1], self.patch)

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        return self.infer([self.preprocess(past, steps) for past in pasts])

    def infer(self, requests: Sequence[MultivariateRequest]) -> list[Prediction]:  # type: ignore[override]
        groups = defaultdict(list)
        for place, request in enumerate(requests):
            groups[request.variates.behind.shape, request.steps].append(place)
        predictions = {}
        for (_, steps), group in groups.items():
            with inferring(self.placement, len(group)):
                made = to_predictions(self._call([_as_input(requests[place].variates) for place in group], steps))
            for place, prediction in zip(group, made, strict=True):
                predictions[place] = replace(prediction, notes=requests[place].variates.notes)
        return [predictions[place] for place in range(len(requests))]

    def loss(self, windows: TuningBatch) -> Tensor:
        patch = self._pipeline.model.chronos_config.output_patch_size
        truth = windows.truth[:, : self._pipeline.model_prediction_length]
        truth = functional.pad(truth, (0, -truth.shape[1] % patch), value=torch.nan)
        patches = truth.shape[1] // patch
        loss: Tensor = self.module(context=windows.context, future_target=truth, num_output_patches=patches).loss
        return loss


def _as_input(variates: Variates) -> dict[str, Any]:
    others = range(1, len(variates.behind))
    return {
        "target": variates.behind[0],
        "past_covariates": {str(row): variates.behind[row] for row in others},
        "future_covariates": {str(row): variates.ahead[row] for row in others},
    }
