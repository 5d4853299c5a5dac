"""SARIMAX (1,0,1)(1,1,1,24) on the intensity itself, fitted afresh on each call."""

from lowtide.data.times import DAY
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical.regressors import regressors_for, seasonal_forecast


class Sarimax(Forecaster):
    """Forecasts the hourly intensity, with a weekend flag and any covariates as regressors."""

    spec = ModelSpec(min_history=3 * DAY, context=14 * DAY, uses_covariates=True, needs_hourly=True)

    def forecast(self, past: Past, steps: int) -> Prediction:
        regressors, notes = regressors_for(past, steps)
        return Prediction(seasonal_forecast(past.values, steps, regressors), notes=notes)
