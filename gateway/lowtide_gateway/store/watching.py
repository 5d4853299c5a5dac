"""Streams of changes. They are found by polling the store, which sees every replica's writes."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Collection, Mapping
from typing import Generic, TypeVar

import sqlalchemy as sa

from lowtide.errors import Reason, UnavailableError
from lowtide.serving.database import Database
from lowtide.serving.tasks import Background

Value = TypeVar("Value")
_POLL_SECONDS = 0.5


class Watcher(Generic[Value]):
    """However many streams are open, they share one query at a time."""

    def __init__(
        self,
        database: Database,
        background: Background,
        query: Callable[[sa.Connection, Collection[str]], Mapping[str, Value]],
    ) -> None:
        self._database = database
        self._background = background
        self._query = query
        self._keys: Counter[str] = Counter()
        self._draining = False

    async def snapshots(self, keys: Collection[str]) -> AsyncGenerator[Mapping[str, Value], None]:
        """The query's answer now, and again about twice a second."""
        self._keys.update(keys)
        try:
            yield await self._database.read(lambda connection: self._query(connection, keys))
            while not self._draining:
                asked, snapshot = await asyncio.shield(self._background.start(self, self._poll))
                if asked.issuperset(keys):  # Otherwise the poll began before this stream did.
                    yield snapshot
            raise UnavailableError(
                "this gateway is unavailable: it is shutting down; watch again", reason=Reason.SERVICE_UNAVAILABLE
            )
        finally:
            self._keys -= Counter(keys)

    def drain(self) -> None:
        """End every stream at its next poll."""
        self._draining = True

    async def _poll(self) -> tuple[set[str], Mapping[str, Value]]:
        await asyncio.sleep(_POLL_SECONDS - time.monotonic() % _POLL_SECONDS)
        keys = set(self._keys)
        return keys, await self._database.read(lambda connection: self._query(connection, keys))
