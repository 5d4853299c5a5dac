"""One call's batched lines to the other services and to the store."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import sqlalchemy as sa
from google.protobuf.message import Message

from lowtide import wire
from lowtide.errors import LowtideError
from lowtide.serving.batching.coalescer import Coalescer
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2, conformal_pb2, forecasting_pb2, imputation_pb2
from lowtide_gateway.backends.channels import Backend, Backends

# Small enough that services work on one batch while the next is prepared, and that replicas share the load.
_BATCH_ITEMS = 48
_BATCH_BYTES = 8 << 20


class _Result(Protocol):
    @property
    def error(self) -> common_pb2.Error: ...


Result = TypeVar("Result", bound=_Result)
Item = TypeVar("Item")
Found = TypeVar("Found")


def checked(result: Result) -> Result:
    if result.error.code:
        raise wire.decode_error(result.error)
    return result


class Fanout:
    """Each method takes one task and raises that task's own error. Leaving the context cancels what is in flight."""

    def __init__(self, backends: Backends, database: Database) -> None:
        self._backends = backends
        self._database = database
        self._running: set[asyncio.Task[None]] = set()
        self._lines: dict[Hashable, Coalescer[Any, Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for task in self._running:
            task.cancel()

    async def predict(self, service: str, task: forecasting_pb2.PredictTask) -> forecasting_pb2.PredictResult:
        backend = self._backends.forecasters[service]
        request = forecasting_pb2.PredictRequest
        result: forecasting_pb2.PredictResult = await self._ask(backend, "Predict", request, task, len(task.origins))
        return result

    async def fit(self, service: str, task: forecasting_pb2.FitTask) -> forecasting_pb2.FitResult:
        backend = self._backends.forecasters[service]
        request = forecasting_pb2.FitRequest
        result: forecasting_pb2.FitResult = await self._ask(backend, "Fit", request, task, _BATCH_ITEMS)
        return result

    async def fill(self, task: imputation_pb2.FillTask) -> imputation_pb2.FillResult:
        backend = self._backends.imputation
        result: imputation_pb2.FillResult = await self._ask(backend, "Fill", imputation_pb2.FillRequest, task)
        return result

    async def track_record(self, task: conformal_pb2.TrackRecordQuery) -> conformal_pb2.TrackRecord:
        backend = self._backends.conformal
        request = conformal_pb2.GetTrackRecordsRequest
        result: conformal_pb2.TrackRecord = await self._ask(backend, "GetTrackRecords", request, task)
        return result

    async def calibrate(self, task: conformal_pb2.CalibrateTask) -> conformal_pb2.CalibrateResult:
        backend = self._backends.conformal
        request = conformal_pb2.CalibrateRequest
        result: conformal_pb2.CalibrateResult = await self._ask(backend, "Calibrate", request, task)
        return result

    async def calibrate_fills(self, task: conformal_pb2.CalibrateFillsTask) -> conformal_pb2.CalibrateFillsResult:
        backend = self._backends.conformal
        request = conformal_pb2.CalibrateFillsRequest
        result: conformal_pb2.CalibrateFillsResult = await self._ask(backend, "CalibrateFills", request, task)
        return result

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

        line = self._line(query, lambda items: self._database.read(lambda connection: each(connection, items)))
        answer: Found | LowtideError = await line.submit(item, 1 / _BATCH_ITEMS)
        if isinstance(answer, LowtideError):
            raise answer
        return answer

    async def write(self, change: Callable[[sa.Connection, list[Item]], None], item: Item) -> None:
        """Write to the store, in one transaction with other writes of its kind."""

        async def send(items: list[Item]) -> list[None]:
            await self._database.write(lambda connection: change(connection, items))
            return [None] * len(items)

        await self._line(change, send).submit(item, 1 / _BATCH_ITEMS)

    async def _ask(
        self, backend: Backend[Any], method: str, request_type: type[Message], task: Message, items: int = 1
    ) -> Any:
        line = self._line((backend.name, method), partial(_send, backend, method, request_type))
        return checked(await line.submit(task, max(items / _BATCH_ITEMS, task.ByteSize() / _BATCH_BYTES)))

    def _line(self, key: Hashable, send: Callable[[list[Any]], Awaitable[Sequence[Any]]]) -> Coalescer[Any, Any]:
        if key not in self._lines:
            self._lines[key] = Coalescer(send, self._running)
        return self._lines[key]


async def _send(backend: Backend[Any], method: str, request_type: type[Message], tasks: list[Any]) -> Sequence[Any]:
    request = request_type(**{request_type.DESCRIPTOR.fields[0].name: tasks})
    results: Sequence[Any] = (await backend.call(getattr(backend.stub, method), request)).results
    return results


Outcome = TypeVar("Outcome")


async def together(*work: Awaitable[Outcome]) -> list[Outcome]:
    """`asyncio.gather` that leaves nothing running after a failure, and spares a lone awaitable a task."""
    if len(work) == 1:
        return [await work[0]]
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
