"""statsforecast's MSTL with conformal intervals, on every core: cold on one day's data, and warm on the next day's.

It reads [day, grid, hour] from the first file. To the second it writes the seconds of both calls, and their forecasts
as [call, grid, (value, lower, upper), lead]. Neither time includes starting the processes or compiling.
"""

import multiprocessing
import sys
import time

import numpy as np
import pandas as pd
from statsforecast.models import MSTL, AutoETS
from statsforecast.utils import ConformalIntervals

HORIZON = 96


def without_gaps(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).interpolate(limit_direction="both").to_numpy(float)


def cold(values: np.ndarray) -> tuple[MSTL, np.ndarray]:
    """Fit, calibrate and forecast. Two windows are the fewest that it takes, and so its fastest setting."""
    # Given to MSTL itself, they would have `fit` calibrate a second time.
    trend = AutoETS(model="ZZN", prediction_intervals=ConformalIntervals(h=HORIZON, n_windows=2))
    model = MSTL(season_length=[24, 168], trend_forecaster=trend).fit(without_gaps(values))
    made = model.predict(HORIZON, level=[95])
    return model, np.array([made["mean"], made["lo-95"], made["hi-95"]])


def warm(model: MSTL, earlier: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The least that new data needs: the fitted model is applied to it, and the earlier interval is moved along."""
    forecast: np.ndarray = model.forward(without_gaps(values), HORIZON)["mean"] + earlier - earlier[0]
    return forecast


def main(source: str, results: str) -> None:
    first_day, next_day = np.load(source)
    warm(*cold(first_day[0]), next_day[0])  # The workers inherit what this compiles.
    with multiprocessing.get_context("fork").Pool() as pool:
        began = time.perf_counter()
        models, first = zip(*pool.map(cold, first_day), strict=True)
        between = time.perf_counter()
        second = pool.starmap(warm, zip(models, first, next_day, strict=True))
        ended = time.perf_counter()
    np.savez(results, seconds=[between - began, ended - between], forecasts=[first, second])


if __name__ == "__main__":
    main(*sys.argv[1:])
