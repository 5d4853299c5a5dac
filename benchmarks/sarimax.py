"""LiteCast with our SARIMAX and with stock statsmodels, on the same series and regressors."""

import time
import warnings
from pathlib import Path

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

STEPS = 96


def stock(values: Floats, steps: int, regressors: Floats) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SARIMAX(values.astype(float), regressors[: len(values)], (1, 0, 1), (1, 1, 1, 24))
        return model.fit(disp=False).forecast(steps, exog=regressors[len(values) :])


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
            for name, forecast in (("statsmodels", stock), ("lowtide", seasonal_forecast)):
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
