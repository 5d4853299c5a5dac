"""What the published families share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lowtide.data.times import DAY, HOUR
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past
from lowtide.modelling.torch_runtime import Placement
from lowtide.settings import Compute
from lowtide_tsfm.tunable import Tunable, TuningBatch

DECILES = [level / 10 for level in range(1, 10)]
DEFAULT_CONTEXT = 720  # Hours. CarbonX found 30 days best for four days ahead.

Output = tuple[Tensor, dict[float, Tensor]]  # [series, step]: the point forecast, and quantiles by level.


class Foundation(BatchForecaster):
    """A published torch model as a forecaster. `max_context` is the most steps of history that it can take."""

    worker_pool = "torch"  # One at a time, as they share a device and some are not thread-safe.

    def __init__(
        self, checkpoint: Checkpoint, compute: Compute, module: nn.Module, max_context: int, covariates: bool = False
    ) -> None:
        self.placement = Placement.of(compute)
        self.module = module.to(self.placement.device).eval()
        self.context_hours = min(max_context, DEFAULT_CONTEXT)
        self.max_context = max_context
        spec = ModelSpec(
            min_history=0,
            context=self.context_hours * HOUR,
            max_context=max_context * HOUR,
            auto_history=2 * DAY,
            uses_covariates=covariates,
        )
        self.spec = checkpoint.describe(spec)

    @abstractmethod
    def predict(self, context: Tensor, steps: int, seed: int) -> Output:
        """Forecast `steps` steps from `context`, which is [series, step] without gaps.

        No series may affect another's forecast. `seed` matters only to models that sample.
        """

    def self_test(self) -> None:
        """Make one small forecast, or raise. Weights can load onto a device that then cannot run them."""
        context = 300 + 50 * torch.arange(48.0, device=self.placement.device).sin()
        with torch.inference_mode(), self.placement.running():
            point, _ = self.predict(context[None, -self.max_context :], 1, 0)
        if not point.isfinite().all():
            raise NotReadyError("its trial forecast is not finite")

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        # Only contexts of one length run together: padding would let batch-mates change an answer.
        groups: dict[tuple[int, int], list[int]] = {}
        for index, past in enumerate(pasts):
            length = min(len(past.values), self.max_context)
            groups.setdefault((length, past.options.seed), []).append(index)
        predictions: dict[int, Prediction] = {}
        for (length, seed), indices in groups.items():
            context = torch.tensor(np.stack([pasts[index].values[-length:] for index in indices]), dtype=torch.float32)
            with torch.inference_mode(), self.placement.running():
                output = self.predict(context.to(self.placement.device), steps, seed)
            predictions |= dict(zip(indices, to_predictions(output), strict=True))
        return [predictions[index] for index in range(len(pasts))]


class TunableFoundation(Foundation, Tunable):
    """A published model that can also be fine-tuned."""

    def point_forecast(self, windows: TuningBatch) -> Tensor:
        return self.predict(windows.context, windows.truth.shape[1], seed=0)[0].to(windows.truth.device)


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
