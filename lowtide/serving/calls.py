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
_MOST_MARGIN_SECONDS = 0.25
_LEAST_TIMEOUT_SECONDS = 0.001


def request_id(offered: object = None) -> str:
    """The caller's id if it is safe to log and pass on, else a new one."""
    return offered if isinstance(offered, str) and _PLAIN_ID.fullmatch(offered) else f"{random.getrandbits(64):016x}"


@dataclass(frozen=True, slots=True)
class Call:
    """The call that is being answered. Its `deadline` is None if the caller set none."""

    id: str = field(default_factory=request_id)
    deadline: float | None = None  # On the monotonic clock.
    may_write: bool = True

    def time_left(self, cap: float) -> float:
        """The timeout for an onward call: at most `cap` seconds, and leaving a margin to report its failure in."""
        if self.deadline is None:
            return cap
        left = self.deadline - time.monotonic()
        margin = min(_MOST_MARGIN_SECONDS, left / 10)
        return min(cap, max(_LEAST_TIMEOUT_SECONDS, left - margin))


current_call: ContextVar[Call | None] = ContextVar("current_call", default=None)


@contextmanager
def keeping_time_back(share: float) -> Iterator[None]:
    """Calls that start inside give up early, leaving this share of the remaining time for a fallback."""
    call = this_call()
    deadline = call.deadline
    if deadline:
        deadline -= share * (deadline - time.monotonic())
    token = current_call.set(replace(call, deadline=deadline))
    try:
        yield
    finally:
        current_call.reset(token)


def this_call() -> Call:
    """The call that is being answered, or outside any a new one with no deadline."""
    return current_call.get() or Call()
