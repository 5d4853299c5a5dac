"""Ridge regressions on the shared features, one for each band of lead times."""

from collections.abc import Sequence

import numpy as np

from lowtide.data.arrays import zeroed
from lowtide.data.series import Floats, Ints, Mask
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.discontinuities import cross_fade
from lowtide.modelling.interfaces import MAX_HORIZON, BatchForecaster, Learner, ModelSpec, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.encoder import FeatureEncoder
from lowtide_statistical.features import FeatureTable
from lowtide_statistical.ridge import ridge
from lowtide_statistical.windows import products

_BAND_STARTS = np.array([0, 1, 2, 4, 7, 12, 18, 24, 36, 48, 72, 96, 192])
_BAND_STOPS = np.append(_BAND_STARTS[1:], MAX_HORIZON // HOUR)
_PENALTY = 0.15
_PENALTY_CYCLES = 365  # With less history than this, the penalty grows in proportion.


class Linear(Learner):
    spec = ModelSpec(
        version="3",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=45 * DAY,
        uses_mix=True,
        uses_covariates=True,
    )

    def fit(self, past: Past) -> Parameters:
        encoder, examples = FeatureEncoder.fit(past)
        table = examples.table
        parameters = encoder.dump()
        spacing = len(past.values) / past.period / len(examples.weights)
        target = zeroed(examples.target)
        edges = np.searchsorted(table.leads, [*_BAND_STARTS, _BAND_STOPS[-1]])
        for tier, (inputs, usable) in enumerate(_design_matrices(table)):
            weights = examples.weights * (examples.known & usable)
            coefficients = np.full((len(_BAND_STARTS), len(inputs)), np.nan, np.float32)
            for band, leads in enumerate(map(slice, edges[:-1], edges[1:])):
                if (cycles := weights[leads].any(0).sum() * spacing) >= 2:
                    penalty = _PENALTY * max(1.0, _PENALTY_CYCLES / cycles)
                    rows = inputs[:, leads].reshape(len(inputs), -1).T
                    coefficients[band] = _robust_ridge(rows, target[leads].ravel(), penalty, weights[leads].ravel())
            parameters[f"coefficients.{tier}"] = coefficients
        return parameters

    def load(self, parameters: Parameters) -> BatchForecaster:
        return _Fitted(parameters)


class _Fitted(BatchForecaster):
    def __init__(self, parameters: Parameters) -> None:
        self._encoder = FeatureEncoder.load(parameters)
        self._parameters = parameters

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        table, notes = self._encoder.encode(pasts, steps)
        anomalies = np.zeros(table.base.shape)
        for tier, (inputs, usable) in enumerate(_design_matrices(table)):
            coefficients = self._parameters[f"coefficients.{tier}"]
            fitted = ~np.isnan(coefficients[:, 0])  # Bands without enough examples have none.
            if fitted.any():
                shares = cross_fade(_BAND_STARTS[fitted], _BAND_STOPS[fitted], len(table.leads))
                answers = (inputs * (coefficients[fitted].T @ shares)[..., None]).sum(0)
                anomalies = np.where(usable & fitted[_bands(table.leads), None], answers, anomalies)
        return self._encoder.decode(pasts, table, anomalies, notes)


def _bands(leads: Ints) -> Ints:
    return np.searchsorted(_BAND_STARTS, leads, side="right") - 1


def _design_matrices(table: FeatureTable) -> list[tuple[Floats, Mask]]:
    """Inputs without covariates, then with each further tier of them, and the rows that each can answer.

    Each has coefficients of its own, so that a forecast falls back gently where covariates run out.
    """
    # The grid's own daily shape is among the ways to tell the time: it deepens and flattens with the weather.
    time_of_day = np.concatenate([table.daily, table.own[-1:]])
    parts = [table.own, table.mix, products(table.own[:4], time_of_day)]
    designs = [(zeroed(np.concatenate(parts)), np.ones(table.base.shape, bool))]
    for expected in table.expected:
        parts += [expected, products(expected[[0, -1]], time_of_day)]
        designs.append((zeroed(np.concatenate([*parts, table.weather])), ~np.isnan(expected[0])))
    return designs


def _robust_ridge(inputs: Floats, target: Floats, penalty: float, weights: Floats) -> Floats:
    """Reweighted towards least absolute error, so that a few outlying days do not set the coefficients."""
    coefficients = ridge(inputs, target, penalty, weights)
    for _ in range(2):
        error = np.abs(target - inputs @ coefficients)
        typical = error[weights > 0].mean()
        coefficients = ridge(inputs, target, penalty, weights / (error + 0.5 * typical + 1e-9) * typical)
    return coefficients
