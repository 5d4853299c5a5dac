"""LiteCast with our SARIMAX and with that of statsmodels, on the same series and with the same set-up."""

import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import click
import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX

from benchmarks.common import data_argument, report, series_in
from lowtide.data.covariates import Covariates
from lowtide.data.frames import runs_from_table
from lowtide.data.mix import emission_factors
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.modelling.past import Options, Origin, view
from lowtide_statistical.mix_forecast import generation, predict_from_mix
from lowtide_statistical.regressors import regressors_for, seasonal_forecast
from lowtide_statistical.sarima import SarimaOrder

STEPS = 96


def with_statsmodels(values: Floats, order: SarimaOrder, steps: int) -> SimpleNamespace:
    """In place of `fit_and_forecast`. Like it, this differences first and leaves the variance out of the search."""
    values = values.astype(float)
    period = order.period
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SARIMAX(
            values,
            order=(order.ar, order.differences, order.ma),
            seasonal_order=(order.seasonal_ar, order.seasonal_differences, order.seasonal_ma, period),
            simple_differencing=True,
            concentrate_scale=True,
        )
        changes = model.fit(disp=False, cov_type="none").forecast(steps)
    return SimpleNamespace(forecast=(values[-period:] + changes.reshape(-1, period).cumsum(0)).ravel())


def like_for_like(values: Floats, steps: int, regressors: Floats) -> Floats:
    """Our own ridge step and orders around statsmodels, so that only the engine differs."""
    with patch("lowtide_statistical.sarima.fit_and_forecast", with_statsmodels):
        return seasonal_forecast(values, steps, regressors)


@click.command()
@data_argument
@click.option("--forecasts", default=1, help="Per grid, on days drawn from July to December 2021.")
def main(data: Path, forecasts: int) -> None:
    rng = np.random.default_rng(0)
    rows = []
    runs = runs_from_table(pd.read_parquet(data / "benchmark/weather.parquet"))
    options = Options(factors=emission_factors("lifecycle", {}))
    for series in series_in(data / "benchmark/lifecycle.parquet"):
        for start in (parse_time("2021-07-01") + DAY * rng.integers(181, size=forecasts)).tolist():
            past = view(series, Covariates(runs[series.grid]), Origin(start, start, STEPS), 7 * DAY, options)
            (regressors, _) = regressors_for(past, STEPS)
            truth = series.between(start, start + STEPS * HOUR).values
            varying = {source: amounts for source, amounts in generation(past).items() if np.ptp(amounts)}
            for name, forecast in (("statsmodels", like_for_like), ("lowtide", seasonal_forecast)):
                began = time.process_time()
                mix = {source: forecast(amounts, STEPS, regressors) for source, amounts in varying.items()}
                spent = time.process_time() - began
                error = np.abs(predict_from_mix(past, mix, []).values / truth - 1).mean()
                rows.append({"engine": name, "fits": len(mix), "seconds": spent, "mape": 100 * error})
    table = pd.DataFrame(rows).groupby("engine").agg({"fits": "sum", "seconds": "sum", "mape": "mean"})
    report(
        "SARIMAX",
        table.assign(per_fit=table["seconds"] / table["fits"], speed_up=table["seconds"].max() / table["seconds"]),
        3,
    )


if __name__ == "__main__":
    main()
