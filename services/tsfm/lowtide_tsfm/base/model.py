"""lowtide-base as the tsfm service runs it: on ONNX Runtime, unless it is given a `TorchNetwork`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.discontinuities import remove_day_jumps, remove_half_day_jumps
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past
from lowtide_tsfm.base.inputs import CONTEXT_DAYS, HORIZON_DAYS, QUANTILE_LEVELS, Inputs, batches
from lowtide_tsfm.mini.model import repeat_last_week

BUNDLED = Path(__file__).parent / "weights"
FORMAT = 1
_ERRORS_IN_95_PERCENT = 6  # The width of that interval, in mean absolute errors of a Laplace distribution.
_ABLATED_COVARIATES = 3  # Each costs a forecast.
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


class _Runtime(Protocol):
    def outputs(self, **inputs: Floats) -> list[Floats]: ...


class BaseForecaster(BatchForecaster):
    worker_pool = "slower models"  # It takes ten times as long as lowtide-mini, which should not wait for it.

    def __init__(self, checkpoint: Checkpoint) -> None:
        if checkpoint.config["format"] > FORMAT:
            raise NotReadyError("the checkpoint was written by a newer Lowtide")
        self.network: _Runtime = Network(checkpoint.folder / "model.onnx")
        self.spec = checkpoint.describe(_SPEC)

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        inputs = [Inputs.of(past, steps) for past in pasts]
        predictions = []
        for past, own, (curves, terms) in zip(pasts, inputs, self._run(inputs), strict=True):
            effects = self._effects(own, curves[0, :steps], terms) if past.explain else {}
            predictions.append(_prediction(own, curves, effects, steps))
        return predictions

    def _run(self, inputs: Sequence[Inputs]) -> list[tuple[Floats, ...]]:
        outputs: dict[int, tuple[Floats, ...]] = {}
        for places, arguments in batches(inputs):
            outputs.update(zip(places, zip(*self.network.outputs(**arguments), strict=True), strict=True))
        return [outputs[place] for place in range(len(inputs))]

    def _effects(self, inputs: Inputs, point: Floats, terms: Floats) -> dict[str, float]:
        """How far the forecast moves without a covariate, for those with the largest `terms` in the first fit."""
        sizes = np.abs(terms[: len(inputs.names), : len(point)]).sum(1)
        names = [inputs.names[row] for row in np.argsort(-sizes)[:_ABLATED_COVARIATES]]
        ablated = self._run([inputs.without(name) for name in names])
        return {
            name: float(np.abs(curves[0, : len(point)] - point).mean())
            for name, (curves, _) in zip(names, ablated, strict=True)
        }


def _prediction(inputs: Inputs, curves: Floats, effects: dict[str, float], steps: int) -> Prediction:
    """Without the network's own quantiles, so that callers get the calibrated ones."""
    history = inputs.history.ravel()
    curves = remove_half_day_jumps(remove_day_jumps(curves, 24, history, _JUMP_FADE), 24, history)
    curves = repeat_last_week(curves[:, : 24 * HORIZON_DAYS], steps)
    quantiles = dict(zip(QUANTILE_LEVELS, curves[1:], strict=True))
    errors = (quantiles[0.975] - quantiles[0.025]) / _ERRORS_IN_95_PERCENT
    return Prediction(curves[0], notes=inputs.notes, covariate_effects=effects, expected_errors=errors)
