"""Lets the calls of a crowd wait for each other."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

Result = TypeVar("Result")

_LULL_SECONDS = 0.003  # Without a new call for so long, no more are waiting inside gRPC.
_MOST_LULLS = 7
_CROWD = 4  # Calls at work. Fewer overlap by chance, and those that follow would wait for a group that never comes.


class Gathering:
    """Starts calls in groups, of as many as have lately come together and `most` at most.

    gRPC hands calls over one by one, however many wait inside it, so a free worker would run each alone and pay a
    batch's fixed cost for it. Groups grow only while calls pile up, so light traffic does not wait. A group that
    stops growing starts as it is, and that sets the size of the next.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._expected = 1
        self._at_work = 0
        self._waiting: list[asyncio.Future[None]] = []
        self._timer: asyncio.TimerHandle | None = None

    async def run(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """Do a call's work, starting in the same turn of the loop as the rest of its group."""
        if self._at_work >= _CROWD:
            self._expected = min(self._most, self._expected + 1)
        if self._expected > 1:
            await self._join()
        self._at_work += 1
        try:
            return await work()
        finally:
            self._at_work -= 1

    async def _join(self) -> None:
        if len(self._waiting) + 1 >= self._expected:
            self._release()
            await asyncio.sleep(0)  # Behind those that came first.
            return
        loop = asyncio.get_running_loop()
        released = loop.create_future()
        self._waiting.append(released)
        self._timer = self._timer or loop.call_later(_LULL_SECONDS, self._look, 1, _MOST_LULLS - 1)
        await released

    def _look(self, size_before: int, looks_left: int) -> None:
        size = len(self._waiting)
        if size > size_before and looks_left:
            self._timer = asyncio.get_running_loop().call_later(_LULL_SECONDS, self._look, size, looks_left - 1)
        else:
            self._expected = size
            self._release()

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        for released in self._waiting:
            if not released.done():
                released.set_result(None)
        self._waiting = []
        self._timer = None
