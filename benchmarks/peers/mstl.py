"""statsforecast's MSTL with its own intervals, on every core: cold on one day's data, and warm on the next day's.

It reads [day, grid, hour] from the first file. To the second it writes the names of its settings, the seconds as
[setting, call], and the forecasts as [setting, call, grid, (value, lower, upper), lead]. No time includes starting the
processes or compiling.

Its conformal intervals are left out: a month holds too few windows of 96 h, so they cover under 75% and take longer.
"""

import multiprocessing
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from statsforecast.models import MSTL, AutoETS

HORIZON = 96
JUMPS = {"trend_jump": 5, "low_pass_jump": 5}  # Smooth at every fifth hour, and interpolate between.
SETTINGS = {
    "day and week, its defaults": partial(MSTL, [24, 168]),
    "day and week, quick": partial(MSTL, [24, 168], AutoETS(model="ANN"), JUMPS),
    "day alone, quick": partial(MSTL, [24], AutoETS(model="ANN"), JUMPS),
}


def without_gaps(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).interpolate(limit_direction="both").to_numpy(float)


def as_rows(made: dict[str, np.ndarray]) -> np.ndarray:
    return np.array([made["mean"], made["lo-95"], made["hi-95"]])


def cold(setting: str, values: np.ndarray) -> tuple[MSTL, np.ndarray]:
    model = SETTINGS[setting]().fit(without_gaps(values))
    return model, as_rows(model.predict(HORIZON, level=[95]))


def warm(model: MSTL, values: np.ndarray) -> np.ndarray:
    """The least that new data needs: it is decomposed, and the fitted trend model is applied to it."""
    return as_rows(model.forward(without_gaps(values), HORIZON, level=[95]))


def main(source: str, results: str) -> None:
    first_day, next_day = np.load(source)
    seconds, forecasts = [], []
    for setting in SETTINGS:
        warm(cold(setting, first_day[0])[0], next_day[0])  # The workers inherit what this compiles.
        with multiprocessing.get_context("fork").Pool() as pool:
            began = time.perf_counter()
            models, first = zip(*pool.map(partial(cold, setting), first_day), strict=True)
            between = time.perf_counter()
            second = pool.starmap(warm, zip(models, next_day, strict=True))
            seconds.append([between - began, time.perf_counter() - between])
        forecasts.append([first, second])
    np.savez(results, settings=list(SETTINGS), seconds=seconds, forecasts=forecasts)


if __name__ == "__main__":
    main(*sys.argv[1:])
