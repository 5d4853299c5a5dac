"""`lowtide forecast DE` on an empty store, against loopback stand-ins that serve real data."""

import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report
from lowtide.data import times
from lowtide.data.frames import to_seconds
from lowtide.data.times import DAY, HOUR, WEEK, format_time, parse_time
from lowtide.v1.pipeline_pb2 import ListModelsRequest
from tests.support.hosting import LOWTIDE, hosted
from tests.support.http import Request
from tests.support.providers import Providers, as_environment, serving_providers

_KINDS = {
    "coal": "Fossil hard coal",
    "gas": "Fossil gas",
    "oil": "Fossil oil",
    "nuclear": "Nuclear",
    "hydro": "Hydro Run-of-River",
    "wind": "Wind onshore",
    "solar": "Solar",
    "biomass": "Biomass",
    "geothermal": "Geothermal",
    "other": "Others",
}
_COLUMNS = {
    "wind_speed_100m": "wind_speed_ms",  # Measured at 10 m. The data has no other.
    "shortwave_radiation": "radiation_wm2",
    "temperature_2m": "temperature_c",
    "dew_point_2m": "dew_point_c",
}


@dataclass(frozen=True)
class Timing:
    """One command's seconds, and its notes. `own` is its wall time less that of the stand-ins."""

    own: float
    stand_ins: float
    cpu: float
    notes: list[str]


class RealGermany(Providers):
    """Germany's mix and GFS runs, `shift` seconds later than they were. `busy` is the time spent on answering.

    The data has one run a day, of 96 hours and for the whole country, so every point gets the same weather. Beyond a
    run's end there are nulls, so the runs that Lowtide gets are shorter than the real service's.
    """

    def __init__(self, data: Path, shift: int) -> None:
        super().__init__()
        self.busy = 0.0
        mix = pd.read_parquet(data / "benchmark/lifecycle.parquet", filters=[("grid", "==", "DE")])
        self.truth = pd.Series(mix["carbon_intensity"].to_numpy(), to_seconds(mix["time"]) + shift)
        rows = mix[list(_KINDS)].rename(columns=_KINDS).astype(float).replace(np.nan, None).to_dict("records")
        self._mix = dict(zip(self.truth.index, rows, strict=True))
        runs = pd.read_parquet(data / "benchmark/weather.parquet", filters=[("grid", "==", "DE")]).dropna()
        keys = list(zip(to_seconds(runs["issue_time"]) + shift, to_seconds(runs["time"]) + shift, strict=True))
        self._runs = {
            variable: dict(zip(keys, runs[column].astype(float).round(2), strict=True))
            for variable, column in _COLUMNS.items()
        }

    def __call__(self, request: Request) -> Any:
        began = time.perf_counter()
        try:
            status, body = super().__call__(request)
            return status, json.dumps(body)
        finally:
            self.busy += time.perf_counter() - began

    def generation(self, instant: int) -> Any:
        return self._mix[instant - instant % HOUR]

    def weather(self, variable: str, place: object, instant: int, run_start: int) -> float | None:
        hour = instant - HOUR if variable == "shortwave_radiation" else instant
        latest = min(run_start, hour)
        return self._runs[variable].get((latest - latest % DAY, hour))


@click.command()
@data_argument
@click.option("--until", default="2021-12-20", help="The data's date that becomes the present, to within a week.")
@click.option("--repeats", default=3)
def main(data: Path, until: str, repeats: int) -> None:
    """Each repeat is a new process on a new store, and is followed by a second call on the same store."""
    shift = -((parse_time(until) - int(times.now())) // WEEK) * WEEK
    click.echo(f"the present is {format_time(times.now() - shift)} in the data")
    rows = []
    with serving_providers(RealGermany(data, shift)) as (providers, settings):
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as scratch:
                environment = _clean_environment() | as_environment(settings)
                first = _timed_forecast(providers, scratch, environment)
                forecast = pd.read_csv(f"{scratch}/out.csv")
                with hosted(db=f"{scratch}/store.db") as cluster:
                    details = cluster.client.stored_forecast("DE").details.iloc[0]
                    models = cluster.stub().ListModels(ListModelsRequest()).models
                second = _timed_forecast(providers, scratch, environment)
            actual = providers.truth[to_seconds(forecast["time"])].to_numpy()
            rows.append(
                {
                    "own seconds": first.own,
                    "CPU seconds": first.cpu,
                    "stand-ins' seconds": first.stand_ins,
                    "second call": second.own,
                    "calibrated": details["calibrated"],
                    "MAPE": 100 * np.mean(np.abs(forecast["forecast"] / actual - 1)),
                    "coverage": 100 * np.mean((forecast["lower"] <= actual) & (actual <= forecast["upper"])),
                }
            )
    report("A first forecast", pd.DataFrame(rows))
    readers = {model.id for model in models if model.uses_covariates}
    weights = {member: shares.mean() for member, shares in details["weights"].items()}
    members = pd.DataFrame(
        {"mean weight": weights, "uses the weather": {member: member in readers for member in weights}}
    )
    report("The members of auto", members)
    click.echo("\n".join(["", *first.notes]))


def _clean_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("LOWTIDE_")} | {"no_proxy": "*"}


def _timed_forecast(providers: RealGermany, folder: str, environment: dict[str, str]) -> Timing:
    providers.busy = 0.0
    command = [*LOWTIDE, "forecast", "DE", "--db", "store.db", "--output", "out.csv"]
    cpu_before = _children_cpu()
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    wall = time.perf_counter() - began
    if done.returncode:
        raise click.ClickException(done.stderr)
    notes = [line for line in done.stderr.splitlines() if line.startswith("note")]
    return Timing(wall - providers.busy, providers.busy, _children_cpu() - cpu_before, notes)


def _children_cpu() -> float:
    spent = os.times()
    return spent.children_user + spent.children_system


if __name__ == "__main__":
    main()
