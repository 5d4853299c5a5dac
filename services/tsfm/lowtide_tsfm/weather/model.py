"""lowtide-weather as the tsfm service runs it, on NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.numpy

from lowtide.data.times import HOUR
from lowtide.errors import NotReadyError
from lowtide.modelling.checkpoints import WEATHER, Checkpoint
from lowtide.modelling.interfaces import BatchForecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past
from lowtide_tsfm.covariates import clip_outliers, covariate_notes, usable
from lowtide_tsfm.mini.model import BUNDLED as BUNDLED_MINI
from lowtide_tsfm.mini.model import WEEK_HOURS, MiniForecaster
from lowtide_tsfm.weather import network
from lowtide_tsfm.weather.features import (
    CONTEXT_HOURS,
    LOOKAHEAD,
    MIN_HISTORY_HOURS,
    REACH_HOURS,
    build_features,
)

BUNDLED = Path(__file__).parent / "weights"
_SPEC = ModelSpec(
    min_history=MIN_HISTORY_HOURS * HOUR,
    context=CONTEXT_HOURS * HOUR,
    uses_covariates=True,
    needs_hourly=True,
)


class WeatherForecaster(BatchForecaster):
    """Corrects the forecast of lowtide-mini by what the covariates tell. Without any, it is that forecast."""

    worker_pool = "slower models"  # It takes ten times as long as lowtide-mini, which should not wait for it.

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.mini = MiniForecaster(Checkpoint.open(BUNDLED_MINI))
        self.weights = safetensors.numpy.load_file(checkpoint.folder / network.WEIGHTS_FILE)
        expected = network.initial_weights(seed=0)
        members = len(self.weights.get("dimming", ()))
        shapes = {name: (max(1, members), *values.shape[1:]) for name, values in expected.items()}
        if {name: values.shape for name, values in self.weights.items()} != shapes:
            raise NotReadyError("the checkpoint's tensors are not those of this lowtide-weather")
        spec = checkpoint.describe(_SPEC)
        self.spec = replace(spec, version=f"{spec.version}+{self.mini.spec.version}")

    def forecast_batch(self, pasts: Sequence[Past], steps: int) -> list[Prediction]:
        priors = self.mini.forecast_batch(pasts, steps)
        return [self._corrected(past, prior) for past, prior in zip(pasts, priors, strict=True)]

    def _corrected(self, past: Past, prior: Prediction) -> Prediction:
        names = past.covariates.names
        if not names:
            return Prediction(prior.values)
        history = past.observed[-CONTEXT_HOURS:]
        reach = min(len(prior.values), REACH_HOURS)
        covariates = past.covariate_window(names, len(history), max(len(prior.values), REACH_HOURS + LOOKAHEAD))
        covariates = np.asfortranarray(covariates)
        chosen = usable(history, covariates[: len(history) + REACH_HOURS + LOOKAHEAD])

        notes = covariate_notes(WEATHER, names, chosen, covariates[len(history) :][: len(prior.values)])
        if not chosen.any():
            return Prediction(prior.values, notes=notes)

        spanned = clip_outliers(covariates[: len(history) + reach + LOOKAHEAD, chosen], len(history))
        features = build_features(history, spanned, prior.values[:reach], past.end / HOUR % WEEK_HOURS)
        corrected = features.intensities(network.forecast(np, self.weights, features))
        return Prediction(np.concatenate([corrected, prior.values[reach:]]), notes=notes)
