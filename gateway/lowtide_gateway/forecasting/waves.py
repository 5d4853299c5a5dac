"""Holds a large call's later series back, so that the services work on the first while the gateway prepares the next.

Series that all start at once stay in step. The services then idle until the gateway has prepared the last of them.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Hashable
from contextlib import suppress


class Waves:
    """A wave is `size` series, and is under way once so many more tasks have been sent to one RPC."""

    def __init__(self, size: int, patience: float) -> None:
        self.size = size
        self._patience = patience
        self._sent = Counter[Hashable]()
        self._under_way = defaultdict[int, asyncio.Event](asyncio.Event)

    def count_task(self, rpc: Hashable) -> None:
        self._sent[rpc] += 1
        waves, rest = divmod(self._sent[rpc], self.size)
        if not rest:
            self._under_way[waves].set()

    def release_all(self) -> None:
        for event in self._under_way.values():
            event.set()
        self._patience = 0

    async def wait_for(self, count: int) -> None:
        """Until so many are under way. A series may fail or stall first, so each gets `patience` seconds at most."""
        if count:
            with suppress(TimeoutError):
                async with asyncio.timeout(count * self._patience):
                    await self._under_way[count].wait()
