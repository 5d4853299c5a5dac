"""lowtide-mini's imputer, on ONNX Runtime."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats, Ints
from lowtide.data.times import period_of
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.onnx import Network
from lowtide_imputation.imputer import Imputer
from lowtide_imputation.mini.features import gap_features

BUNDLED = Path(__file__).parent / "weights"
WINDOW_DAYS = 98
# Of series that are filled together. Past these, the arrays are too large to gain from it.
_MAX_VALUES = 50_000
_MAX_GAPS = 1_000


class MiniImputer(Imputer):
    """The bundled imputer: a baseline for each gap, corrected by a small network."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._network = Network(checkpoint.folder / "model.onnx")
        self.spec = checkpoint.describe(Imputer.spec)

    def fill(self, values: Floats, step: int) -> Floats:
        filled = values.copy()
        gaps = np.flatnonzero(np.isnan(values))
        filled[gaps] = self.fill_at(values, step, gaps)
        return filled

    def fill_at(self, values: Floats, step: int, gaps: Ints) -> Floats:
        """The values at `gaps` alone. A long series is filled a stretch at a time, each from the weeks around it.

        Where those weeks hold no observation, the gaps are interpolated.
        """
        fills = np.full(len(gaps), np.nan)
        window = WINDOW_DAYS * period_of(step)
        stretch = window if len(values) <= window else window // 4
        for first in range(0, len(values), stretch):
            own = slice(*np.searchsorted(gaps, [first, first + stretch]))
            start = max(0, min(first - (window - stretch) // 2, len(values) - window))
            around = values[start : start + window]
            if len(gaps[own]) and not np.isnan(around).all():
                fills[own] = self._predict(around, step, gaps[own] - start)
        return np.where(np.isnan(fills), interpolate(values)[gaps], fills)

    def fill_each(self, batch: Sequence[tuple[Floats, Ints]], step: int) -> list[Floats]:
        count = len(batch[0][0])
        if len(batch) == 1 or count > WINDOW_DAYS * period_of(step):
            return [self.fill_at(values, step, gaps) for values, gaps in batch]
        gap_counts = [len(gaps) for _, gaps in batch]
        if len(batch) * count > _MAX_VALUES or sum(gap_counts) > _MAX_GAPS:
            half = len(batch) // 2
            return self.fill_each(batch[:half], step) + self.fill_each(batch[half:], step)
        rows = np.array([values for values, _ in batch])
        missing = np.concatenate([gaps + row * count for row, (_, gaps) in enumerate(batch)])
        return np.split(self._predict(rows, step, missing), np.cumsum(gap_counts[:-1]))

    def _predict(self, values: Floats, step: int, missing: Ints) -> Floats:
        found = gap_features(values, step, missing)
        return found.base + found.scale * self._network(hints=found.hints, facts=found.facts)
