"""Ridge regressions on the shared features, one for each band of lead times."""

import numpy as np

from lowtide.data.series import Floats, Ints, Mask
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.interfaces import MAX_HORIZON, Card, Forecaster, Learner, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide.modelling.seams import cross_fade
from lowtide_statistical.encoder import Encoder
from lowtide_statistical.features import Table
from lowtide_statistical.ridge import ridge

_BAND_STARTS = np.array([0, 1, 2, 4, 7, 12, 18, 24, 36, 48, 72, 96, 192])
_BAND_STOPS = np.append(_BAND_STARTS[1:], MAX_HORIZON // HOUR)
_PENALTY = 0.15
_PENALTY_CYCLES = 365  # With less history than this, the penalty grows in proportion.


class Linear(Learner):
    card = Card(
        version="2",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=45 * DAY,
        uses_mix=True,
        uses_covariates=True,
    )

    def fit(self, past: Past) -> Parameters:
        encoder, examples = Encoder.fit(past)
        table = examples.table
        bands = _bands(examples.table.leads)
        weights = np.broadcast_to(examples.weights[:, None], examples.target.shape)
        parameters = encoder.dump()
        spacing = len(past.values) / past.period / len(weights)
        for tier, (inputs, usable) in enumerate(_designs(table)):
            coefficients = np.full((len(_BAND_STARTS), inputs.shape[2]), np.nan, np.float32)
            for band in range(len(_BAND_STARTS)):
                rows = examples.known & usable & (bands == band)
                if (cycles := rows.any(1).sum() * spacing) >= 2:
                    penalty = _PENALTY * max(1.0, _PENALTY_CYCLES / cycles)
                    coefficients[band] = _robust_ridge(inputs[rows], examples.target[rows], penalty, weights[rows])
            parameters[f"coefficients.{tier}"] = coefficients
        return parameters

    def load(self, parameters: Parameters) -> Forecaster:
        return _Fitted(parameters)


class _Fitted(Forecaster):
    def __init__(self, parameters: Parameters) -> None:
        self._encoder = Encoder.load(parameters)
        self._parameters = parameters

    def forecast(self, past: Past, steps: int) -> Prediction:
        table, notes = self._encoder.encode(past, steps)
        anomaly = np.zeros(len(table.leads))
        for tier, (inputs, usable) in enumerate(_designs(table)):
            coefficients = self._parameters[f"coefficients.{tier}"]
            fitted = ~np.isnan(coefficients[:, 0])  # Bands without enough examples have none.
            if fitted.any():
                shares = cross_fade(_BAND_STARTS[fitted], _BAND_STOPS[fitted], len(anomaly))
                answer = (inputs[0] * (shares.T @ coefficients[fitted])).sum(1)
                anomaly = np.where(usable[0] & fitted[_bands(table.leads)], answer, anomaly)
        return Prediction(self._encoder.decode(past, table, anomaly), notes=notes)


def _bands(leads: Ints) -> Ints:
    return np.searchsorted(_BAND_STARTS, leads, side="right") - 1


def _designs(table: Table) -> list[tuple[Floats, Mask]]:
    """Inputs without covariates, then with each further tier of them, and the rows that each can answer.

    Each has coefficients of its own, so that a forecast falls back gently where covariates run out.
    """

    # The grid's own daily shape is among the ways to tell the time: it deepens and flattens with the weather.
    time_of_day = np.concatenate([table.daily, table.own[..., -1:]], -1)

    def by_time_of_day(inputs: Floats) -> Floats:
        return (inputs[..., None] * time_of_day[..., None, :]).reshape(*table.base.shape, -1)

    parts = [table.own, table.mix, by_time_of_day(table.own[..., :4])]
    designs = [(np.nan_to_num(np.concatenate(parts, -1)), np.ones(table.base.shape, bool))]
    for expected in table.expected:
        parts += [expected, by_time_of_day(expected[..., [0, -1]])]
        designs.append((np.nan_to_num(np.concatenate([*parts, table.weather], -1)), ~np.isnan(expected[..., 0])))
    return designs


def _robust_ridge(inputs: Floats, target: Floats, penalty: float, weights: Floats) -> Floats:
    """Reweighted towards least absolute error, so that a few wild days do not set the coefficients."""
    coefficients = ridge(inputs, target, penalty, weights)
    for _ in range(2):
        error = np.abs(target - inputs @ coefficients)
        coefficients = ridge(inputs, target, penalty, weights / (error + 0.5 * error.mean() + 1e-9) * error.mean())
    return coefficients
