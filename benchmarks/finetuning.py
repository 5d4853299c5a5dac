"""Fine-tune each kind of model on a real grid, and serve the results twice.

lowtide-mini starts from its own weights. The published families do NOT: a tiny model of each is first trained here on
the other twelve grids, which shows that they learn, and nothing about their accuracy.
"""

import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import click
import pandas as pd

from benchmarks.accuracy import PROTOCOLS
from benchmarks.common import data_argument, report
from lowtide.modelling.checkpoints import MANIFEST, MINI
from lowtide.sdk.client.blocking import Client
from lowtide.settings import SERVICES, Settings
from lowtide_cli.hosting.supervisor import Supervisor
from lowtide_cli.main import run
from lowtide_cli.report import fail_if_any
from tests.support.checkpoints import TINY, write_checkpoint

PROTOCOL = PROTOCOLS["history"]
KINDS = [("forecast", kind) for kind in (MINI, *TINY) if kind != "sundial"] + [("impute", MINI), ("impute", "moment")]
MODES = ("head", "full")


@click.command()
@data_argument
@click.option("--grid", default="US-CAL-CISO")
def main(data: Path, grid: str) -> None:
    """Tuning ends where the 13-grid protocol begins."""
    table = pd.read_parquet(data / PROTOCOL.file, columns=["grid", "time", "carbon_intensity"])
    history = table[table["time"] < pd.Timestamp(PROTOCOL.start, tz="UTC")]
    own = history[history["grid"] == grid]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        errors = dict[tuple[str, str], dict[str, float]]()
        checkpoints = dict[str, str]()
        for task, kind in KINDS:
            start = () if kind == MINI else _small_model(task, kind, history[history["grid"] != grid], scratch)
            for mode in MODES:
                output = scratch / _name(task, kind, mode)
                before, after = _tune(own, output, "--task", task, "--mode", mode, *start)
                errors.setdefault((task, kind), {"before": before})[mode] = after
                checkpoints[output.name] = str(output)
        for mode in MODES:
            _tune(history, scratch / mode, "--mode", mode)
            checkpoints[mode] = str(scratch / mode)

        settings = Settings(offline=True).with_changes(
            checkpoints=checkpoints, db=f"{scratch}/store.db", log_level="warning"
        )
        answers = []
        for restarted in (False, True):
            with Supervisor(SERVICES, settings) as cluster, Client(f"127.0.0.1:{cluster.ports['gateway']}") as client:
                answers.append([_answers(client, task, kind, own.tail(720)) for task, kind in KINDS])
                if restarted:
                    report("lowtide-mini tuned on all 13 grids: MAPE on their protocol", _backtests(client, table))
    same = [before.equals(after) for before, after in zip(*answers, strict=True)]
    report(f"Validation error on {grid}", pd.DataFrame(errors).T.assign(same_after_restart=same), 3)


def _name(task: str, kind: str, mode: str) -> str:
    return f"{task}-{kind}-{mode}"


def _small_model(task: str, kind: str, others: pd.DataFrame, scratch: Path) -> tuple[object, ...]:
    """The arguments that tune a stand-in for the published weights. Models this small want high rates."""
    random, trained = (scratch / _name(task, kind, stage) for stage in ("random", "trained"))
    schedule = ("--horizon", 24, "--mode", "full", "--steps", 1500, "--learning-rate", 0.005)
    _tune(others, trained, "--task", task, "--checkpoint", write_checkpoint(kind, random), *schedule)
    return "--checkpoint", trained, "--horizon", 24, "--learning-rate", 0.001


def _tune(table: pd.DataFrame, output: Path, *arguments: object) -> tuple[float, float]:
    table.to_parquet(file := output.parent / "history.parquet")
    with redirect_stdout(sys.stderr):
        if run(list(map(str, ["finetune", file, "--output", output, *arguments]))):
            raise click.ClickException(f"{output.name} failed")
    manifest = json.loads((output / MANIFEST).read_text())
    return manifest["error_before"], manifest["error_after"]


def _answers(client: Client, task: str, kind: str, recent: pd.DataFrame) -> pd.DataFrame:
    tables = []
    for mode in MODES:
        model = _name(task, kind, mode)
        if task == "forecast":
            tables.append(client.forecast(recent, model=model, intervals="none", stateless=True).table)
        else:
            tables.append(client.impute(recent[recent["time"].dt.day != 15], model=model).table)
    return pd.concat(tables)


def _backtests(client: Client, table: pd.DataFrame) -> pd.DataFrame:
    scores = {}
    for model in (MINI, *MODES):
        result = client.backtest(table, model=model, start=PROTOCOL.start, end=PROTOCOL.end, intervals="none")
        fail_if_any(result.errors)
        scores[model] = result.scores["mape"]
    by_grid = pd.DataFrame(scores)
    return pd.concat([by_grid, by_grid.mean().to_frame("mean").T])


if __name__ == "__main__":
    main()
