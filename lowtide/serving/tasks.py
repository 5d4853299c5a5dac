"""Running several coroutines: side by side within a call, or in the background beyond its end."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from typing import Any, TypeVar

from lowtide.errors import LowtideError
from lowtide.serving.calls import Call, current_call, this_call
from lowtide.serving.logs import get_logger

Result = TypeVar("Result")
_log = get_logger("background")


class Background:
    """Runs tasks, one at a time under each key, and logs those that fail."""

    def __init__(self) -> None:
        self._running: dict[Hashable, asyncio.Task[Any]] = {}

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, Result]]) -> "asyncio.Task[Result]":
        """Start `work` free of the caller's deadline, unless work under this key is running already."""
        if key not in self._running:
            context = contextvars.Context()
            context.run(current_call.set, Call(this_call().id))
            self._running[key] = asyncio.create_task(work(), context=context)
            self._running[key].add_done_callback(lambda task: self._finish(key, task))
        return self._running[key]

    async def close(self) -> None:
        """Cancel all the work, and wait for it to end."""
        tasks = list(self._running.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _finish(self, key: Hashable, task: "asyncio.Task[Any]") -> None:
        del self._running[key]
        if not task.cancelled() and (error := task.exception()):
            _log.warning(str(error), exc_info=None if isinstance(error, LowtideError) else error)


async def gather_or_cancel(*work: Awaitable[Result]) -> list[Result]:
    """`asyncio.gather` that leaves nothing running after a failure, and spares a lone awaitable a task."""
    if len(work) == 1:
        return [await work[0]]
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
