"""Runs model work off the event loop, batched across callers."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from lowtide.errors import LowtideError, OverloadedError
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.metrics import BATCH_SIZE, QUEUED_ITEMS
from lowtide.serving.usage import Meter, Usage

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(eq=False, slots=True)
class _Ticket(Generic[Result]):
    """One caller's items: how many are still `waiting`, and the results and costs so far by index."""

    done: "asyncio.Future[None]"
    waiting: int
    results: dict[int, Result | LowtideError] = field(default_factory=dict)
    costs: dict[int, Usage] = field(default_factory=dict)


@dataclass(slots=True)
class _Entry(Generic[Item, Result]):
    ticket: _Ticket[Result]
    index: int
    item: Item


@dataclass(slots=True)
class _Lane(Generic[Key, Item, Result]):
    """A queue for each key, served by one set of worker threads."""

    changed: threading.Condition
    queues: dict[Key, deque[_Entry[Item, Result]]] = field(default_factory=dict)


class Batcher(Generic[Key, Item, Result]):
    """A free worker takes what is queued under one key at once; nothing waits for a batch to fill.

    Keys take turns, so a long queue for one model does not hold up another. Each lane has workers of its own,
    so that a slow batch does not either. A batch that fails, out of memory or on one bad item, is halved until the
    failure stands alone.

    The unnamed lane may have `relief_workers` too, which take only full batches. They clear a backlog on a spare core,
    and leave that core to the event loop while small calls keep it busy.
    """

    def __init__(
        self,
        name: str,
        run: Callable[[Key, list[Item]], Sequence[Result | LowtideError]],
        *,
        workers: int,
        relief_workers: int = 0,
        max_batch: int,
        max_queued: int,
        meter: Meter,
        runs_alone: Callable[[Key], bool] = lambda _: False,
        lane_of: Callable[[Key], str] = lambda _: "",
    ) -> None:
        self._name = name
        self._run = run
        self._meter = meter
        self._runs_alone = runs_alone
        self._workers = workers
        self._relief_workers = relief_workers
        self._max_batch = max_batch
        self._max_queued = max_queued
        self._lane_of = lane_of
        self._lanes: dict[str, _Lane[Key, Item, Result]] = {}
        self._held = 0  # Counts running items too: they take room until they end, caller or no caller.
        self._closed = False
        self._waking = False
        self._lock = threading.Lock()
        self._batch_sizes = BATCH_SIZE.labels(name)
        QUEUED_ITEMS.labels(name).set_function(lambda: self._held)

    async def submit(self, items: Sequence[tuple[Key, Item]]) -> list[tuple[Result | LowtideError, Usage]]:
        """Queue (key, item) pairs, and give each one's result or error with its share of the cost, in order.

        Raises `OverloadedError`, and queues none, if they do not all fit.
        """
        if not items:
            return []
        loop = asyncio.get_running_loop()
        ticket: _Ticket[Result] = _Ticket(loop.create_future(), len(items))
        with self._lock:
            if self._held + len(items) > self._max_queued:
                raise OverloadedError(
                    f"{self._name} cannot queue {len(items)} more: it holds {self._held} of {self._max_queued}"
                )
            lanes = [self._lane_for(key) for key, _ in items]
            self._held += len(items)
            for index, (key, item) in enumerate(items):
                lanes[index].queues.setdefault(key, deque()).append(_Entry(ticket, index, item))
        if not self._waking:
            # Once the calls that are ready now have queued theirs too.
            self._waking = True
            loop.call_soon(self._wake)
        await ticket.done
        return [(ticket.results[index], ticket.costs[index]) for index in range(len(items))]

    def close(self) -> None:
        """Let the workers end after their present batch. Callers that still wait get no answer."""
        with self._lock:
            self._closed = True
            for lane in self._lanes.values():
                lane.changed.notify_all()

    def _wake(self) -> None:
        self._waking = False
        with self._lock:
            for lane in self._lanes.values():
                if lane.queues:
                    lane.changed.notify_all()

    def _lane_for(self, key: Key) -> _Lane[Key, Item, Result]:
        name = self._lane_of(key)
        if name not in self._lanes:
            lane = _Lane[Key, Item, Result](threading.Condition(self._lock))
            relief_workers = 0 if name else self._relief_workers
            for least in [1] * self._workers + [self._max_batch] * relief_workers:
                threading.Thread(target=self._work, args=[lane, least], name=self._name, daemon=True).start()
            self._lanes[name] = lane
        return self._lanes[name]

    def _work(self, lane: _Lane[Key, Item, Result], least: int) -> None:
        while taken := self._take(lane, least):
            key, batch = taken
            self._batch_sizes.observe(len(batch))
            with self._meter.span() as spent:
                results = self._run_apart(key, [entry.item for entry in batch])
            joules_each = None if spent.joules is None else spent.joules / len(batch)
            share = Usage(spent.cpu_seconds / len(batch), joules_each)
            self._hand_out(batch, results, share)

    def _take(self, lane: _Lane[Key, Item, Result], least: int) -> tuple[Key, list[_Entry[Item, Result]]] | None:
        """Wait until `least` items share a key, and take a batch of those that are still wanted. None once closed."""
        with self._lock:
            while not self._closed:
                key = next((key for key, queue in lane.queues.items() if len(queue) >= least), None)
                if key is None:
                    lane.changed.wait()
                    continue
                queue = lane.queues.pop(key)
                batch: list[_Entry[Item, Result]] = []
                room = 1 if self._runs_alone(key) else self._max_batch
                while queue and len(batch) < room:
                    entry = queue.popleft()
                    if entry.ticket.done.cancelled():
                        self._held -= 1
                    else:
                        batch.append(entry)
                if queue:
                    lane.queues[key] = queue  # Now last in the dict, so the other keys go first.
                if batch:
                    return key, batch
        return None

    def _run_apart(self, key: Key, items: list[Item]) -> Sequence[Result | LowtideError]:
        """Run a batch, and if it fails each half of it, so that only the items at fault get an error."""
        try:
            results = list(self._run(key, items))
            if len(results) != len(items):
                raise LowtideError(f"the model gave {len(results)} results for a batch of {len(items)}")
            return results
        except BaseException as error:  # Not even a library's `sys.exit` may end the worker.
            if len(items) == 1:
                return [to_public_error(error)]
        # Outside the handler, so that the failed attempt's memory is free again.
        half = len(items) // 2
        return [*self._run_apart(key, items[:half]), *self._run_apart(key, items[half:])]

    def _hand_out(
        self, batch: list[_Entry[Item, Result]], results: Sequence[Result | LowtideError], share: Usage
    ) -> None:
        finished = []
        with self._lock:
            self._held -= len(batch)
            for entry, result in zip(batch, results, strict=True):
                ticket = entry.ticket
                ticket.results[entry.index] = result
                ticket.costs[entry.index] = share
                ticket.waiting -= 1
                if not ticket.waiting:
                    finished.append(ticket.done)
        if finished and not self._closed:
            finished[0].get_loop().call_soon_threadsafe(_resolve, finished)


def _resolve(futures: "list[asyncio.Future[None]]") -> None:
    for future in futures:
        if not future.done():
            future.set_result(None)
