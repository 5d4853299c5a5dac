"""DACF (Maji, Sitaraman and Shenoy): a small network per source, whose forecast mix gives the intensity."""

import warnings
from collections.abc import Callable

import numpy as np

from lowtide.data.mix import check_source
from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import Card, Forecaster, Learner, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.encoder import Encoder
from lowtide_statistical.features import Table
from lowtide_statistical.mix_forecast import generation, predict_from_mix
from lowtide_statistical.models.ewma import smoothed_cycle
from lowtide_statistical.models.persistence import repeat_last_cycle
from lowtide_statistical.regressors import seasonal_forecast
from lowtide_statistical.sampling import sample_rows
from lowtide_statistical.steadying import steadied

_ROWS = 20_000
_HIDDEN = 24
_MAX_EPOCHS = 12
_PATIENCE = 2
_VALIDATION_EVERY = 7  # One block of a week in this many.
_COVARIATE = "covariate:"
_REPLACEMENTS: dict[str, Callable[[Floats, int], Floats]] = {
    "persistence": lambda amounts, steps: repeat_last_cycle(amounts, 24, steps),
    "ewma": lambda amounts, steps: smoothed_cycle(amounts, 24, steps),
    "sarimax": lambda amounts, steps: seasonal_forecast(amounts[-7 * 24 :], steps),
}


class Dacf(Learner):
    card = Card(
        version="2",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=180 * DAY,
        uses_mix=True,
        needs_mix=True,
        uses_covariates=True,
        needs_hourly=True,
    )

    def fit(self, past: Past) -> Parameters:
        encoder, examples = Encoder.fit(past)
        table, origins, leads = sample_rows(examples, _ROWS)
        held_out = origins // 7 % _VALIDATION_EVERY == 1
        parameters = encoder.dump()
        for column, source in enumerate(encoder.sources):
            inputs = _inputs(table, column, origins, leads)
            target = examples.source_targets[origins, leads, column]
            known = ~np.isnan(target)
            if (known & ~held_out).any():
                network = _train(inputs[known], target[known], examples.weights[origins][known], held_out[known])
                parameters |= {f"{source}.{name}": array for name, array in network.items()}
        return parameters

    def load(self, parameters: Parameters) -> Forecaster:
        return _Fitted(parameters)


class _Fitted(Forecaster):
    def __init__(self, parameters: Parameters) -> None:
        self._encoder = Encoder.load(parameters)
        self._parameters = parameters

    def forecast(self, past: Past, steps: int) -> Prediction:
        table, notes = self._encoder.encode(past, steps)
        history = generation(past)
        rows = (np.zeros_like(table.leads), table.leads)
        # Sources too small for a network of their own keep their usual day.
        mix = {source: smoothed_cycle(amounts, 24, steps) for source, amounts in history.items()}
        for column, source in enumerate(self._encoder.sources):
            network = {
                name.partition(".")[2]: v for name, v in self._parameters.items() if name.startswith(f"{source}.")
            }
            if network and source in history:
                change = _run(network, _inputs(table, column, *rows))
                scale = self._encoder.generation
                mix[source] = scale * steadied(table.source_base[0, :, column], change, history[source] / scale, table)
        for source, name in past.options.source_models.items():
            check_source(source)
            if source not in history:
                raise InvalidInputError(f"it has no {source} generation for {name} to forecast")
            replaced = _replacement(name, history[source], past, steps)
            if missing := int(np.isnan(replaced).sum()):
                notes.append(f"{name} lacks {missing} of the {steps} h ahead; the network forecasts {source} there")
            mix[source] = np.where(np.isnan(replaced), mix[source], replaced)
        return predict_from_mix(past, mix, notes)


def _replacement(name: str, amounts: Floats, past: Past, steps: int) -> Floats:
    if name in _REPLACEMENTS:
        return _REPLACEMENTS[name](amounts, steps)
    if not name.startswith(_COVARIATE):
        raise InvalidInputError(f"a source's model is {', '.join(_REPLACEMENTS)} or {_COVARIATE}NAME, not {name!r}")
    # Operators often forecast in another unit, or for more plants than are metered. The last week gives the ratio.
    back = min(len(amounts), 7 * 24)
    issued = past.covariate_window([name.removeprefix(_COVARIATE)], back, steps)[:, 0]
    both = ~np.isnan(issued[:back])
    return issued[back:] * (
        amounts[-back:][both].sum() / issued[:back][both].sum() if issued[:back][both].sum() > 0 else 1
    )


def _inputs(table: Table, column: int, origins: np.ndarray, leads: np.ndarray) -> Floats:
    own = [table.by_source[origins, leads, column], table.source_base[origins, leads, column, None]]
    shared = [table.weather, *(tier[..., :1] for tier in table.expected), table.calendar, table.daily]
    inputs = np.hstack([*own, *(part[origins, leads] for part in shared)])
    return np.hstack([inputs, np.isnan(inputs).mean(1, keepdims=True, dtype=np.float32)])


def _train(inputs: Floats, target: Floats, weights: Floats, held_out: np.ndarray) -> Parameters:
    """Stopped early on whole weeks that are held out: neighbouring hours would vouch for each other."""
    from sklearn.neural_network import MLPRegressor

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        centre = np.nan_to_num(np.nanmean(inputs, 0))
        spread = np.nan_to_num(np.nanstd(inputs, 0)) + 1e-6
    best: Parameters = {"centre": centre, "spread": spread}
    scaled = _scaled(best, inputs)
    size = target.std() + 1e-9
    teach = ~held_out
    model = MLPRegressor(
        hidden_layer_sizes=[_HIDDEN],
        alpha=4.0,
        batch_size=min(512, teach.sum()),
        learning_rate_init=5e-3,
        random_state=0,
    )
    lowest = np.inf
    waited = 0
    for _ in range(_MAX_EPOCHS):
        model.partial_fit(scaled[teach], target[teach] / size, sample_weight=weights[teach] / weights.mean())
        network = best | {"hidden": model.coefs_[0].copy(), "bias": model.intercepts_[0].copy()}
        network |= {"output": model.coefs_[1][:, 0] * size, "offset": model.intercepts_[1] * size}
        check = held_out if held_out.any() else teach
        error = np.mean((_run(network, inputs[check]) - target[check]) ** 2)
        best, lowest, waited = (network, error, 0) if error < lowest else (best, lowest, waited + 1)
        if waited == _PATIENCE:
            break
    return best


def _scaled(network: Parameters, inputs: Floats) -> Floats:
    scaled: Floats = np.nan_to_num((inputs - network["centre"]) / network["spread"]).clip(-5, 5)
    return scaled


def _run(network: Parameters, inputs: Floats) -> Floats:
    output: Floats = (_scaled(network, inputs) @ network["hidden"] + network["bias"]).clip(0) @ network["output"]
    return output + network["offset"]
