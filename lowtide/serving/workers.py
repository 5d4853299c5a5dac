"""Worker threads. An event loop only waits: work that grows with its input is a plain function, and runs here."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar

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
