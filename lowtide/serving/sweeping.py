"""The loop in which a service clears old rows out of its database."""

import asyncio
from collections.abc import Awaitable, Callable

from lowtide.data import times
from lowtide.data.times import HOUR, MINUTE
from lowtide.serving.database import Database
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.logs import get_logger

_TICK_SECONDS = 1.0
_log = get_logger("sweeping")


async def sweep_hourly(database: Database, sweep: Callable[[], Awaitable[None]]) -> None:
    """Run `sweep` once the database is in use and then every hour, until cancelled. Every replica does."""
    due = 0.0
    while True:
        await asyncio.sleep(_TICK_SECONDS)
        if database.is_open and times.now() >= due:
            due = times.now() + HOUR
            try:
                await sweep()
            except Exception as error:
                _log.warning(f"old rows were not cleared out: {to_public_error(error)}")
                due = times.now() + MINUTE
