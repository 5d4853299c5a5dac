"""The baseline: tomorrow looks like today."""

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past


def repeat_last_cycle(values: Floats, period: int, steps: int) -> Floats:
    return np.resize(values[-period:], steps)


class Persistence(Forecaster):
    spec = ModelSpec(context=2 * DAY, auto_history=DAY, auto_coarse_only=True, takes_fine_steps=True, is_baseline=True)

    def forecast(self, past: Past, steps: int) -> Prediction:
        return Prediction(repeat_last_cycle(past.values, past.period, steps))
