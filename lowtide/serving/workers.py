"""Worker threads. An event loop only waits: work that grows with its input is a plain function, and runs here."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Enough that a small call need not queue behind large ones, and few, as the loop waits for the GIL behind each.
_workers = ThreadPoolExecutor(4, thread_name_prefix="worker")
_cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancelled", default=None)


class _CancelledError(Exception):
    """Unwinds work that nobody waits for."""


async def run_in_worker(
    work: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """Run CPU work on the process's shared threads."""
    return await run_in_pool(_workers, partial(work, *args, **kwargs))


async def run_in_pool(pool: Executor, work: Callable[[], Result]) -> Result:
    """Run work in a pool. If the caller leaves, it is not begun, or it ends at its next `raise_if_cancelled`."""
    cancelled = threading.Event()
    context = contextvars.copy_context()
    context.run(_cancelled.set, cancelled)
    try:
        return await asyncio.get_running_loop().run_in_executor(pool, context.run, work)
    except asyncio.CancelledError:
        cancelled.set()
        raise


def raise_if_cancelled() -> None:
    """Long work calls this now and then. Outside a pool it does nothing."""
    cancelled = _cancelled.get()
    if cancelled and cancelled.is_set():
        raise _CancelledError


class DaemonPool(Executor):
    """A thread pool that a process does not wait for when it exits. A model cannot be stopped, and may hang."""

    def __init__(self, size: int, name: str) -> None:
        self._size = size
        self._queue = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        for _ in range(size):
            threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, work: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        self._queue.put((future, partial(work, *args, **kwargs)))
        return future

    def close(self) -> None:
        """Let the threads end after their present work."""
        for _ in range(self._size):
            self._queue.put(None)

    def _work(self) -> None:
        for future, work in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)
