"""DACF (Maji, Sitaraman and Shenoy): a small network per source, whose forecast mix gives the intensity."""

from collections.abc import Callable, Sequence

import numpy as np

from lowtide.data.mix import check_source
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import BatchForecaster, Learner, ModelSpec, Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.encoder import FeatureEncoder, sample_cells
from lowtide_statistical.features import FeatureTable, at_cells
from lowtide_statistical.mix_forecast import generation, predict_from_mix
from lowtide_statistical.mlp import StackedMlps
from lowtide_statistical.models.ewma import smoothed_cycle
from lowtide_statistical.models.persistence import repeat_last_cycle
from lowtide_statistical.regressors import seasonal_forecast
from lowtide_statistical.smoothing import smooth_forecast

_ROWS = 12_000
_COVARIATE = "covariate:"
_REPLACEMENTS: dict[str, Callable[[Floats, int], Floats]] = {
    "persistence": lambda amounts, steps: repeat_last_cycle(amounts, 24, steps),
    "ewma": lambda amounts, steps: smoothed_cycle(amounts, 24, steps),
    "sarimax": lambda amounts, steps: seasonal_forecast(amounts[-7 * 24 :], steps),
}


class Dacf(Learner):
    spec = ModelSpec(
        version="3",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=180 * DAY,
        uses_mix=True,
        needs_mix=True,
        uses_covariates=True,
        needs_hourly=True,
    )

    def fit(self, past: Past) -> Parameters:
        encoder, examples = FeatureEncoder.fit(past)
        table, cells, origins = sample_cells(examples, _ROWS)
        targets = at_cells(examples.source_targets, cells)
        networks = StackedMlps.fit(_inputs(table, cells), targets, examples.weights[origins])
        return {**encoder.dump(), **networks.dump(), "taught": np.isfinite(targets).sum(1) > 0}

    def load(self, parameters: Parameters) -> BatchForecaster:
        return _Fitted(parameters)


class _Fitted(BatchForecaster):
    def __init__(self, parameters: Parameters) -> None:
        self._encoder = FeatureEncoder.load(parameters)
        self._networks = StackedMlps.load(parameters)
        self._has_network = parameters["taught"]

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        table, notes = self._encoder.encode(pasts, steps)
        changes = self._networks.run(_inputs(table, np.arange(table.base.size))).reshape(table.source_base.shape)
        return [
            self._prediction(past, steps, table, origin, changes[..., origin], notes[origin])
            for origin, past in enumerate(pasts)
        ]

    def _prediction(
        self, past: Past, steps: int, table: FeatureTable, origin: int, changes: Floats, notes: list[str]
    ) -> Prediction:
        history = generation(past)
        scale = self._encoder.generation
        sources = self._encoder.sources
        rows = [row for row, source in enumerate(sources) if self._has_network[row] and source in history]
        shares = np.array([history[sources[row]] for row in rows]).reshape(len(rows), len(past.values)) / scale
        curves = scale * smooth_forecast(table.source_base[rows, :, origin], changes[rows], shares, table, origin)
        learned = {sources[row]: curve for row, curve in zip(rows, curves, strict=True)}
        # Sources too small for a network of their own keep their usual day.
        mix = {
            source: learned[source] if source in learned else smoothed_cycle(amounts, 24, steps)
            for source, amounts in history.items()
        }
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


def _inputs(table: FeatureTable, cells: Ints) -> Floats:
    """[source, input, cell]. The last input is the share of the others that is missing."""
    own = at_cells(np.concatenate([table.by_source, table.source_base[None]]), cells).swapaxes(0, 1)
    parts = [table.weather, *(tier[:1] for tier in table.expected), table.calendar, table.daily]
    shared = at_cells(np.concatenate(parts), cells)
    inputs = np.concatenate([own, np.broadcast_to(shared, (len(own), *shared.shape))], 1)
    return np.concatenate([inputs, np.isnan(inputs).mean(1, keepdims=True, dtype=np.float32)], 1)
