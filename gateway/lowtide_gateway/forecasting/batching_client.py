"""One call's batched lines to the other services and to the store."""

import asyncio
from collections.abc import AsyncIterable, Awaitable, Callable, Hashable, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar, cast

import sqlalchemy as sa
from google.protobuf.message import Message

from lowtide import wire
from lowtide.errors import LowtideError
from lowtide.modelling.checkpoints import MINI
from lowtide.serving.batching.coalescer import Coalescer
from lowtide.serving.database import Database
from lowtide.serving.turns import take_turn
from lowtide.v1 import common_pb2, conformal_pb2, forecasting_pb2, imputation_pb2
from lowtide_gateway.backends import Backend, Backends
from lowtide_gateway.forecasting.stragglers import Stragglers
from lowtide_gateway.forecasting.waves import Waves

# Small enough that services work on one batch while the next is prepared, and that replicas share the load.
_BATCH_ITEMS = 48
_BATCH_BYTES = 8 << 20
_MINI_ITEM = 0.5  # A call costs as much as several of its forecasts, so twice as many share one.
_WAIT_FOR_OTHERS_SECONDS = 0.2
_WAIT_FOR_A_WAVE_SECONDS = 0.1


class _Result(Protocol):
    @property
    def error(self) -> common_pb2.Error: ...


Result = TypeVar("Result", bound=_Result)
Results = TypeVar("Results", bound=_Result, covariant=True)
Item = TypeVar("Item")
Found = TypeVar("Found")


class _Batch(Protocol[Results]):
    @property
    def results(self) -> Sequence[Results]: ...


