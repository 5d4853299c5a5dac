"""Keeping to a provider's rate limits by waiting, before it has to refuse."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from lowtide.data import times


@dataclass(frozen=True)
class RateLimit:
    """Up to `burst` calls at once, and beyond those `calls` in every `seconds`."""

    burst: float
    calls: float
    seconds: float


class Pace:
    """A token bucket for each limit, shared by a provider's threads. Other processes have their own."""

    def __init__(self, limits: Sequence[RateLimit]) -> None:
        self._tokens = {limit: limit.burst for limit in limits}
        self._counted_at = times.now()
        self._lock = threading.Lock()

    def reserve(self, cost: float, longest_wait: float) -> float:
        """Books a request that counts as `cost` calls, and gives the seconds to wait before making it.

        If that is more than `longest_wait`, nothing is booked.
        """
        with self._lock:
            now = times.now()
            elapsed = max(0.0, now - self._counted_at)
            self._counted_at = now
            wait = 0.0
            for limit, held in self._tokens.items():
                per_second = limit.calls / limit.seconds
                self._tokens[limit] = min(limit.burst, held + elapsed * per_second)
                wait = max(wait, (cost - self._tokens[limit]) / per_second)
            if wait <= longest_wait:
                for limit in self._tokens:
                    self._tokens[limit] -= cost
            return wait
