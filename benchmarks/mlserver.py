"""One series a call: the tsfm service against its release, MLServer on the same ONNX file, and an empty server."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import click
import grpc
import numpy as np
import pandas as pd
import psutil

from benchmarks.common import environments_argument, in_turn, report
from benchmarks.h2load import BadRepliesError, drive
from benchmarks.peers import PEERS, RELEASE, python_for
from lowtide import wire
from lowtide.data.series import Series
from lowtide.data.times import HOUR, WEEK
from lowtide.v1 import forecasting_pb2 as pb
from lowtide_tsfm.mini.model import BUNDLED
from tests.support.hosting import channel, free_port

HISTORY = (300 + 50 * np.sin(np.arange(720) * np.pi / 12) + np.random.default_rng(0).normal(0, 9, 720)).astype("<f4")
CALLERS = 32
PREDICT = "/lowtide.v1.ForecastingService/Predict"
INFER = "/inference.GRPCInferenceService/ModelInfer"
# MLServer's worker processes, batch size and batch wait in seconds. Each is tried with both encodings of tensors.
MLSERVER = [(0, 0, 0), (0, 16, 0.002), (0, 16, 0.01), (0, 32, 0.005), (0, 32, 0.02), (1, 16, 0.005), (2, 16, 0.005)]


@dataclass(frozen=True)
class Target:
    """A running server, and the call to make of it."""

    process: psutil.Process
    address: str
    method: str
    request: bytes

    def reply(self) -> bytes:
        with channel(self.address) as connected:
            return connected.unary_unary(self.method)(self.request, timeout=10)

    def measure(self, callers: int, calls: int) -> dict[str, float]:
        reply_size = len(self.reply())
        before = self._cpu_seconds()
        load = drive(f"http://{self.address}{self.method}", self.request, reply_size, calls=calls, callers=callers)
        cpu_us = 1e6 * (self._cpu_seconds() - before) / (calls + 2 * callers)  # With those that read the status.
        return {"per_second": load.per_second, "median_ms": load.median_ms, "cpu_us": cpu_us}

    def _cpu_seconds(self) -> float:
        return sum(sum(member.cpu_times()[:2]) for member in (self.process, *self.process.children(recursive=True)))


def predict_request(model: str = "lowtide-mini") -> bytes:
    series = Series("A", 2000 * WEEK - len(HISTORY) * HOUR, HOUR, HISTORY)
    origin = {"start_time": wire.timestamp(series.end), "step_count": 96}
    task = {"series": wire.encode_series(series), "model": model, "origins": [origin]}
    return pb.PredictRequest(tasks=[task]).SerializeToString()


@contextmanager
def _announcing(command: list[str | Path], folder: Path, environment: dict[str, str]) -> Iterator[Target]:
    """A server of `Predict` that prints its address. Its log goes to a file."""
    with (
        tempfile.TemporaryFile(dir=folder) as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            ready = re.search(r"gRPC on (\S+)", server.stdout.readline() if server.stdout else "")
            if not ready:
                log.seek(0)
                raise click.ClickException(f"{command} did not start: {log.read().decode()}")
            yield Target(psutil.Process(server.pid), ready[1], PREDICT, predict_request())
        finally:
            server.terminate()


@contextmanager
def _mlserver(python: Path, scratch: Path, workers: int, batch: int, wait: float) -> Iterator[dict[str, Target]]:
    """MLServer, as a target for each encoding of tensors."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    ports = {name: free_port() for name in ("grpc_port", "http_port", "metrics_port")}
    server = {"host": "127.0.0.1", "debug": False, "parallel_workers": workers, "metrics_endpoint": None, **ports}
    model = {"name": "mini", "implementation": "onnx_runtime.Mini", "max_batch_size": batch, "max_batch_time": wait}
    (folder / "settings.json").write_text(json.dumps(server))
    (folder / "model-settings.json").write_text(
        json.dumps(model | {"parameters": {"uri": str(BUNDLED / "model.onnx")}})
    )
    command = [python.with_name("mlserver"), "start", "."]
    environment = os.environ | {"PYTHONPATH": str(PEERS)}
    with (
        (folder / "mlserver.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as process,
    ):
        try:
            address = f"127.0.0.1:{ports['grpc_port']}"
            targets = {
                encoding: Target(
                    psutil.Process(process.pid), address, INFER, _convert(python, encoding, HISTORY.tobytes())
                )
                for encoding in ("typed", "raw")
            }
            _wait_for(targets["raw"])
            yield targets
        finally:
            process.terminate()


@cache
def _convert(python: Path, how: str, data: bytes) -> bytes:
    return subprocess.check_output([python, PEERS / "mlserver_messages.py", how], input=data, stderr=subprocess.DEVNULL)


def _wait_for(target: Target) -> None:
    """MLServer listens before its model is loaded."""
    for _ in range(240):
        try:
            target.reply()
            return
        except grpc.RpcError:
            time.sleep(0.25)
    raise click.ClickException("MLServer did not start")


def _best_mlservers(python: Path, scratch: Path, calls: int, running: ExitStack) -> dict[str, Target]:
    """Try all its settings, and keep the two with most throughput and the one that a lone caller waits least for."""
    targets, rows = {}, {}
    for workers, batch, wait in MLSERVER:
        for encoding, target in running.enter_context(_mlserver(python, scratch, workers, batch, wait)).items():
            name = f"mlserver, {workers} workers, batch {batch}, wait {wait}, {encoding}"
            lone = target.measure(1, 30)
            targets[name], rows[name] = target, target.measure(CALLERS, calls) | {"lone_ms": lone["median_ms"]}
    table = pd.DataFrame(rows).T
    report(f"MLServer's settings, with {CALLERS} callers", table)
    best = {name: targets[name] for name in (*table["per_second"].nlargest(2).index, table["lone_ms"].idxmin())}
    for process in {target.process for target in targets.values()} - {target.process for target in best.values()}:
        process.terminate()
        process.wait()
    return best


def _check_answers(targets: dict[str, Target], environments: Path) -> None:
    """All servers but the empty one must give the same forecast."""
    forecasts = {}
    for name, target in targets.items():
        if target.method == INFER:
            python = python_for("mlserver", environments)
            forecasts[name] = np.frombuffer(_convert(python, "decode", target.reply()), "<f4")
        elif name != "empty":
            forecasts[name] = wire.floats(
                pb.PredictResponse.FromString(target.reply()).results[0].predictions[0].values
            )
    for name, values in forecasts.items():
        # Only Lowtide smooths the joins between days, so the others agree with it on the first day alone.
        np.testing.assert_allclose(values[:24], forecasts["lowtide"][:24], rtol=1e-4, err_msg=name)
        np.testing.assert_equal(len(values), 96, err_msg=name)


def _check_the_check(target: Target) -> None:
    """Calls that fail, as a whole or inside their reply, must not pass for answers."""
    reply_size = len(target.reply())
    for fault, request in (("garbage", b"\xff\xff"), ("an unknown model", predict_request("none"))):
        try:
            drive(f"http://{target.address}{target.method}", request, reply_size, calls=CALLERS, callers=CALLERS)
        except BadRepliesError as error:
            click.echo(f"The check of replies catches {fault}: {error}")
        else:
            raise click.ClickException(f"the check of replies let {fault} through")


def _report(rounds: pd.DataFrame) -> None:
    for callers, own in rounds.groupby("callers", sort=False):
        medians = own.groupby("server", sort=False)[["per_second", "median_ms", "cpu_us"]].median()
        rates = own.pivot(index="round", columns="server", values="per_second")
        ratios = rates.rdiv(rates["lowtide"], axis=0).agg(["median", "min", "max"]).T.add_prefix("our_rate_over_its_")
        report(f"One series a call, {callers} at a time: medians of the rounds", medians.join(ratios))


@click.command()
@environments_argument
@click.option("--rounds", default=5, help="In each, every server has its turn.")
@click.option("--calls", type=click.IntRange(3 * CALLERS), default=3200, help="For each server and round.")
@click.option("--quick", is_flag=True, help="Leave out MLServer.")
def main(environments: Path, rounds: int, calls: int, quick: bool) -> None:
    """ENVIRONMENTS is a scratch folder, where the release and MLServer are installed.

    Lowtide runs with its default settings, so it logs each call and keeps metrics. MLServer does neither.
    """
    plain = {name: value for name, value in os.environ.items() if not name.startswith("LOWTIDE_")}
    serve = ["-P", "-m", "lowtide_cli", "serve", "tsfm", "--port", "0", "--offline"]
    commands: dict[str, tuple[list[str | Path], dict[str, str]]] = {
        "lowtide": ([sys.executable, *serve], plain),
        # This checkout must not shadow the release.
        RELEASE: ([python_for(RELEASE, environments), *serve], plain | {"PYTHONPATH": ""}),
        "empty": ([sys.executable, PEERS / "empty_server.py"], plain),
    }
    with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
        scratch = Path(folder)
        targets = {} if quick else _best_mlservers(python_for("mlserver", environments), scratch, calls // 3, running)
        for name, (command, environment) in commands.items():
            targets[name] = running.enter_context(_announcing(command, scratch, environment))
            targets[name].measure(CALLERS, calls // 3)  # To warm it up.
        _check_answers(targets, environments)
        _check_the_check(targets["lowtide"])
        rows = [
            {"round": number, "server": name, "callers": callers} | targets[name].measure(callers, count)
            for number in range(rounds)
            for name in in_turn(targets, number)
            for callers, count in ((CALLERS, calls), (1, calls // 10))
        ]
    _report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
