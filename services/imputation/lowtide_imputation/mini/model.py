"""lowtide-mini's imputer, on ONNX Runtime."""

from pathlib import Path

import numpy as np

from lowtide.arrays import interpolate
from lowtide.checkpoints import Checkpoint
from lowtide.onnx import Network
from lowtide.past import period_of
from lowtide.series import Floats
from lowtide_imputation.imputer import Imputer
from lowtide_imputation.mini.features import gather

BUNDLED = Path(__file__).parent / "weights"
WINDOW_DAYS = 98


class Mini(Imputer):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._network = Network(checkpoint.folder / "model.onnx")
        self.card = checkpoint.describe(Imputer.card)

    def fill(self, values: Floats, step: int) -> Floats:
        """A long series is filled a stretch at a time, each from the weeks around it."""
        filled, window = values.copy(), WINDOW_DAYS * period_of(step)
        stretch = window if len(values) <= window else window // 4
        for first in range(0, len(values), stretch):
            gaps = first + np.flatnonzero(np.isnan(values[first : first + stretch]))
            start = max(0, min(first - (window - stretch) // 2, len(values) - window))
            around = values[start : start + window]
            if len(gaps) and not np.isnan(around).all():
                found = gather(around, step, gaps - start)
                filled[gaps] = found.base + found.scale * self._network(hints=found.hints, facts=found.facts)
        return interpolate(filled)
