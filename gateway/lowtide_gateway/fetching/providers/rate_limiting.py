"""Keeping to a provider's rate limits by waiting, before it has to refuse."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from lowtide.data import times

Buckets: TypeAlias = dict[str, float]  # By name, the time at which each is full again.
# Applies a change to one provider's buckets, while nobody else can, and gives what the change gives.
BucketStore: TypeAlias = Callable[[str, Callable[[Buckets], float]], float]


@dataclass(frozen=True)
class RateLimit:
    """Up to `burst` calls at once, and beyond those `calls` in every `seconds`."""

    burst: float
    calls: float
    seconds: float

    def refilling(self, calls: float) -> float:
        """The seconds in which it allows this many more."""
        return calls * self.seconds / self.calls


class InMemoryBucketStore:
    """For a process that has no store to share its buckets through."""

    def __init__(self) -> None:
        self._buckets = defaultdict[str, Buckets](dict)
        self._lock = threading.Lock()

    def __call__(self, provider: str, change: Callable[[Buckets], float]) -> float:
        with self._lock:
            return change(self._buckets[provider])


class RateLimiter:
    """A token bucket for each of a provider's limits. `route` names a part of it that has the limits to itself."""

    def __init__(self, provider: str, limits: Sequence[RateLimit], bucket_store: BucketStore) -> None:
        self._provider = provider
        self._limits = limits
        self._bucket_store = bucket_store

    def reserve(self, cost: float, longest_wait: float, route: str = "") -> float:
        """Books a request that counts as `cost` calls, and gives the seconds to wait before making it.

        If that is more than `longest_wait`, nothing is booked.
        """

        def book(buckets: Buckets) -> float:
            now = times.now()
            booked = {}
            wait = 0.0
            for name, limit in self._named(route).items():
                booked[name] = max(now, buckets.get(name, now)) + limit.refilling(cost)
                wait = max(wait, booked[name] - limit.refilling(limit.burst) - now)
            if wait <= longest_wait:
                buckets.update(booked)
            return wait

        return self._bucket_store(self._provider, book) if self._limits else 0.0

    def pause(self, seconds: float, route: str = "") -> None:
        """Have every request wait this long, as the provider has asked."""

        def empty(buckets: Buckets) -> float:
            name, limit = next(iter(self._named(route).items()))
            buckets[name] = max(buckets.get(name, 0), times.now() + seconds + limit.refilling(limit.burst - 1))
            return seconds

        if self._limits:
            self._bucket_store(self._provider, empty)

    def _named(self, route: str) -> dict[str, RateLimit]:
        return {f"{route} per {limit.seconds:g} s".strip(): limit for limit in self._limits}
