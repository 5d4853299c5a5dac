"""The five processes with their default limits, offered more than they can do."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue

import click
import grpc
import pandas as pd

from benchmarks.common import data_argument, peak_memory, report, series_in
from lowtide import wire
from lowtide.data.times import DAY
from lowtide.settings import SERVICES, Settings
from lowtide.v1 import pipeline_pb2
from lowtide_cli.hosting.supervisor import Supervisor
from tests.support.hosting import channel

SERIES_PER_CALL = 40
BURST = 100


def _offer(send: Callable[[], grpc.Future], count: int, rate: float) -> pd.DataFrame:
    """Callers do not wait for each other: each call leaves at its time, however many are unanswered."""
    ended = SimpleQueue[tuple[str, float, float]]()
    began = time.monotonic()
    calls = []
    for number in range(count):
        time.sleep(max(0, began + number / rate - time.monotonic()))
        sent = time.monotonic()
        calls.append(send())
        calls[-1].add_done_callback(lambda call, sent=sent: ended.put((call.code().name, sent, time.monotonic())))
    outcomes = pd.DataFrame([ended.get() for _ in calls], columns=["status", "sent", "ended"])
    return outcomes.assign(seconds=outcomes["ended"] - outcomes["sent"])


def _answered_per_second(outcomes: pd.DataFrame) -> float:
    return float(outcomes["status"].eq("OK").sum() / (outcomes["ended"].max() - outcomes["sent"].min()))


@click.command()
@data_argument
@click.option("--factor", default=10.0, help="Times the sustainable load.")
@click.option("--seconds", default=20.0, help="How long it lasts.")
def main(data: Path, factor: float, seconds: float) -> None:
    zone = series_in(data / "world/test.parquet")[0]
    request = pipeline_pb2.ForecastRequest(
        inputs=[{"series": wire.encode_series(zone.between(zone.start, zone.start + 30 * DAY))}] * SERIES_PER_CALL,
        options={"model": "lowtide-mini", "interval_method": "INTERVAL_METHOD_NONE"},
        stateless=True,
    ).SerializeToString()
    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings(offline=True).with_changes(db=f"{scratch}/store.db", log_level="warning")
        with Supervisor(SERVICES, settings) as services:
            gateway = channel(f"127.0.0.1:{services.ports['gateway']}")
            forecast = gateway.unary_unary("/lowtide.v1.GatewayService/Forecast")
            forecast(request)
            sustainable = _answered_per_second(_offer(lambda: forecast.future(request), BURST, float("inf")))
            with peak_memory(own=False) as memory:
                rate = factor * sustainable
                outcomes = _offer(lambda: forecast.future(request), round(rate * seconds), rate)
    by_status = outcomes.groupby("status")["seconds"].describe(percentiles=[0.5, 0.99])
    report("Calls, and seconds to their answer", by_status[["count", "50%", "99%"]])
    totals = {
        "sustainable_per_s": sustainable,
        "offered_per_s": len(outcomes) / (outcomes["sent"].max() - outcomes["sent"].min()),
        "answered_per_s": _answered_per_second(outcomes),
        "peak_gb": memory[0],
    }
    report("In all", pd.DataFrame([totals]))


if __name__ == "__main__":
    main()
