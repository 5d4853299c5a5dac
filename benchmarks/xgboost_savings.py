"""Wang and Zilberman's three savings for XGBoost, alone and together, on Great Britain a week ahead.

The set-up follows their description, not Lowtide's own `xgboost`: a one-step model on lags, rolling
means and the calendar. Unlike there, it is scored on real 168-hour forecasts, feeding on its own output.
"""

import math
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xgboost

from benchmarks.common import data_argument, report, series_in
from lowtide.data.arrays import interpolate
from lowtide.data.series import Floats, Ints
from lowtide_cli.comparison import eaas

LAGS = (1, 2, 3, 24, 48, 168)
WINDOWS = (24, 168)
HORIZON = 168
WEEKS = 52
SHORT_WINDOW = 2 * 8760
CHUNK = 10_000
ROUNDS = 300
SETTINGS = {"max_depth": 6, "learning_rate": 0.05, "nthread": 1}


def vectorised(recent: Floats, hours: Ints) -> Floats:
    """`recent` holds the 168 values before each hour."""
    angles = 2 * np.pi * hours[:, None] / np.array([24, 168, 8766])
    columns = [*(recent[:, -lag] for lag in LAGS), *(recent[:, -window:].mean(1) for window in WINDOWS)]
    return np.column_stack([*columns, hours % 24, hours // 24 % 7, np.sin(angles), np.cos(angles)])


def row_by_row(recent: Floats, hours: Ints) -> Floats:
    return np.vstack([vectorised(recent[row : row + 1], hours[row : row + 1]) for row in range(len(hours))])


def run(values: Floats, first_hour: int, short: bool, vectorise: bool, chunked: bool) -> dict[str, float]:
    began = time.process_time()
    split = len(values) - WEEKS * HORIZON
    before = np.lib.stride_tricks.sliding_window_view(values, 168)
    rows = np.arange(split - SHORT_WINDOW if short else 168, split)
    inputs = (vectorised if vectorise else row_by_row)(before[rows - 168], first_hour + rows)
    booster = None
    chunks = np.array_split(np.arange(len(rows)), math.ceil(len(rows) / CHUNK) if chunked else 1)
    for chunk in chunks:
        examples = xgboost.DMatrix(inputs[chunk], values[rows[chunk]], nthread=1)
        booster = xgboost.train(SETTINGS, examples, ROUNDS // len(chunks), xgb_model=booster)
    origins = split + HORIZON * np.arange(WEEKS)
    paths = before[origins - 168]
    for lead in range(HORIZON):
        paths = np.column_stack([paths, booster.inplace_predict(vectorised(paths, first_hour + origins + lead))])
    spent = time.process_time() - began
    tested = np.arange(split, len(values))
    one_step = booster.inplace_predict(vectorised(before[tested - 168], first_hour + tested))
    errors = [100 * np.abs(forecast / values[split:] - 1).mean() for forecast in (paths[:, 168:].ravel(), one_step)]
    return {"mape": errors[0], "one_step_mape": errors[1], "cpu_seconds": spent}


@click.command()
@data_argument
def main(data: Path) -> None:
    [series] = series_in(data / "uk/hourly.parquet")
    values = interpolate(np.where(series.values > 0, series.values, np.nan))
    variants = {
        "none": (0, 0, 0),
        "short window": (1, 0, 0),
        "vectorised": (0, 1, 0),
        "chunks": (0, 0, 1),
        "all": (1, 1, 1),
    }
    table = pd.DataFrame({name: run(values, series.start // 3600, *map(bool, on)) for name, on in variants.items()}).T
    report(
        "XGBoost savings",
        table.assign(eaas=eaas(table["mape"], table["cpu_seconds"], 0.1, table["cpu_seconds"].median())),
        3,
    )


if __name__ == "__main__":
    main()
