"""Lets the series that are ahead wait for the rest, so that their next step goes out in one batch."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager


class Stragglers:
    """Counts those that are still at an earlier step."""

    def __init__(self, patience: float, enough: int) -> None:
        self._enough = enough
        self._waiting = 0
        self._patience = patience
        self._count = 0
        self._gathering: tuple[asyncio.Event, asyncio.TimerHandle] | None = None

    @contextmanager
    def one_more(self) -> Iterator[None]:
        self._count += 1
        try:
            yield
        finally:
            self._count -= 1
            if not self._count:
                self._release()

    async def wait(self) -> None:
        """Until there are none, `enough` are waiting, or the first has for `patience` seconds. All then go on."""
        self._waiting += 1
        if not self._count or self._waiting >= self._enough:
            self._release()
            return
        if not self._gathering:
            self._gathering = asyncio.Event(), asyncio.get_running_loop().call_later(self._patience, self._release)
        await self._gathering[0].wait()

    def _release(self) -> None:
        self._waiting = 0
        if self._gathering:
            released, timer = self._gathering
            self._gathering = None
            timer.cancel()
            released.set()
