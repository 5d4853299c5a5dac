"""The forecasting protocols, through the served pipeline."""

import time
from dataclasses import dataclass
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, peak_memory, report, series_in
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.results import BacktestResult
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any

THIRTEEN = "US-CAL-CISO US-MIDA-PJM US-TEX-ERCO US-NE-ISNE US-NW-BPAT US-FLA-FPL US-NY-NYIS SE DE PL ES NL AU-QLD"
# Published MAPE: CarbonX's Table 3, and DACF's day-ahead results.
PUBLISHED = pd.DataFrame(
    {
        "CarbonCast": [11.45, 5.29, 11.14, 6.41, 11.22, 3.15, 9.09, 5.78, 11.72, 4.37, 16.65, 8.25, 4.46],
        "EnsembleCI": [9.17, 3.41, 10.61, 5.74, 10.95, 2.78, 8.75, 5.42, 12.09, 4.23, 16.96, 6.96, 3.72],
        "Sundial": [10.79, 4.68, 14.64, 6.89, 9.92, 2.86, 8.59, 6.22, 21.06, 6.48, 20.42, 8.69, 3.48],
    },
    THIRTEEN.split(),
)
PUBLISHED_DACF = {
    "US-CAL-CISO": 7.41,
    "US-MIDA-PJM": 3.30,
    "US-TEX-ERCO": 8.05,
    "US-NE-ISNE": 4.44,
    "SE": 6.47,
    "DE": 9.08,
}


@dataclass(frozen=True)
class Protocol:
    file: str = "benchmark/lifecycle.parquet"
    covariates: tuple[str, ...] = ()
    start: str = "2021-07-01"
    end: str = "2021-12-28"
    horizon: int = 96


PROTOCOLS = {
    "weather": Protocol(covariates=("weather",)),
    "history": Protocol(),
    "day-ahead": Protocol("benchmark/direct.parquet", ("weather", "operator"), end="2021-12-31", horizon=24),
    "21-day": Protocol(end="2021-12-11", horizon=504),
    "world": Protocol("world/test.parquet", start="2024-01-01", end="2024-12-28"),
}
RUNS = (
    "weather:auto",
    "day-ahead:auto",
    "history:auto",
    "history:lowtide-mini",
    "21-day:lowtide-mini",
    "world:lowtide-mini",
)


@click.command()
@data_argument
@click.argument("runs", nargs=-1, metavar="[PROTOCOL:MODEL]...")
@click.option("--intervals", type=click.Choice(["adaptive", "carbonx", "none"]), default="adaptive")
@click.option(
    "--output", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Keep the forecasts here."
)
def main(data: Path, runs: tuple[str, ...], intervals: str, output: Path | None) -> None:
    """The protocols are weather and history (both on the 13 grids), day-ahead, 21-day and world."""
    for run in runs or RUNS:
        name, _, model = run.partition(":")
        began = time.perf_counter()
        with peak_memory() as memory, Connection().open() as client:
            result = _backtest(client, data, name, model, intervals)
        scores = _beside_published(result.scores.drop(columns="forecasts"), name, data)
        summary = pd.DataFrame({"mean": scores.mean(), "min": scores.min(), "max": scores.max()}).T
        report(f"{run}: {time.perf_counter() - began:.0f} s, {memory[0]:.1f} GB", pd.concat([scores, summary]), 3)
        if output:
            result.table.iloc[:, :6].to_parquet(output / f"{name}-{model}.parquet")


def _backtest(client: Client, data: Path, name: str, model: str, intervals: str) -> BacktestResult:
    protocol = PROTOCOLS[name]
    series = [one for one in series_in(data / protocol.file) if name != "day-ahead" or one.grid in PUBLISHED_DACF]
    covariates = [pd.read_parquet(data / f"benchmark/{file}.parquet") for file in protocol.covariates]
    options = {"start": protocol.start, "end": protocol.end, "horizon": protocol.horizon, "intervals": intervals}
    result = client.backtest(series, covariates, model=model, **options)
    fail_if_any(result.errors)
    return result


def _beside_published(scores: pd.DataFrame, name: str, data: Path) -> pd.DataFrame:
    if name == "world":
        sundial = pd.read_csv(data / "world/sundial_scores.csv", index_col="grid")
        return scores.assign(
            Sundial=sundial["mape"],
            mae_ratio=scores["mae"] / sundial["mae"],
            wins=scores["mape"] < sundial["mape"].reindex(scores.index),
        ).astype(float)
    if name == "day-ahead":
        return scores.assign(DACF=pd.Series(PUBLISHED_DACF))
    return scores if name == "21-day" else scores.join(PUBLISHED)


if __name__ == "__main__":
    main()
