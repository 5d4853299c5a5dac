"""Bounds on how much is at work at once."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from lowtide.serving.tasks import gather_or_cancel
from lowtide.serving.turns import take_turn
from lowtide_gateway.forecasting.waves import Waves

Result = TypeVar("Result")


class Room:
    """A semaphore whose holders differ in weight. They come in in the order of their arrival."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._heaviest = max(1, capacity // 2)  # So that no one series keeps all others out.
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    @asynccontextmanager
    async def for_one(self, weight: int) -> AsyncIterator[None]:
        """Wait for room, and then for a turn of the event loop."""
        weight = min(weight, self._heaviest)
        admitted = asyncio.get_running_loop().create_future()
        self._waiting.append((weight, admitted))
        self._admit()
        try:
            await admitted
            await take_turn()
            yield
        finally:
            if not admitted.cancelled():
                self._free += weight
            self._admit()

    def _admit(self) -> None:
        while self._waiting:
            weight, admitted = self._waiting[0]
            if not admitted.cancelled():
                if weight > self._free:
                    return
                self._free -= weight
                admitted.set_result(None)
            self._waiting.popleft()


async def each_of(
    count: int, work: Callable[[int], Awaitable[Result]], at_once: int, waves: Waves | None = None
) -> list[Result]:
    """`work` for each position, in order. Only those at work have a task, as thousands would stall the loop."""
    results: dict[int, Result] = {}
    positions = iter(range(count))

    async def worker() -> None:
        for position in positions:
            results[position] = await work(position)

    async def wave(number: int, size: int) -> None:
        if waves:
            await waves.wait_for(number)
        await gather_or_cancel(*(worker() for _ in range(size)))
        if waves:
            waves.release_all()  # No position is left to wait for.

    workers = min(count, at_once)
    size = waves.size if waves else at_once
    await gather_or_cancel(*(wave(first // size, min(size, workers - first)) for first in range(0, workers, size)))
    return [results[position] for position in range(count)]
