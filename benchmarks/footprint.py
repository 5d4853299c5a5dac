"""`lowtide footprint` on a simulated meter's year of quarter hours, against a plain sum in pandas."""

import json
import resource
import subprocess
import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report
from tests.support.hosting import LOWTIDE

_ZONE = "Europe/Berlin"


@click.command()
@data_argument
def main(data: Path) -> None:
    world = pd.read_parquet(data / "world/test.parquet")
    grid = world[world["grid"] == "DE"]
    times = pd.date_range("2024-01-01", "2025-01-01", freq="15min", tz=_ZONE, inclusive="left")
    is_open = (times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 5)
    energy = np.random.default_rng(0).gamma(4, np.where(is_open, 3, 0.5)).round(3)
    intensity = grid.set_index("time")["carbon_intensity"].reindex(times.tz_convert("UTC").floor("h"))
    plain_sum = float(energy @ intensity.to_numpy(float)) / 1000
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"time": times.tz_localize(None), "kWh": energy}).to_csv(f"{folder}/meter.csv", index=False)
        grid.to_csv(f"{folder}/DE.csv", index=False)
        offline = ["--offline", "--db", "store.db"]
        subprocess.run([*LOWTIDE, "import", "DE.csv", *offline], cwd=folder, check=True, capture_output=True)
        cases = {"a stored grid": ["DE"], "a file": ["DE.csv"], "--shift": ["DE", "--shift", "20%", "--within", "8h"]}
        for name, arguments in cases.items():
            command = [
                *LOWTIDE,
                "footprint",
                "meter.csv",
                "--timezone",
                _ZONE,
                "--json",
                *offline,
                "--grid",
                *arguments,
            ]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            found = json.loads(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)
            rows[name] = {
                "CPU seconds": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
                "% off the sum": 100 * (found["emissions_kg"] / plain_sum - 1),
                **{key: value for key, value in found.items() if key.endswith("_kg")},
            }
    report("Germany, 2024", pd.DataFrame(rows), 4)


if __name__ == "__main__":
    main()
