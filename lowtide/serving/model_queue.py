"""A model service's queue: batches across callers, run on threads of its own."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeAlias, TypeVar

from lowtide.errors import LowtideError, OverloadedError, Reason
from lowtide.serving.batching import Batcher
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.metrics import BATCH_SIZE, QUEUED_ITEMS
from lowtide.serving.usage import Meter, Usage
from lowtide.serving.workers import DaemonPool

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")
Outcome: TypeAlias = tuple[Result | LowtideError, Usage]  # With the item's share of what its batch cost.

# gRPC hands calls over one by one, so under a crowd of single forecasts a free worker would run each alone.
_CROWD = 4
_MAX_WAIT_SECONDS = 0.005


class ModelQueue(Generic[Key, Item, Result]):
    """`run` gives a result or an error for each item of a batch. The items of a batch share their key.

    A batch holds `max_batch` items, unless `batch_limit_of` says that more or fewer of their kind fill one.
    The unnamed pool has `workers` threads, and each named one a single thread. A slow model holds up only its own pool.
    """

    def __init__(
        self,
        name: str,
        run: Callable[[Key, list[Item]], Sequence[Result | LowtideError]],
        *,
        workers: int,
        max_batch: int,
        max_queued: int,
        meter: Meter,
        batch_limit_of: Callable[[Item], int | None] = lambda _: None,
        pool_of: Callable[[Key], str] = lambda _: "",
    ) -> None:
        self._name = name
        self._run = run
        self._workers = workers
        self._max_batch = max_batch
        self._max_queued = max_queued
        self._meter = meter
        self._batch_limit_of = batch_limit_of
        self._pool_of = pool_of
        self._batchers: dict[str, Batcher[Key, Item, Outcome[Result]]] = {}
        self._pools: list[DaemonPool] = []
        self._batch_sizes = BATCH_SIZE.labels(name)
        QUEUED_ITEMS.labels(name).set_function(self._backlog)

    async def submit(self, items: Sequence[tuple[Key, Item]]) -> list[Outcome[Result]]:
        """Each item's outcome, in order. Raises `OverloadedError`, and queues none, if they do not all fit."""
        if (held := self._backlog()) + len(items) > self._max_queued:
            raise OverloadedError(
                f"{self._name} cannot queue {len(items)} more: it holds {held} of {self._max_queued}",
                reason=Reason.QUEUE_FULL,
            )
        is_crowded = len(items) == 1 and held >= _CROWD
        futures = []
        for key, item in items:
            size = self._max_batch / (self._batch_limit_of(item) or self._max_batch)
            futures.append(self._batcher(self._pool_of(key)).submit(key, item, size, more_coming=is_crowded))
        try:
            return [await future for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        for batcher in self._batchers.values():
            batcher.close()
        for threads in self._pools:
            threads.close()

    def _backlog(self) -> int:
        return sum(batcher.backlog for batcher in list(self._batchers.values()))  # Prometheus reads on its own thread.

    def _batcher(self, pool: str) -> Batcher[Key, Item, Outcome[Result]]:
        if pool not in self._batchers:
            workers = 1 if pool else self._workers
            threads = DaemonPool(workers, self._name)
            self._pools.append(threads)

            async def run(key: Key, items: list[Item]) -> list[Outcome[Result]]:
                return await asyncio.get_running_loop().run_in_executor(threads, self._run_metered, key, items)

            self._batchers[pool] = Batcher(
                run, max_size=self._max_batch, max_wait=_MAX_WAIT_SECONDS, concurrency=workers
            )
        return self._batchers[pool]

    def _run_metered(self, key: Key, items: list[Item]) -> list[Outcome[Result]]:
        self._batch_sizes.observe(len(items))
        with self._meter.span() as spent:
            results = self._run_or_bisect(key, items)
        share = Usage(spent.cpu_seconds / len(items), None if spent.joules is None else spent.joules / len(items))
        return [(result, share) for result in results]

    def _run_or_bisect(self, key: Key, items: list[Item]) -> Sequence[Result | LowtideError]:
        """A batch that fails, out of memory or on one bad item, is halved until the failure stands alone."""
        try:
            results = list(self._run(key, items))
            if len(results) != len(items):
                raise LowtideError(f"the model gave {len(results)} results for a batch of {len(items)}")
            return results
        except BaseException as error:  # Not even a library's `sys.exit` may end the service.
            if len(items) == 1:
                return [to_public_error(error)]
        # Outside the handler, so that the failed attempt's memory is free again.
        half = len(items) // 2
        return [*self._run_or_bisect(key, items[:half]), *self._run_or_bisect(key, items[half:])]
