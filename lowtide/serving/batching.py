"""Dynamic batching. The gateway batches its calls with it, and the model services their inference."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(slots=True)
class _Entry(Generic[Item, Result]):
    item: Item
    size: float
    due: float  # On the loop's clock.
    result: "asyncio.Future[Result]"


@dataclass
class _Queue(Generic[Item, Result]):
    entries: deque[_Entry[Item, Result]] = field(default_factory=deque)
    size: float = 0
    ready: asyncio.Event = field(default_factory=asyncio.Event)
    more_coming: bool = False


class Batcher(Generic[Key, Item, Result]):
    """Runs the items that wait under one key together.

    A batch starts once fewer than `concurrency` are running, and fills up to `max_size` until then. Keys take turns.
    While its newest item says that more are coming, one that is not full waits for them, `max_wait` seconds at most.

    `run` gives a result or an exception for each item, in order.
    """

    def __init__(
        self,
        run: Callable[[Key, list[Item]], Awaitable[Sequence[Result | Exception]]],
        *,
        max_size: float,
        max_wait: float = 0.0,
        concurrency: int = 1,
    ) -> None:
        self._run = run
        self._max_size = max_size
        self._max_wait = max_wait
        self._slots = asyncio.Semaphore(concurrency)
        self._queues: dict[Key, _Queue[Item, Result]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._unfinished: set[asyncio.Future[Result]] = set()
        self._is_closed = False

    @property
    def backlog(self) -> int:
        """How many items are queued or running, whether or not they are still wanted."""
        return len(self._unfinished)

    @property
    def is_saturated(self) -> bool:
        """Whether another batch would have to wait for one to end."""
        return self._slots.locked()

    def submit(self, key: Key, item: Item, size: float = 1, *, more_coming: bool = False) -> "asyncio.Future[Result]":
        """Queue an item. It is dropped if the future is cancelled before its batch starts."""
        loop = asyncio.get_running_loop()
        if self._is_closed:
            raise asyncio.CancelledError
        if key not in self._queues:
            self._queues[key] = _Queue()
            self._spawn(self._drain(key))
        queue = self._queues[key]
        entry: _Entry[Item, Result] = _Entry(item, size, loop.time() + self._max_wait, loop.create_future())
        queue.entries.append(entry)
        queue.size += size
        queue.more_coming = more_coming
        if not self._should_wait(queue):
            queue.ready.set()
        self._unfinished.add(entry.result)
        return entry.result

    def close(self) -> None:
        """Cancel all that is queued or running, and whoever submits more."""
        self._is_closed = True
        for task in self._tasks:
            task.cancel()
        for result in self._unfinished:
            result.cancel()

    async def _drain(self, key: Key) -> None:
        queue = self._queues[key]
        while queue.entries:
            if self._should_wait(queue):
                queue.ready.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(queue.entries[0].due):
                        await queue.ready.wait()
            await self._slots.acquire()
            self._spawn(self._run_batch(key, self._take_batch(queue)))
        del self._queues[key]

    def _should_wait(self, queue: _Queue[Item, Result]) -> bool:
        return queue.more_coming and queue.size < self._max_size

    def _take_batch(self, queue: _Queue[Item, Result]) -> list[_Entry[Item, Result]]:
        """The oldest entries that are still wanted and fit. One that is too large goes alone."""
        batch: list[_Entry[Item, Result]] = []
        room = self._max_size
        while queue.entries and (not batch or queue.entries[0].size <= room):
            entry = queue.entries.popleft()
            queue.size -= entry.size
            if entry.result.cancelled():
                self._unfinished.remove(entry.result)
            else:
                batch.append(entry)
                room -= entry.size
        return batch

    async def _run_batch(self, key: Key, batch: list[_Entry[Item, Result]]) -> None:
        try:
            outcomes = await self._run(key, [entry.item for entry in batch]) if batch else []
            for entry, outcome in zip(batch, outcomes, strict=True):
                _settle(entry.result, outcome)
        except Exception as error:
            for entry in batch:
                _settle(entry.result, error)
        except asyncio.CancelledError:
            for entry in batch:
                entry.result.cancel()
            raise
        finally:
            self._unfinished.difference_update(entry.result for entry in batch)
            self._slots.release()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _settle(future: "asyncio.Future[Result]", outcome: Result | Exception) -> None:
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
