"""What the two boosted-tree models share: everything but the library."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lowtide.data.series import Floats
from lowtide.modelling.artefacts import pack_text
from lowtide.modelling.interfaces import BatchForecaster, Learner, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.encoder import FeatureEncoder, sample_cells

_ROWS = 18_000


class BoostedTrees(Learner):
    @abstractmethod
    def train_trees(self, inputs: Floats, target: Floats, weights: Floats) -> bytes:
        """Train on one thread and return the library's own safe format. `target` has a mean magnitude of 1."""

    @abstractmethod
    def load_trees(self, trees: bytes) -> Callable[[Floats], Floats]: ...

    def fit(self, past: Past) -> Parameters:
        encoder, examples = FeatureEncoder.fit(past)
        table, cells, origins = sample_cells(examples, _ROWS)
        inputs = table.rows(cells)
        target = examples.target.take(cells)
        weights = examples.weights[origins]
        scale = np.abs(target).mean() + 1e-9
        trees = self.train_trees(inputs, target / scale, weights)
        return {**encoder.dump(), "scale": np.array([scale]), "trees": pack_text(trees)}

    def load(self, parameters: Parameters) -> BatchForecaster:
        predict = self.load_trees(parameters["trees"].tobytes())
        return _Fitted(FeatureEncoder.load(parameters), predict, float(parameters["scale"][0]))


class _Fitted(BatchForecaster):
    def __init__(self, encoder: FeatureEncoder, predict: Callable[[Floats], Floats], scale: float) -> None:
        self._encoder = encoder
        self._predict = predict
        self._scale = scale

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        table, notes = self._encoder.encode(pasts, steps)
        anomalies = self._predict(table.rows(np.arange(table.base.size))).reshape(table.base.shape) * self._scale
        return self._encoder.decode(pasts, table, anomalies, notes)
