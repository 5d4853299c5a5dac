"""LiteCast (Joseph, Savadi and Souza): one SARIMAX per source, on the last seven days."""

import numpy as np

from lowtide.data.times import DAY, HOUR
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.mix_forecast import generation, predict_from_mix
from lowtide_statistical.regressors import regressors_for, seasonal_forecast


class Litecast(Forecaster):
    """Forecasts each source's generation, and gives the intensity of that mix."""

    spec = ModelSpec(
        min_history=3 * DAY,
        context=7 * DAY,
        max_horizon=168 * HOUR,
        uses_mix=True,
        needs_mix=True,
        uses_covariates=True,
        needs_hourly=True,
    )

    def forecast(self, past: Past, steps: int) -> Prediction:
        regressors, notes = regressors_for(past, steps)
        stale = [source for source, amounts in past.mix.items() if np.isnan(amounts[-24:]).all()]
        if stale:
            notes.append(f"no recent generation for {', '.join(stale)}")
        mix = {source: seasonal_forecast(amounts, steps, regressors) for source, amounts in generation(past).items()}
        return predict_from_mix(past, mix, notes)
