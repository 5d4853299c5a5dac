"""Issued forecasts against what was then observed."""

import math
from collections.abc import Sequence

import numpy as np

from lowtide import wire
from lowtide.data.scores import score
from lowtide.data.series import Floats, Ints, Series, take
from lowtide.v1.grids_pb2 import Accuracy
from lowtide.v1.pipeline_pb2 import Forecast


def times_of(forecast: Forecast) -> Ints:
    """When each step of the forecast begins."""
    return forecast.start_time.seconds + forecast.step.seconds * np.arange(len(forecast.values))


def end_of(forecast: Forecast) -> int:
    """When its last step ends."""
    return forecast.start_time.seconds + forecast.step.seconds * len(forecast.values)


def values_at(forecast: Forecast, times: Ints) -> Floats:
    """The value of the step that holds each time, and NaN outside the forecast."""
    return take(wire.floats(forecast.values), (times - forecast.start_time.seconds) // forecast.step.seconds)


def accuracy_of(forecasts: Sequence[Forecast], observed: Series) -> Accuracy | None:
    """None if no forecast step has been observed."""
    if not forecasts:
        return None
    steps = np.arange(max(len(forecast.values) for forecast in forecasts))
    rows = [
        [take(wire.floats(field), steps) for field in (one.values, one.interval.lower, one.interval.upper)]
        for one in forecasts
    ]
    actual = np.array([take(observed.at(times_of(forecast)), steps) for forecast in forecasts])
    count = int((~np.isnan(actual)).sum())
    if not count:
        return None
    values, lower, upper = np.array(rows).transpose(1, 0, 2)
    scores = {name: None if math.isnan(value) else value for name, value in score(values, actual, lower, upper).items()}
    return Accuracy(
        mape_percent=scores["mape"],
        mae=scores["mae"],
        concordance_percent=scores["concordance"],
        coverage_percent=scores["coverage"],
        width_percent=scores["width"],
        observed_count=count,
    )
