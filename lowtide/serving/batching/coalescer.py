"""Lets the pipeline be written for one series while its calls go out in batches."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from lowtide.serving.turns import loop_turns

Task = TypeVar("Task")
Result = TypeVar("Result")

_IN_FLIGHT = 4  # Batches.
_FULL_WEIGHT = 1 + 1e-9  # With room for rounding.


class Coalescer(Generic[Task, Result]):
    """Tasks that become ready at one time are sent together, up to a total weight of 1.

    `send` gives a result for each task, in order. Each send stays in `running` until it ends, so that the owner of
    that set can cancel it.
    """

    def __init__(self, send: Callable[[list[Task]], Awaitable[Sequence[Result]]], running: set["asyncio.Task[None]"]):
        self._send = send
        self._running = running
        self._slots = asyncio.Semaphore(_IN_FLIGHT)
        self._batch: list[tuple[Task, asyncio.Future[Result]]] = []
        self._weight = 0.0

    @property
    def is_saturated(self) -> bool:
        """Whether another batch would have to wait to be sent."""
        return self._slots.locked()

    def submit(self, task: Task, weight: float) -> "asyncio.Future[Result]":
        """The future of a task's result. `weight` is the share of a batch that the task fills."""
        loop = asyncio.get_running_loop()
        if self._weight + weight > _FULL_WEIGHT:
            self._flush()
        if not self._batch:
            loop_turns().after_others(self._flush)
        future: asyncio.Future[Result] = loop.create_future()
        self._batch.append((task, future))
        self._weight += weight
        return future

    def _flush(self) -> None:
        if self._batch:
            sending = asyncio.create_task(self._deliver(self._batch))
            self._running.add(sending)
            sending.add_done_callback(self._running.discard)
            self._batch = []
            self._weight = 0.0

    async def _deliver(self, batch: list[tuple[Task, "asyncio.Future[Result]"]]) -> None:
        try:
            async with self._slots:
                batch = [(task, future) for task, future in batch if not future.done()]
                if not batch:
                    return
                results = await self._send([task for task, _ in batch])
            for (_, future), result in zip(batch, results, strict=True):
                if not future.done():
                    future.set_result(result)
        except Exception as error:
            for _, future in batch:
                if not future.done():
                    future.set_exception(error)
