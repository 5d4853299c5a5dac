"""The ways to bound work: refuse what is over a quota, or let it wait."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from lowtide.errors import OverloadedError, Reason
from lowtide.serving.tasks import gather_or_cancel

Result = TypeVar("Result")


class Quota:
    """Counts what a service holds, such as its open calls, and refuses more than `limit`."""

    def __init__(self, service: str, limit: int, unit: str) -> None:
        self._refusal = f"{service} is at its limit of {limit:,} {unit}"
        self._limit = limit
        self.used = 0

    @contextmanager
    def hold(self, count: int = 1) -> Iterator[None]:
        if self.used + count > self._limit:
            raise OverloadedError(self._refusal, reason=Reason.QUEUE_FULL)
        self.used += count
        try:
            yield
        finally:
            self.used -= count


class WeightedSemaphore:
    """A semaphore whose holders differ in weight. They are admitted in the order of their arrival."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._heaviest = max(1, capacity // 2)  # So that no one holder keeps all others out.
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    @asynccontextmanager
    async def hold(self, weight: int) -> AsyncIterator[None]:
        weight = min(weight, self._heaviest)
        admitted = asyncio.get_running_loop().create_future()
        self._waiting.append((weight, admitted))
        self._admit()
        try:
            await admitted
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


async def map_limited(work: Callable[[int], Awaitable[Result]], count: int, concurrency: int) -> list[Result]:
    """`work` for each position up to `count`, with so many running at once. The results are in order."""
    results: dict[int, Result] = {}
    positions = iter(range(count))

    async def worker() -> None:
        for position in positions:
            results[position] = await work(position)

    await gather_or_cancel(*(worker() for _ in range(min(count, concurrency))))
    return [results[position] for position in range(count)]
