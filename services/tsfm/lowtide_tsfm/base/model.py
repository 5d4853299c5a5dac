"""lowtide-base as the tsfm service runs it, on ONNX Runtime."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.discontinuities import remove_day_jumps
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past
from lowtide_tsfm.base.inputs import CONTEXT_DAYS, HORIZON_DAYS, QUANTILE_LEVELS, Inputs, batches
from lowtide_tsfm.mini.model import repeat_last_week

BUNDLED = Path(__file__).parent / "weights"
FORMAT = 1
_ERRORS_IN_95_PERCENT = 6  # The width of that interval, in mean absolute errors of a Laplace distribution.
_JUMP_FADE = 1 / 8  # Of a day.
_SPEC = ModelSpec(
    context=CONTEXT_DAYS * DAY,
    auto_history=DAY,
    auto_expected_error=0.6,
    uses_mix=True,
    uses_covariates=True,
    needs_hourly=True,
    reads_gaps=True,
)


class BaseForecaster(BatchForecaster):
    worker_pool = "slower models"  # It takes ten times as long as lowtide-mini, which should not wait for it.

    def __init__(self, checkpoint: Checkpoint) -> None:
        if checkpoint.config["format"] > FORMAT:
            raise NotReadyError("the checkpoint was written by a newer Lowtide")
        self._network = Network(checkpoint.folder / "model.onnx")
        self.spec = checkpoint.describe(_SPEC)

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        inputs = [Inputs.of(past, steps) for past in pasts]
        predictions = {}
        for places, arguments in batches(inputs):
            for place, curves, effects in zip(places, *self._network.outputs(**arguments), strict=True):
                predictions[place] = _prediction(inputs[place], curves, effects, steps)
        return [predictions[place] for place in range(len(pasts))]


def _prediction(inputs: Inputs, curves: Floats, effects: Floats, steps: int) -> Prediction:
    curves = remove_day_jumps(curves, 24, inputs.history.ravel(), _JUMP_FADE)
    curves = repeat_last_week(curves[:, : 24 * HORIZON_DAYS], steps)
    quantiles = dict(zip(QUANTILE_LEVELS, curves[1:], strict=True))
    sizes = np.abs(effects[: len(inputs.names), :steps]).sum(1) / steps
    effect_of = dict(zip(inputs.names, sizes.tolist(), strict=True))
    errors = (quantiles[0.975] - quantiles[0.025]) / _ERRORS_IN_95_PERCENT
    return Prediction(curves[0], quantiles, notes=inputs.notes, covariate_effects=effect_of, expected_errors=errors)
