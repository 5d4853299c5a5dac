"""The tsfm service against MLServer, hosting the same ONNX file. One client drives both, with ready-made bytes."""

import asyncio
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import grpc
import numpy as np
import pandas as pd

from benchmarks.common import report
from benchmarks.peers import PEERS, python_for
from lowtide import wire
from lowtide.data.series import Series
from lowtide.data.times import HOUR, WEEK
from lowtide.v1 import forecasting_pb2 as pb
from lowtide_tsfm.mini.model import BUNDLED
from tests.support.hosting import Served, free_port

HISTORY = (300 + 50 * np.sin(np.arange(720) * np.pi / 12) + np.random.default_rng(0).normal(0, 9, 720)).astype("<f4")
# MLServer's worker processes, batch size, batch wait in seconds, and tensor encoding.
MLSERVER = [
    (0, 0, 0, "typed"),
    (0, 0, 0, "raw"),
    (0, 32, 0.005, "typed"),
    (0, 16, 0.002, "raw"),
    (0, 32, 0.005, "raw"),
    (1, 16, 0.005, "raw"),
    (2, 16, 0.005, "raw"),
]


async def _drive(address: str, method: str, request: bytes, duration: float) -> tuple[dict[str, float], bytes]:
    async with grpc.aio.insecure_channel(
        address, [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 500)]
    ) as channel:
        call = channel.unary_unary(method)

        async def client(until: float) -> list[float]:
            latencies = []
            while (began := time.perf_counter()) < until:
                await call(request, timeout=30)
                latencies.append(time.perf_counter() - began)
            return latencies

        for attempts_left in range(120, -1, -1):  # It listens before its model is loaded.
            try:
                reply = await call(request, timeout=60, wait_for_ready=True)
                break
            except grpc.RpcError:
                if not attempts_left:
                    raise
                await asyncio.sleep(0.25)
        row = {}
        for clients, span in ((32, 1), (1, duration), (32, duration)):  # The first warms it up.
            began = time.perf_counter()
            latencies = np.concatenate(await asyncio.gather(*(client(began + span) for _ in range(clients))))
            row |= {
                f"per_second_{clients}": len(latencies) / (time.perf_counter() - began),
                f"median_ms_{clients}": 1000 * np.median(latencies),
            }
        return row, reply


@contextmanager
def _mlserver(python: Path, folder: Path, workers: int, batch: int, wait: float) -> Iterator[str]:
    ports = {name: free_port() for name in ("grpc_port", "http_port", "metrics_port")}
    server = {"host": "127.0.0.1", "debug": False, "parallel_workers": workers, "metrics_endpoint": None, **ports}
    model = {"name": "mini", "implementation": "onnx_runtime.Mini", "max_batch_size": batch, "max_batch_time": wait}
    (folder / "settings.json").write_text(json.dumps(server))
    (folder / "model-settings.json").write_text(
        json.dumps(model | {"parameters": {"uri": str(BUNDLED / "model.onnx")}})
    )
    with (folder / "mlserver.log").open("w") as log:
        command = [python.with_name("mlserver"), "start", "."]
        environment = os.environ | {"PYTHONPATH": str(PEERS)}
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as process:
            try:
                yield f"127.0.0.1:{ports['grpc_port']}"
            finally:
                process.terminate()


@click.command()
@click.argument("environments", type=click.Path(path_type=Path))
@click.option("--duration", default=3.0, help="Seconds for each load.")
def main(environments: Path, duration: float) -> None:
    """ENVIRONMENTS is a folder for MLServer's own environment. Neither server logs each call."""
    python = python_for("mlserver", environments)
    rows = {}
    series = Series("A", 2000 * WEEK - len(HISTORY) * HOUR, HOUR, HISTORY)
    origin = {"start_time": wire.timestamp(series.end), "step_count": 96}
    ours = pb.PredictRequest(
        tasks=[{"series": wire.encode_series(series), "model": "lowtide-mini", "origins": [origin]}]
    )

    def convert(how: str, data: bytes) -> bytes:
        return subprocess.check_output(
            [python, PEERS / "mlserver_messages.py", how], input=data, stderr=subprocess.DEVNULL
        )

    requests = {encoding: convert(encoding, HISTORY.tobytes()) for encoding in ("typed", "raw")}
    with tempfile.TemporaryDirectory() as scratch:
        for batch in (16, 32):
            settings = {"LOWTIDE_LOG_LEVEL": "warning", "LOWTIDE_COMPUTE__MAX_BATCH": batch}
            with Served(["serve", "tsfm", "--port", 0], Path(scratch, "tsfm.log"), settings) as served:
                load = _drive(
                    served.address, "/lowtide.v1.ForecastingService/Predict", ours.SerializeToString(), duration
                )
                rows[f"lowtide, batch {batch}"], reply = asyncio.run(load)
        expected = pb.PredictResponse.FromString(reply).results[0].predictions[0].values
        for workers, batch, wait, encoding in MLSERVER:
            with _mlserver(python, Path(scratch), workers, batch, wait) as address:
                load = _drive(address, "/inference.GRPCInferenceService/ModelInfer", requests[encoding], duration)
                rows[f"mlserver, {workers} workers, batch {batch}, wait {wait}, {encoding}"], reply = asyncio.run(load)
        np.testing.assert_allclose(np.frombuffer(convert("decode", reply), "<f4"), expected, rtol=1e-4)
    table = pd.DataFrame(rows).T
    report("One series a call, by number of clients", table)
    lowtide, peer = (table.filter(like=name, axis=0) for name in ("lowtide", "mlserver"))
    click.echo(
        f"\nThroughput at 32, best against best: {lowtide['per_second_32'].max() / peer['per_second_32'].max():.2f}x"
    )
    click.echo(
        f"Median latency at 1, best against best: {lowtide['median_ms_1'].min() / peer['median_ms_1'].min():.2f}x"
    )


if __name__ == "__main__":
    main()
