"""What the two boosted-tree models share: everything but the library."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from lowtide.data.series import Floats
from lowtide.modelling.artefacts import pack_text
from lowtide.modelling.interfaces import Forecaster, Learner, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.encoder import Encoder
from lowtide_statistical.sampling import sample_rows

_ROWS = 30_000


class BoostedTrees(Learner):
    @abstractmethod
    def grow(self, inputs: Floats, target: Floats, weights: Floats) -> bytes:
        """Train on one thread and return the library's own safe format. `target` has a mean magnitude of 1."""

    @abstractmethod
    def restore(self, trees: bytes) -> Callable[[Floats], Floats]: ...

    def fit(self, past: Past) -> Parameters:
        encoder, examples = Encoder.fit(past)
        table, origins, leads = sample_rows(examples, _ROWS)
        inputs = table.rows(origins, leads)
        target = examples.target[origins, leads]
        weights = examples.weights[origins]
        scale = np.abs(target).mean() + 1e-9
        trees = self.grow(inputs, target / scale, weights)
        return {**encoder.dump(), "scale": np.array([scale]), "trees": pack_text(trees)}

    def load(self, parameters: Parameters) -> Forecaster:
        predict = self.restore(parameters["trees"].tobytes())
        return _Fitted(Encoder.load(parameters), predict, float(parameters["scale"][0]))


class _Fitted(Forecaster):
    def __init__(self, encoder: Encoder, predict: Callable[[Floats], Floats], scale: float) -> None:
        self._encoder = encoder
        self._predict = predict
        self._scale = scale

    def forecast(self, past: Past, steps: int) -> Prediction:
        table, notes = self._encoder.encode(past, steps)
        anomaly = self._predict(table.rows(np.zeros_like(table.leads), table.leads)) * self._scale
        return Prediction(self._encoder.decode(past, table, anomaly), notes=notes)
