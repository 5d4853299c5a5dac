"""lowtide-mini's forecaster, on ONNX Runtime."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.discontinuities import remove_day_jumps
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past

# What the network takes and gives.
CONTEXT_DAYS = 56
HORIZON_DAYS = 21
CONTEXT = 24 * CONTEXT_DAYS
HORIZON = 24 * HORIZON_DAYS
WEEK_HOURS = 7 * 24  # The network's `week_hour` is counted modulo this.
QUANTILE_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

BUNDLED = Path(__file__).parent / "weights"
_METHOD_VERSION = 3  # Of what is done with the network's output. The weights have their own version.
_PERIOD = DAY // HOUR
_GAP = np.float32(np.nan).tobytes()
_SPEC = ModelSpec(context=CONTEXT_DAYS * DAY, auto_history=DAY, needs_hourly=True, reads_gaps=True)


class MiniForecaster(BatchForecaster):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._network = Network(checkpoint.folder / "model.onnx")
        spec = checkpoint.describe(_SPEC)
        self.spec = replace(spec, version=f"{spec.version}.{_METHOD_VERSION}")

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        # The network was trained on gaps, and does better knowing of them than taking fills for the truth.
        history = _as_rows([past.observed for past in pasts])
        week_hour = np.array([past.end / HOUR % WEEK_HOURS for past in pasts], np.float32)
        output = self._network(history=history, week_hour=week_hour)
        curves = remove_day_jumps(repeat_last_week(output, steps), _PERIOD, history[:, None])
        return [Prediction(rows[0], dict(zip(QUANTILE_LEVELS, rows[1:], strict=True))) for rows in curves]


def repeat_last_week(curves: Floats, steps: int) -> Floats:
    """`steps` hours of `curves` [..., lead]. Stale data needs more, and that far out only the week's shape is left."""
    hours = curves.shape[-1]
    if steps <= hours:
        return curves[..., :steps]
    last_week_again = hours - WEEK_HOURS + np.arange(steps - hours) % WEEK_HOURS
    return curves[..., np.append(np.arange(hours), last_week_again)]


def _as_rows(histories: Sequence[Floats]) -> Floats:
    """[series, CONTEXT], padded on the left with gaps.

    They are joined as bytes: NumPy would give up the GIL for each copy, which costs a sixth of the throughput.
    """
    rows = bytearray()
    for history in histories:
        rows += _GAP * (CONTEXT - len(history))
        rows += history[-CONTEXT:].astype(np.float32, copy=False).tobytes()
    return np.frombuffer(rows, np.float32).reshape(-1, CONTEXT)
