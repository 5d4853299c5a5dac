"""statsforecast's MSTL with conformal intervals, on every core. Prints the seconds that it took, warm."""

import sys
import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import MSTL
from statsforecast.utils import ConformalIntervals


def forecast(values: np.ndarray, jobs: int) -> pd.DataFrame:
    grids, hours = values.shape
    table = pd.DataFrame({"unique_id": np.repeat(np.arange(grids), hours), "ds": np.tile(np.arange(hours), grids)})
    table["y"] = pd.DataFrame(values).interpolate(axis=1).to_numpy(float).ravel()
    engine = StatsForecast([MSTL(season_length=[24, 168])], freq=1, n_jobs=jobs)
    # Two windows are the fewest that it takes, and so its fastest setting.
    return engine.forecast(df=table, h=96, level=[95], prediction_intervals=ConformalIntervals(h=96, n_windows=2))


if __name__ == "__main__":
    series = np.load(sys.argv[1])
    forecast(series[:2], jobs=1)
    began = time.perf_counter()
    assert len(forecast(series, jobs=-1)) == 96 * len(series)
    print(time.perf_counter() - began)
