"""What follows a call from service to service: its id, its deadline and its rights."""

import random
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

REQUEST_ID_KEY = "x-request-id"
_PLAIN_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)


def request_id(offered: object = None) -> str:
    """The caller's id if it is safe to log and pass on, else a new one."""
    return offered if isinstance(offered, str) and _PLAIN_ID.fullmatch(offered) else f"{random.getrandbits(64):016x}"


@dataclass(frozen=True, slots=True)
class Call:
    id: str = field(default_factory=request_id)
    deadline: float | None = None  # On the monotonic clock.
    may_write: bool = True

    def time_left(self, cap: float) -> float:
        """The timeout for an onward call, keeping a margin in which to report its failure."""
        if self.deadline is None:
            return cap
        left = self.deadline - time.monotonic()
        return min(cap, max(0.001, left - min(0.25, left / 10)))


current_call: ContextVar[Call | None] = ContextVar("current_call", default=None)


@contextmanager
def keeping_time_back(share: float) -> Iterator[None]:
    """Calls that start inside give up early, leaving this share of the remaining time for a fallback."""
    call = this_call()
    deadline = call.deadline and call.deadline - share * (call.deadline - time.monotonic())
    token = current_call.set(replace(call, deadline=deadline))
    try:
        yield
    finally:
        current_call.reset(token)


def this_call() -> Call:
    return current_call.get() or Call()
