"""An exponentially weighted mean of each time of day."""

import numpy as np

from lowtide.data.arrays import in_rows
from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.discontinuities import continuous_cycle
from lowtide.modelling.interfaces import Forecaster, ModelSpec, Prediction
from lowtide.modelling.past import Past

SMOOTHING = 0.25  # The latest day's weight.


def smoothed_cycle(values: Floats, period: int, steps: int) -> Floats:
    """`steps` values that repeat the weighted mean of the past cycles, each of `period` steps."""
    cycles = in_rows(values, period)
    weights = (1 - SMOOTHING) ** np.arange(len(cycles))[::-1, None] * ~np.isnan(cycles)
    mean_cycle = (np.nan_to_num(cycles) * weights).sum(0) / weights.sum(0)
    return np.resize(continuous_cycle(mean_cycle, values), steps)


class Ewma(Forecaster):
    spec = ModelSpec(version="2", auto_history=DAY, takes_fine_steps=True)

    def forecast(self, past: Past, steps: int) -> Prediction:
        return Prediction(smoothed_cycle(past.values, past.period, steps))
