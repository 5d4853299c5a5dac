"""How long liveness and a stored read take beside each heavy request, and whether a busy machine loses a series."""

import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import click
import grpc
import pandas as pd
import psutil
from google.protobuf.message import Message
from grpc_health.v1 import health_pb2, health_pb2_grpc

from benchmarks.common import peak_memory, report, seconds
from lowtide import Client, wire
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.settings import SERVICES, Settings
from lowtide.v1 import batches_pb2, grids_pb2, pipeline_pb2
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub
from lowtide_cli.hosting.supervisor import Supervisor
from tests.support.hosting import channel
from tests.support.tables import START, plain, windy

PATIENCE = 3.0  # After so many seconds, the caller of a heavy request leaves.
PROBE_SECONDS = 0.02
BEGINS = int(START.timestamp())


@contextmanager
def _services() -> Iterator[Supervisor]:
    with tempfile.TemporaryDirectory() as scratch:
        changes = {"db": f"{scratch}/store.db", "log_level": "warning", "refresh": {"enabled": False}, "http_port": 0}
        with Supervisor(SERVICES, Settings(offline=True).with_changes(**changes)) as services:
            yield services


def _named(grid: str, times: int = 1) -> list[dict[str, object]]:
    return [{"series": {"grid": grid}}] * times


def _backtest(grid: str, forecasts: int) -> pipeline_pb2.BacktestRequest:
    first = BEGINS + 30 * DAY
    stride = 650 * DAY // forecasts
    return pipeline_pb2.BacktestRequest(
        inputs=_named(grid),
        start_time=wire.timestamp(first),
        end_time=wire.timestamp(first + stride * (forecasts - 1)),
        stride=wire.duration(stride),
    )


def _heavy_requests(gateway: grpc.Channel, url: str) -> dict[str, Callable[[], str]]:
    """Each gives how it ended. Replies stay bytes, so that reading them does not hold up the probes."""

    def rpc(name: str, request: Message) -> Callable[[], str]:
        def call() -> str:
            method = gateway.unary_stream(f"/lowtide.v1.GatewayService/{name}")
            try:
                return f"{sum(map(len, method(request.SerializeToString(), timeout=PATIENCE))) / 1e6:.0f} MB"
            except grpc.RpcError as error:
                return "caller left" if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED else error.code().name

        return call

    def locations() -> str:
        try:
            query = "location=fine&time=2023-01-02&toTime=2025-01-01"
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"{url}/emissions/bylocations?{query}"
            ) as reply:
                return f"{len(reply.read()) / 1e6:.0f} MB"
        except urllib.error.HTTPError as error:
            return str(error.code)

    end = wire.timestamp(BEGINS + 730 * DAY)
    job = {"duration": wire.duration(HOUR), "within": wire.duration(3 * DAY), "earliest_start_time": end}
    return {
        "a backtest of 100,000 forecasts": rpc("Backtest", _backtest("hourly", 100_000)),
        "a backtest of 900,000 forecasts": rpc("Backtest", _backtest("hourly", 900_000)),
        "the same on 5-minute data": rpc("Backtest", _backtest("fine", 900_000)),
        "bylocations, two years at 5 min": locations,
        "Impute at 1 min, named ten times": rpc(
            "Impute", pipeline_pb2.ImputeRequest(inputs=_named("hourly", 10), step=wire.duration(MINUTE))
        ),
        "the same, five times": rpc(
            "Impute", pipeline_pb2.ImputeRequest(inputs=_named("hourly", 5), step=wire.duration(MINUTE))
        ),
        "Forecast, named 10,000 times": rpc(
            "Forecast", pipeline_pb2.ForecastRequest(inputs=_named("hourly", 10_000), issue_time=end, stateless=True)
        ),
        "the same on 5-minute data, 1,000 times": rpc(
            "Forecast", pipeline_pb2.ForecastRequest(inputs=_named("fine", 1000), issue_time=end, stateless=True)
        ),
        "GetHistory, two years at 5 min": rpc("GetHistory", grids_pb2.GetHistoryRequest(grid="fine")),
        "ScheduleJobs, 10,000 jobs": rpc(
            "ScheduleJobs",
            batches_pb2.ScheduleJobsRequest(
                jobs=[{"id": str(number), "job": job} for number in range(10_000)],
                grids=["hourly"],
                options={"model": "ewma"},
                limit={"running": 200},
            ),
        ),
    }


def _cpu_seconds() -> float:
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))


def _beside(heavy: Callable[[], str], probes: dict[str, Callable[[], object]]) -> dict[str, object]:
    """The probes' longest waits while the request lasts and for a second more, and the CPU that is used after that."""
    longest = dict.fromkeys(probes, 0.0)

    def probe() -> None:
        for name, work in probes.items():
            longest[name] = max(longest[name], *seconds(work, 1))
        time.sleep(PROBE_SECONDS)

    with peak_memory(own=False) as memory, ThreadPoolExecutor(1) as pool:
        time.sleep(0.15)
        before = memory[0]
        began = time.perf_counter()
        outcome = pool.submit(lambda: (heavy(), time.perf_counter()))
        while not outcome.done() or time.perf_counter() < outcome.result()[1] + 1:
            probe()
    cpu_before = _cpu_seconds()
    time.sleep(1)
    ended, at = outcome.result()
    figures = {"added GB": memory[0] - before, "cores busy after": _cpu_seconds() - cpu_before}
    return {"outcome": ended, "seconds": at - began, **longest, **figures}


@click.group()
def main() -> None:
    """On simulated grids, through the five processes with their default limits."""


@main.command()
def probes() -> None:
    with _services() as services, Client(address := f"127.0.0.1:{services.ports['gateway']}") as client:
        client.push(pd.concat([plain(730, "hourly"), plain(730, "fine", step="5min"), plain(9, "small")]))
        client.forecast("small", issue_time=START + pd.Timedelta(days=9))
        line = channel(address)
        health, gateway = health_pb2_grpc.HealthStub(line), GatewayServiceStub(line)
        checks: dict[str, Callable[[], object]] = {
            "liveness": lambda: health.Check(health_pb2.HealthCheckRequest(service="live")),
            "stored read": lambda: gateway.GetForecast(grids_pb2.GetForecastRequest(grid="small")),
        }
        requests = _heavy_requests(channel(address), f"http://127.0.0.1:{services.http_port}")
        rows = {name: _beside(heavy, checks) for name, heavy in requests.items()}
    report("The longest waits beside each request, in seconds", pd.DataFrame.from_dict(rows, orient="index"))


@main.command()
@click.option("--series", "count", default=800)
@click.option("--busy", default=8, help="Processes that do nothing but use a core.")
def crowded(count: int, busy: int) -> None:
    histories, weather = zip(*(windy(4, f"G{seed}", seed) for seed in range(count)), strict=True)
    with _services() as services, Client(f"127.0.0.1:{services.ports['gateway']}", timeout=3600) as client:
        with ExitStack() as stack:
            for _ in range(busy):
                process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
                stack.callback(process.kill)
            began = time.perf_counter()
            result = client.forecast(pd.concat(histories), pd.concat(weather), stateless=True)
        figures = {
            "forecast": len(result.details),
            "failed": len(result.errors),
            "with a fallback": sum(any("fallback" in note for note in notes) for notes in result.details["notes"]),
            "sets of members": len(set(map(frozenset, result.details["weights"]))),
            "seconds": time.perf_counter() - began,
            "load": psutil.getloadavg()[0],
        }
    report(f"{count} series beside {busy} busy processes", pd.DataFrame([figures]))


if __name__ == "__main__":
    main()
