"""`lowtide import` on simulated CSV files of four years, at two sizes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from benchmarks.common import peak_memory, report, seconds
from lowtide.data.mix import SOURCES


def _write(path: Path, grids: int, names: list[str]) -> None:
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", "2023-12-31 23:00", freq="h").strftime("%Y-%m-%d %H:%M")
    with path.open("wb") as file:
        for number in range(grids):
            columns = {"grid": [f"G{number}"] * len(times), "time": list(times)}
            columns |= {name: rng.uniform(0, 900, len(times)).round(2) for name in names}
            pyarrow.csv.write_csv(pyarrow.table(columns), file, pyarrow.csv.WriteOptions(include_header=not number))


@click.command()
@click.option("--mix", is_flag=True, help="With all ten generation columns.")
def main(mix: bool) -> None:
    rows = {}
    for grids in (50, 200):
        with tempfile.TemporaryDirectory() as scratch:
            _write(file := Path(scratch, "grids.csv"), grids, ["carbon_intensity", *SOURCES * mix])
            command = [sys.executable, "-m", "lowtide_cli", "import", file, "--db", Path(scratch, "store.db")]
            with peak_memory(own=False) as memory:
                [spent] = seconds(lambda command=command: subprocess.run(command, check=True, capture_output=True), 1)
            rows[grids] = {"file_mb": file.stat().st_size / 1e6, "seconds": spent, "peak_gb": memory[0]}
    report("Import, by number of grids", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