class BatchingClient:
    """Each method takes one task and raises that task's own error. Leaving the context cancels what is in flight."""

    def __init__(self, backends: Backends, database: Database) -> None:
        self._backends = backends
        self._database = database
        self._running: set[asyncio.Task[None]] = set()
        self._lines: dict[Hashable, Coalescer[Any, Any]] = {}
        self._stragglers = Stragglers(_WAIT_FOR_OTHERS_SECONDS, enough=_BATCH_ITEMS)
        self.waves = Waves(_BATCH_ITEMS, _WAIT_FOR_A_WAVE_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for task in self._running:
            task.cancel()

    @property
    def is_saturated(self) -> bool:
        """Whether any line has as many batches in flight as it may."""
        return any(line.is_saturated for line in self._lines.values())

    async def predict(self, service: str, task: forecasting_pb2.PredictTask) -> forecasting_pb2.PredictResult:
        """`service` is tsfm or statistical."""
        backend = self._backends.forecasters[service]
        items = len(task.origins) * (_MINI_ITEM if task.model == MINI and self._backends.take_large_batches else 1)
        with self._stragglers.one_more():
            return await self._ask(backend, backend.stub.Predict, forecasting_pb2.PredictRequest, task, items)

    async def fit(self, service: str, task: forecasting_pb2.FitTask) -> forecasting_pb2.FitResult:
        """A fit takes seconds, so it travels alone."""
        backend = self._backends.forecasters[service]
        return await self._ask(backend, backend.stub.Fit, forecasting_pb2.FitRequest, task, _BATCH_ITEMS)

    async def fill(self, task: imputation_pb2.FillTask) -> imputation_pb2.FillResult:
        backend = self._backends.imputation
        return await self._ask(backend, backend.stub.Fill, imputation_pb2.FillRequest, task)

    async def fill_each(self, tasks: AsyncIterable[imputation_pb2.FillTask]) -> list[imputation_pb2.FillResult]:
        """As `fill` for each, without a coroutine for each. Raises the error of the first task that failed."""
        backend = self._backends.imputation
        sent: list[asyncio.Future[imputation_pb2.FillResult]] = []
        try:
            async for task in tasks:
                sent.append(self._submit(backend, backend.stub.Fill, imputation_pb2.FillRequest, task))
            results = await asyncio.gather(*sent)
        finally:
            for future in sent:
                future.cancel()
        await take_turn()
        return [_unless_failed(result) for result in results]

    async def find_hindcasts(self, task: conformal_pb2.FindReplaysTask) -> conformal_pb2.FindReplaysResult:
        backend = self._backends.conformal
        return await self._ask(backend, backend.stub.FindReplays, conformal_pb2.FindReplaysRequest, task)

    async def blend(self, task: conformal_pb2.BlendTask) -> conformal_pb2.BlendResult:
        """Predictions come back a few series at a time, so it waits a moment for others to share its batch."""
        await self._stragglers.wait()
        backend = self._backends.conformal
        return await self._ask(backend, backend.stub.Blend, conformal_pb2.BlendRequest, task, len(task.targets))

    async def calibrate_fills(self, task: conformal_pb2.CalibrateFillsTask) -> conformal_pb2.CalibrateFillsResult:
        backend = self._backends.conformal
        return await self._ask(backend, backend.stub.CalibrateFills, conformal_pb2.CalibrateFillsRequest, task)

    async def read(self, query: Callable[[sa.Connection, Item], Found], item: Item) -> Found:
        """Read from the store. Reads of one kind share a trip, which keeps their series in step for the next call."""

        def each(connection: sa.Connection, items: list[Item]) -> list[Found | LowtideError]:
            found: list[Found | LowtideError] = []
            for one in items:
                try:
                    found.append(query(connection, one))
                except LowtideError as error:
                    found.append(error)
            return found

        line = self._line(query, lambda items: self._database.read(partial(each, items=items), bulk=True))
        answer: Found | LowtideError = await line.submit(item, 1 / _BATCH_ITEMS)
        await take_turn()  # A batch wakes all its callers at once.
        if isinstance(answer, LowtideError):
            raise answer
        return answer

    async def read_together(self, query: Callable[[sa.Connection, list[Item]], Sequence[Found]], item: Item) -> Found:
        """As `read`, for a query that finds many items with one statement."""

        async def send(items: list[Item]) -> Sequence[Found]:
            return await self._database.read(lambda connection: query(connection, items), bulk=True)

        found: Found = await self._line(query, send).submit(item, 1 / _BATCH_ITEMS)
        await take_turn()
        return found

    async def write(self, change: Callable[[sa.Connection, list[Item]], object], item: Item) -> None:
        """Write to the store, in one transaction with other writes of its kind."""

        async def send(items: list[Item]) -> list[None]:
            await self._database.write(lambda connection: change(connection, items))
            return [None] * len(items)

        await self._line(change, send).submit(item, 1 / _BATCH_ITEMS)
        await take_turn()

    async def _ask(
        self,
        backend: Backend[Any],
        method: Callable[..., Awaitable[_Batch[Result]]],
        new_request: Callable[..., Message],
        task: Message,
        items: float = 1,
    ) -> Result:
        result = await self._submit(backend, method, new_request, task, items)
        await take_turn()
        return _unless_failed(result)

    def _submit(
        self,
        backend: Backend[Any],
        method: Callable[..., Awaitable[_Batch[Result]]],
        new_request: Callable[..., Message],
        task: Message,
        items: float = 1,
    ) -> "asyncio.Future[Result]":
        """Send a task in the next batch of its RPC, in which it takes the room of `items` forecasts."""

        async def send(tasks: list[Message]) -> Sequence[Result]:
            await take_turn()
            response: _Batch[Result] = await backend.call(cast(Any, method), new_request(tasks=tasks))
            return response.results

        weight = max(items / _BATCH_ITEMS, task.ByteSize() / _BATCH_BYTES)
        rpc = backend.name, new_request
        self.waves.count_task(rpc)
        return self._line(rpc, send).submit(task, weight)

    def _line(self, key: Hashable, send: Callable[[list[Any]], Awaitable[Sequence[Any]]]) -> Coalescer[Any, Any]:
        if key not in self._lines:
            self._lines[key] = Coalescer(send, self._running)
        return self._lines[key]


def _unless_failed(result: Result) -> Result:
    if result.error.code:
        raise wire.decode_error(result.error)
    return result
