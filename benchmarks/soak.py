"""A simulated year through the five services, with retention on and a flaky provider. It fails if anything piles up."""

import asyncio
import ctypes
import gc
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import pandas as pd
import psutil
import pytest
import sqlalchemy as sa

from benchmarks.common import report
from lowtide import Client
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.serving import sweeping
from lowtide.serving.database import parse_url
from lowtide_cli.hosting.host import on_service_loop
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway import refresh_loop
from lowtide_gateway.store import tables
from tests.support.clock import Clock
from tests.support.hosting import hosted
from tests.support.http import Request
from tests.support.providers import Providers, serving_providers, truth

_START = parse_time("2024-01-01")
_ROUND_HOURS = 24
_FETCHED = {
    "DE": {"provider": "electricitymaps", "model": "ewma", "latitude": 52.5, "longitude": 13.4},
    "US-CAL-CISO": {"provider": "eia", "model": "lowtide-mini"},
}
_PUSHED = "pushed"
_GRIDS = _FETCHED | {_PUSHED: {"model": "linear"}}  # `auto` would take far longer, to fit its trees.
_RETENTION = {"forecasts": "14d", "covariates": "32d", "jobs": "7d", "unused": "10d"}
_OUTAGE_EVERY, _OUTAGE_DAYS = 45, 5
_FAILURES = (None, (503, "<h1>down</h1>"), (429, "slow down"), (200, "{not JSON"), (403, "no"))
_FAILING_SHARE = 0.2
_GAP_EVERY_HOURS = 500
_STUCK_SECONDS = 120
_SAMPLE_DAYS = 8
# The store is at its full size once the oldest fits go, after 139 days. Fits come and go in cycles of 32.
_WARM_DAYS, _COMPARED_DAYS = 176, 32
_MOST_GROWTH = {
    "resident MB": 1.10,
    "Python blocks": 1.05,
    "threads": 1.5,
    "tasks": 1.5,
    "open files": 1.5,
    "rows": 1.05,
    "stored kB": 1.10,
}


class _FlakyProviders(Providers):
    """Some requests fail, each in its own way, and now and then all do for days."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._random = random.Random(0)
        self.is_mended = False
        self.counts = Counter[str]()

    def __call__(self, request: Request) -> Any:
        self.requests.clear()
        self.counts["requests"] += 1
        is_out = (self._clock.now() - _START) // DAY % _OUTAGE_EVERY >= _OUTAGE_EVERY - _OUTAGE_DAYS
        if not self.is_mended and (is_out or self._random.random() < _FAILING_SHARE):
            self.counts["failed"] += 1
            return self._random.choice(_FAILURES)
        return super().__call__(request)


@click.command()
@click.option("--days", default=365, type=click.IntRange(_WARM_DAYS + 2 * _COMPARED_DAYS))
@click.option("--db", help="The URL of an empty database. By default, a SQLite file.")
def main(days: int, db: str | None) -> None:
    """Two grids are fetched and one is pushed. Each day brings a job, and every other day a sent series' new id."""
    samples = {}
    moves: dict[str, int] = {}
    with _running(db) as (client, engine, clock, providers):
        client.push(_observed(_PUSHED, _START - 14 * DAY, _START))
        for now in range(_START + _ROUND_HOURS * HOUR, _START + days * DAY + 1, _ROUND_HOURS * HOUR):
            day, into_day = divmod(now - _START, DAY)
            providers.is_mended = day >= days - 1
            _wait_for_refreshes(engine, clock, forecast_since=0)
            clock.set(now + 60)
            client.push(_observed(_PUSHED, now - 2 * DAY, now))
            _wait_for_refreshes(engine, clock, forecast_since=now if day > 2 else 0)
            if not into_day and day > 2:
                _use(client, day, now)
                moves |= {job.id: job.moves for job in client.jobs()}
            if not into_day and day % _SAMPLE_DAYS == 0:
                samples[day] = _sample(engine)
                click.echo(f"day {day}, after {time.process_time():.0f} s of CPU: {samples[day]}", err=True)
        grids = client.grids()
    table = pd.DataFrame(samples).T
    warm = table.loc[_WARM_DAYS : _WARM_DAYS + _COMPARED_DAYS - 1].mean()
    last = table.loc[days - _COMPARED_DAYS + 1 :].mean()
    growth = pd.DataFrame({f"from day {_WARM_DAYS}": warm, "at the end": last, "ratio": last / warm})
    growth["limit"] = pd.Series(_MOST_GROWTH)
    report(f"Means over {_COMPARED_DAYS} days", growth)
    click.echo(f"\nProviders: {dict(providers.counts)}. Jobs: {len(moves)}, moved {sum(moves.values())} times.")
    click.echo(f"{time.process_time():.0f} s of CPU.")
    failures = [f"{name} grew" for name in growth.index[growth["ratio"] > growth["limit"]]]
    is_behind = (grids["refresh_error"] != "") | (grids["data_age"] > pd.Timedelta(hours=_ROUND_HOURS))
    failures += [f"{grid} has not caught up" for grid in grids["grid"][is_behind]]
    if failures:
        raise click.ClickException("; ".join(failures))


