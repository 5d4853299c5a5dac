"""Fine-tune each kind of model on one real grid. But for lowtide-mini, they start from tiny RANDOM weights."""

import json
import tempfile
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report
from lowtide.checkpoints import MANIFEST, MINI
from lowtide_cli.main import run
from tests.support.checkpoints import TINY, write_checkpoint


@click.command()
@data_argument
@click.option("--grid", default="US-CAL-CISO")
def main(data: Path, grid: str) -> None:
    cases = [(kind, "forecast") for kind in (MINI, *TINY) if kind != "sundial"] + [
        (MINI, "impute"),
        ("moment", "impute"),
    ]
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for kind, task in cases:
        with tempfile.TemporaryDirectory() as scratch:
            arguments = [
                "finetune",
                data / "benchmark/lifecycle.parquet",
                "--grid",
                grid,
                "--task",
                task,
                "--horizon",
                24,
            ]
            if kind != MINI:
                source = write_checkpoint(kind, Path(scratch, "random"))
                arguments += ["--checkpoint", source, "--learning-rate", 0.01, "--steps", 48, "--batch-size", 8]
            for mode in ("head", "full"):
                if run(list(map(str, [*arguments, "--mode", mode, "--output", Path(scratch, mode)]))):
                    raise click.ClickException(f"{kind} failed")
                manifest = json.loads(Path(scratch, mode, MANIFEST).read_text())
                rows.setdefault((task, kind), {"before": manifest["error_before"]})[mode] = manifest["error_after"]
    report("Validation error", pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()
