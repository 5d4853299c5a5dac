"""Keeps an event loop answering, however much work its calls bring.

Work on the loop is done in small pieces, with `await take_turn()` before each. After a slice of CPU time the pieces
queue, and the loop idles for a moment. Health checks and reads go through then, and gRPC hands over the calls that wait
inside it, where no limit sees them. The queue is served call by call, so a large call does not hold up a small one.

A piece that cannot be made small goes to a thread: see `threads`.
"""

import asyncio
import contextvars
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

from lowtide.serving.calls import current_call

_SLICE_SECONDS = 0.025  # Of CPU.
# A pause goes in rounds. Handing a call over takes the loop some turns, and gRPC's own thread some time.
_ROUND_TURNS = 6
_ROUND_SECONDS = 0.001
_MOST_ROUNDS = 25  # A flood never lets up, and must not stop the work.


class Turns:
    """One event loop's queue of work."""

    def __init__(self) -> None:
        self._waiting: dict[str, deque[Callable[[], None]]] = {}  # By call id, the next to be served first.
        self._slice_ends = time.thread_time() + _SLICE_SECONDS
        self._slice_lasts_until = 0.0  # At least, on the monotonic clock.
        self._arrivals = 0
        self._serving: asyncio.Task[None] | None = None

    def count_arrival(self) -> None:
        """Note a new call. A pause lasts for as long as they pour in."""
        self._arrivals += 1

    async def take(self) -> None:
        """Return at once while the slice lasts, and otherwise when this piece's turn has come."""
        if self._slice_is_over():
            turn = asyncio.get_running_loop().create_future()
            self._queue(partial(_grant, turn))
            await turn

    def after_others(self, callback: Callable[[], None]) -> None:
        """Call back once the pieces of the present call that are ready now have run."""
        asyncio.get_running_loop().call_soon(self._after_those_waiting, callback)

    def _slice_is_over(self) -> bool:
        """Reading CPU time takes a system call, so it is not read again before the slice can have ended."""
        now = time.monotonic()
        if now >= self._slice_lasts_until:
            self._slice_lasts_until = now + self._slice_ends - time.thread_time()
        return now >= self._slice_lasts_until

    def _after_those_waiting(self, callback: Callable[[], None]) -> None:
        if _call_id() in self._waiting:
            self._queue(callback)
        else:
            callback()

    def _queue(self, callback: Callable[[], None]) -> None:
        self._waiting.setdefault(_call_id(), deque()).append(partial(contextvars.copy_context().run, callback))
        if not self._serving:
            self._serving = asyncio.create_task(self._serve(), context=contextvars.Context())

    async def _serve(self) -> None:
        try:
            while self._waiting:
                if self._slice_is_over():
                    await self._pause()
                call_id = next(iter(self._waiting))
                queue = self._waiting.pop(call_id)
                callback = queue.popleft()
                if queue:
                    self._waiting[call_id] = queue
                callback()
                await asyncio.sleep(0)
        finally:
            self._serving = None

    async def _pause(self) -> None:
        """Idle while calls come in much faster than they did during the work, which shows that more are waiting."""
        rate_at_work = self._arrivals / _SLICE_SECONDS
        for _ in range(_MOST_ROUNDS):
            self._arrivals = 0
            await asyncio.sleep(_ROUND_SECONDS)
            for _ in range(_ROUND_TURNS):
                await asyncio.sleep(0)
            if self._arrivals <= 2 * rate_at_work * _ROUND_SECONDS:
                break
        self._arrivals = 0
        self._slice_ends = time.thread_time() + _SLICE_SECONDS


def _grant(turn: "asyncio.Future[None]") -> None:
    if not turn.done():
        turn.set_result(None)


def _call_id() -> str:
    call = current_call.get()
    return call.id if call else ""


_turns = WeakKeyDictionary[asyncio.AbstractEventLoop, Turns]()


def loop_turns() -> Turns:
    """The running loop's. Services that share a loop hold each other up, so they share its turns."""
    loop = asyncio.get_running_loop()
    return _turns.get(loop) or _turns.setdefault(loop, Turns())


async def take_turn() -> None:
    """Await this before each piece of work, of some milliseconds at most. It is also where a cancelled call ends."""
    await loop_turns().take()