@contextmanager
def _running(db: str | None) -> Iterator[tuple[Client, sa.Engine, Clock, _FlakyProviders]]:
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        db = db or f"{scratch}/store.db"
        clock = Clock(Path(scratch, "clock"), patch)
        clock.set(_START)
        # A round takes less real time than these loops would sleep.
        patch.setattr(refresh_loop, "_TICK_SECONDS", 0.05)
        patch.setattr(sweeping, "_TICK_SECONDS", 0.05)
        patch.setenv("NO_PROXY", "*")
        refresh = {"enabled": True, "every": _ROUND_HOURS * HOUR, "backfill": "14d", "horizon": "48h"}
        settings = {"db": db, "grids": _GRIDS, "refresh": refresh, "retention": _RETENTION, "log_level": "error"}
        with (
            serving_providers(_FlakyProviders(clock)) as (providers, stand_ins),
            hosted(offline=False, providers=stand_ins, **settings) as cluster,
        ):
            engine = sa.create_engine(parse_url(db))
            yield cluster.client, engine, clock, providers
            engine.dispose()


def _observed(grid: str, start: int, end: int) -> pd.DataFrame:
    hours = [hour for hour in range(start, end, HOUR) if hour // HOUR % _GAP_EVERY_HOURS]
    values = [truth(hour) + random.Random(hour).gauss(0, 5) for hour in hours]
    return pd.DataFrame({"grid": grid, "time": pd.to_datetime(hours, unit="s", utc=True), "carbon_intensity": values})


def _use(client: Client, day: int, now: int) -> None:
    """A day's calls. Of the jobs, a third name no grid, and a fifth are cancelled."""
    job = client.create_job([_PUSHED, "DE"] if day % 3 else [], duration=2, within=40)
    if day % 5 == 0:
        client.cancel_job(job.id)
    if day % 2:
        client.forecast(_observed(f"sent on day {day}", now - 10 * DAY, now), model="linear", horizon=24)
    client.history(_PUSHED, start=pd.Timestamp(now - DAY, unit="s"))
    client.grids()


def _wait_for_refreshes(engine: sa.Engine, clock: Clock, forecast_since: int) -> None:
    """Until no grid is due or leased, and each has a forecast from this time on. Raises if one is stuck."""
    deadline = time.monotonic() + _STUCK_SECONDS
    while True:
        with engine.connect() as connection:
            rows = connection.execute(tables.refreshes.select()).all()
        busy = [row for row in rows if row.leased_until is not None or row.due <= clock.now()]
        behind = busy or [row for row in rows if (row.issued or 0) < forecast_since]
        if not behind:
            return
        if time.monotonic() > deadline:
            raise click.ClickException(f"{behind[0].grid} is stuck: {behind[0].error}")
        time.sleep(0.03)


def _sample(engine: sa.Engine) -> dict[str, int]:
    """Observations are kept for good, so they are counted apart."""

    async def count_tasks() -> int:
        return len(asyncio.all_tasks())

    rows = Counter[str]()
    size = Counter[str]()
    with engine.connect() as connection:
        for table in (*tables.metadata.sorted_tables, *conformal_tables.metadata.sorted_tables):
            lengths = [sa.func.length(column) for column in table.c if isinstance(column.type, sa.LargeBinary)]
            query = sa.select(sa.func.count(), sa.func.sum(sum(lengths, sa.literal(0)))).select_from(table)
            count, length = connection.execute(query).one()
            kind = "observed" if table is tables.observations else "other"
            rows[kind] += count
            size[kind] += length or 0
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # glibc keeps a varying amount of freed memory, which would hide a leak.
    process = psutil.Process()
    return {
        "resident MB": process.memory_info().rss >> 20,
        "Python blocks": sys.getallocatedblocks(),
        "threads": threading.active_count(),
        "tasks": on_service_loop(count_tasks()),
        "open files": process.num_fds(),
        "rows": rows["other"],
        "stored kB": size["other"] >> 10,
        "observations' kB": size["observed"] >> 10,
    }


if __name__ == "__main__":
    main()
