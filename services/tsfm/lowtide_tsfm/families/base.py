"""What the published families share."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR, steps_in
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction, Request
from lowtide.modelling.past import Past
from lowtide.modelling.torch_runtime import WORKER_POOL, Placement
from lowtide.settings import Compute
from lowtide_tsfm.device import inferring, tokens_per_batch
from lowtide_tsfm.families.padding import left_padded, similar_shapes
from lowtide_tsfm.tunable import Tunable, TuningBatch

DECILES = [level / 10 for level in range(1, 10)]
_CPU_HINDCAST_STRIDE = 8  # In days. Each weekday gets its turn.
_PASS_COST = 1 / 16  # What a pass costs however small it is, as a share of a full batch.

Output = tuple[Tensor, dict[float, Tensor]]  # [series, step]: the point forecast, and quantiles by level.


class Foundation(BatchForecaster):
    """A published torch model as a forecaster. It takes up to `max_context` steps of history, `patch` to a token."""

    worker_pool = WORKER_POOL
    default_context = 720  # Hours. CarbonX found 30 days best for four days ahead.
    reads_other_rows = False  # The mix and the covariates.
    masks_padding = False  # Whether NaN before a context leaves its forecast as it is.
    suits_bfloat16 = False  # Whether that has been shown to do its forecasts no harm.

    def __init__(
        self, checkpoint: Checkpoint, compute: Compute, module: nn.Module, max_context: int, patch: int
    ) -> None:
        self.placement = Placement.of(compute, suits_bfloat16=self.suits_bfloat16)
        self.module = module.to(self.placement.device).eval()
        self.context_hours = min(max_context, self.default_context)
        self.max_context = max_context
        self.patch = patch
        self.tokens_per_batch = tokens_per_batch(self.placement.device, module)
        self._max_batch = compute.max_batch
        spec = ModelSpec(
            min_history=0,
            context=self.context_hours * HOUR,
            max_context=max_context * HOUR,
            auto_history=2 * DAY,
            auto_hindcast_stride=_CPU_HINDCAST_STRIDE if self.placement.device.type == "cpu" else 0,
            uses_mix=self.reads_other_rows,
            uses_covariates=self.reads_other_rows,
        )
        self.spec = checkpoint.describe(spec)

    @abstractmethod
    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        """Forecast `steps` steps from `context`, which is [series, step] without gaps, but for any padding.

        No series may affect another's forecast. `seed` matters only to models that sample.
        """

    def preprocess(self, past: Past, steps: int) -> Request:
        return Request(past, steps, self.batch_limit(steps_in(min(len(past.values), self.max_context), self.patch)))

    def batch_limit(self, tokens: int) -> int:
        """How many series of so many tokens fill a batch."""
        fitting = max(1, self.tokens_per_batch // tokens)
        return min(fitting, self._max_batch or fitting)

    def padded_together(self, shapes: Sequence[tuple[int, int]]) -> list[list[int]]:
        """Groups of places in `shapes`, which are (rows, tokens in each), that are best run in one pass."""
        return similar_shapes(shapes, _PASS_COST * self.tokens_per_batch)

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        contexts = [past.values[-self.max_context :] for past in pasts]
        predictions: dict[int, Prediction] = {}
        for group in self._passes(contexts, [past.options.seed for past in pasts]):
            context = torch.from_numpy(left_padded([contexts[place] for place in group]))
            with inferring(self.placement, len(group)):
                output = self.predict(context.to(self.placement.device), steps, pasts[group[0]].options.seed)
                predictions |= dict(zip(group, to_predictions(output), strict=True))
        return [predictions[place] for place in range(len(pasts))]

    def _passes(self, contexts: Sequence[Floats], seeds: Sequence[int]) -> list[list[int]]:
        if self.masks_padding:  # None of those models samples.
            return self.padded_together([(1, steps_in(len(context), self.patch)) for context in contexts])
        groups = defaultdict(list)
        for place, (context, seed) in enumerate(zip(contexts, seeds, strict=True)):
            groups[len(context), seed].append(place)
        return list(groups.values())


class TunableFoundation(Foundation, Tunable):
    """A published model that can also be fine-tuned."""

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        return self.predict(windows.context, windows.truth.shape[1], seed=0)[0].to(windows.truth.device)


def with_spread_kept(quantiles: dict[float, Tensor], native_steps: int) -> dict[float, Tensor]:
    """Past `native_steps`, each quantile stays at least as far from the median as it was 24 steps before.

    A model that rolls forward takes its own forecast for observations, and so becomes sure of the next hours again.
    """
    median = quantiles[min(quantiles, key=lambda level: abs(level - 0.5))]
    lag = min(24, native_steps)
    kept = {}
    for level, curve in quantiles.items():
        distance = curve - median
        further = torch.minimum if level < 0.5 else torch.maximum
        for first in range(native_steps, curve.shape[1], lag):
            own = distance[:, first : first + lag]
            own.copy_(further(own, distance[:, first - lag :][:, : own.shape[1]]))
        kept[level] = torch.cat([curve[:, :native_steps], (median + distance)[:, native_steps:]], 1)
    return kept


def to_predictions(output: Output) -> list[Prediction]:
    """One prediction per series of a batch's output, as float32 arrays."""
    point = output[0].float().cpu().numpy()
    quantiles = {level: values.float().cpu().numpy() for level, values in output[1].items()}
    predictions = []
    for row in range(len(point)):
        own_quantiles = {level: values[row] for level, values in quantiles.items()}
        predictions.append(Prediction(point[row], own_quantiles))
    return predictions


def from_local_folder(loader: Any, checkpoint: Checkpoint, **options: Any) -> Any:
    """`from_pretrained` with no remote code, no pickles, no network and no progress bars."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return loader.from_pretrained(
        checkpoint.folder,
        dtype=torch.float32,
        use_safetensors=True,
        trust_remote_code=False,
        local_files_only=True,
        **options,
    )
