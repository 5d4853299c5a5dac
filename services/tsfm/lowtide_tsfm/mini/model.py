"""lowtide-mini's forecaster, on ONNX Runtime."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowtide.data.times import DAY, HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.interfaces import BatchForecaster, Card, Prediction
from lowtide.modelling.onnx import Network
from lowtide.modelling.past import Past
from lowtide.modelling.seams import close_seams
from lowtide_tsfm.mini.shape import CONTEXT, CONTEXT_DAYS, HORIZON, QUANTILE_LEVELS, WEEK_HOURS

BUNDLED = Path(__file__).parent / "weights"
_METHOD_VERSION = 2  # Of what is done with the network's output. The weights have their own version.
_CARD = Card(context=CONTEXT_DAYS * DAY, auto_history=DAY, needs_hourly=True)


class MiniForecaster(BatchForecaster):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._network = Network(checkpoint.folder / "model.onnx")
        card = checkpoint.describe(_CARD)
        self.card = replace(card, version=f"{card.version}.{_METHOD_VERSION}")

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        # The network was trained on gaps, and does better knowing of them than taking fills for the truth.
        history = np.full((len(pasts), CONTEXT), np.nan, np.float32)
        for row, past in zip(history, pasts, strict=True):
            row[-len(past.observed) :] = past.observed[-CONTEXT:]
        week_hour = np.array([past.end / HOUR % WEEK_HOURS for past in pasts], np.float32)
        output = self._network(history=history, week_hour=week_hour)
        if steps > HORIZON:  # Stale data. That far out only the weekly pattern is left, so it is repeated.
            last_week_again = HORIZON - WEEK_HOURS + np.arange(steps - HORIZON) % WEEK_HOURS
            output = output[:, :, np.append(np.arange(HORIZON), last_week_again)]
        predictions = []
        for past, rows in zip(pasts, output[:, :, :steps], strict=True):
            values, *quantiles = close_seams(rows, past.period, past.values)
            predictions.append(Prediction(values, dict(zip(QUANTILE_LEVELS, quantiles, strict=True))))
        return predictions
