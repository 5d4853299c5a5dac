"""Prophet, fitted afresh on each call. Needs the `prophet` extra."""

import logging

import numpy as np

from lowtide.data.times import DAY
from lowtide.errors import NotReadyError
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past


class Prophet(Forecaster):
    """Forecasts from the intensity alone, with a stiff trend. Raises NotReadyError if the fit fails."""

    spec = ModelSpec(min_history=3 * DAY)

    def forecast(self, past: Past, steps: int) -> Prediction:
        # Both report every fit on stderr unless they find a handler in place.
        for name in ("cmdstanpy", "prophet", "prophet.plot"):
            logging.getLogger(name).handlers = [logging.NullHandler()]
            logging.getLogger(name).propagate = False
        import pandas as pd
        import prophet

        known = len(past.values)
        times = pd.to_datetime(past.start + past.step * np.arange(known + steps), unit="s")
        # Its default trend chases the last few days' weather far into the future.
        model = prophet.Prophet(uncertainty_samples=0, changepoint_prior_scale=0.01)
        try:
            model.fit(pd.DataFrame({"ds": times[:known], "y": past.values}), seed=0)
        except RuntimeError as error:
            raise NotReadyError("the Prophet fit failed") from error
        return Prediction(model.predict(pd.DataFrame({"ds": times[known:]}))["yhat"].to_numpy())
