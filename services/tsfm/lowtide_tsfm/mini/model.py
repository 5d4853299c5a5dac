"""lowtide-mini's forecaster, on ONNX Runtime."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lowtide.data.times import DAY, HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import BatchForecaster, Card, Prediction
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past
from lowtide_tsfm.mini.shape import CONTEXT, CONTEXT_DAYS, HORIZON, QUANTILE_LEVELS

BUNDLED = Path(__file__).parent / "weights"
_CARD = Card(context=CONTEXT_DAYS * DAY, auto_history=DAY, needs_hourly=True)


class MiniForecaster(BatchForecaster):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._network = Network(checkpoint.folder / "model.onnx")
        self.card = checkpoint.describe(_CARD)

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        # The network was trained on gaps, and does better knowing of them than taking fills for the truth.
        history = np.full((len(pasts), CONTEXT), np.nan, np.float32)
        for row, past in zip(history, pasts, strict=True):
            row[-len(past.observed) :] = past.observed[-CONTEXT:]
        week_hour = np.array([past.end / HOUR % 168 for past in pasts], np.float32)
        output = self._network(history=history, week_hour=week_hour)
        if steps > HORIZON:  # Stale data. That far out only the weekly pattern is left, so it is repeated.
            output = output[:, :, np.append(np.arange(HORIZON), HORIZON - 168 + np.arange(steps - HORIZON) % 168)]
        return [Prediction(rows[0], dict(zip(QUANTILE_LEVELS, rows[1:], strict=True))) for rows in output[:, :, :steps]]
