"""Keeps calls from piling up inside gRPC, where no limit sees them.

gRPC hands over one call every few turns of the event loop. A loop that is busy with work turns slowly, so it takes
calls in little faster than it answers them: the rest wait unseen and unrefused, until gRPC cancels them. So work pauses
now and then, and the idle loop takes in all that waits.
"""

import asyncio
import time
from weakref import WeakKeyDictionary

_WORK_BETWEEN_PAUSES = 0.1  # Seconds of CPU.
# A pause goes in rounds. Handing a call over takes the loop some turns, and gRPC's own thread some time.
_ROUND_TURNS = 6
_ROUND_SECONDS = 0.002
_MOST_ROUNDS = 50  # A flood never lets up, and must not stop the work.


class Intake:
    """Pauses the start of new work on one event loop, while that loop takes in the calls that wait."""

    def __init__(self) -> None:
        self._arrivals = 0
        self._resumed_at = time.thread_time()
        self._pause: asyncio.Task[None] | None = None

    def count_arrival(self) -> None:
        """Note a new call, and begin a pause if the loop has worked long enough since the last one."""
        self._arrivals += 1
        if self._pause:
            return
        worked = time.thread_time() - self._resumed_at
        if worked > _WORK_BETWEEN_PAUSES:
            self._pause = asyncio.create_task(self._catch_up(self._arrivals / worked))

    async def give_way(self) -> None:
        """Wait until any pause is over. Await this before starting work."""
        if self._pause:
            await asyncio.shield(self._pause)

    async def _catch_up(self, rate_at_work: float) -> None:
        """Idle while calls come in much faster than `rate_at_work` a second, which shows that more are waiting."""
        for _ in range(_MOST_ROUNDS):
            self._arrivals = 0
            await asyncio.sleep(_ROUND_SECONDS)
            for _ in range(_ROUND_TURNS):
                await asyncio.sleep(0)
            if self._arrivals <= 2 * rate_at_work * _ROUND_SECONDS:
                break
        self._pause = None
        self._arrivals = 0
        self._resumed_at = time.thread_time()


_intakes = WeakKeyDictionary[asyncio.AbstractEventLoop, Intake]()


def loop_intake() -> Intake:
    """The running loop's intake. Services that share a loop hold each other up, so they pause together."""
    loop = asyncio.get_running_loop()
    return _intakes.get(loop) or _intakes.setdefault(loop, Intake())
