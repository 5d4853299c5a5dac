"""Work that leaves the event loop for a thread, and ends early if its caller has left."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar

from lowtide.serving.turns import take_turn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_QUICK_VALUES = 20_000  # Up to here, a thread would cost more than the work.
# Few, because the loop waits for the interpreter behind each of them.
_aside = ThreadPoolExecutor(2, thread_name_prefix="aside")
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


class _AbandonedError(Exception):
    """Unwinds work that nobody waits for."""


async def run_in_pool(pool: Executor, work: Callable[[], Result]) -> Result:
    """Run work in a pool. If the caller leaves, it is not begun, or it ends at its next `raise_if_cancelled`."""
    abandoned = threading.Event()
    context = contextvars.copy_context()
    context.run(_abandoned.set, abandoned)
    try:
        return await asyncio.get_running_loop().run_in_executor(pool, context.run, work)
    except asyncio.CancelledError:
        abandoned.set()
        raise


def raise_if_cancelled() -> None:
    """Long work calls this now and then. Outside `run_in_pool` it does nothing."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise _AbandonedError


async def run_in_worker(work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """Run a piece of work that is too large for a turn of the loop."""
    return await run_in_pool(_aside, partial(work, *args, **kwargs))


async def by_size(
    values: int, work: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """Run array work on this many values: in a turn of the loop if they are few, and otherwise aside."""
    if values > _QUICK_VALUES:
        return await run_in_worker(work, *args, **kwargs)
    await take_turn()
    return work(*args, **kwargs)
