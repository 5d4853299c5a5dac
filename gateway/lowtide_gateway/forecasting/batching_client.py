"""Lets the pipeline be written for one series, while its RPCs, queries and CPU work go out in batches."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from functools import partial
from typing import Any, ParamSpec, Self, TypeVar

import sqlalchemy as sa
from google.protobuf.message import Message

from lowtide import wire
from lowtide.errors import LowtideError
from lowtide.modelling.checkpoints import MINI
from lowtide.serving.batching import Batcher
from lowtide.serving.database import Database
from lowtide.serving.workers import raise_if_cancelled, run_in_worker
from lowtide.v1 import conformal_pb2, forecasting_pb2, imputation_pb2
from lowtide_gateway.backends import Backend, Backends

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Small enough that services work on one batch while the next is prepared, and that replicas share the load.
_BATCH_ITEMS = 48
_BATCH_BYTES = 8 << 20
_BATCHES_IN_FLIGHT = 4  # Of each RPC or query.
_MINI_ITEM = 0.5  # A call costs as much as several of its forecasts, so twice as many share one.
_MAX_WAIT_SECONDS = 0.2


class BatchingClient:
    """Serves one call. Each method takes one item, and raises that item's error or the failure of its whole batch.

    Leaving the context cancels what is in flight.
    """

    def __init__(self, backends: Backends, database: Database) -> None:
        self._backends = backends
        self._database = database
        self._predicting = 0
        self._batchers: dict[Hashable, Batcher[None, Any, Any]] = {}
        # One batch at a time, so that a call takes one worker thread however large it is.
        self._computing = Batcher[None, Callable[[], Any], Any](
            lambda _, steps: run_in_worker(_each, steps), max_size=_BATCH_ITEMS
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for batcher in (self._computing, *self._batchers.values()):
            batcher.close()

    @property
    def is_saturated(self) -> bool:
        """Whether any RPC or query has as many batches in flight as it may."""
        return any(batcher.is_saturated for batcher in self._batchers.values())

    async def compute(
        self, step: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Run a plain function on a worker thread, in one trip with the other series' steps."""
        result: Result = await self._computing.submit(None, partial(step, *args, **kwargs))
        return result

    async def predict(self, service: str, task: forecasting_pb2.PredictTask) -> forecasting_pb2.PredictResult:
        """`service` is tsfm or statistical."""
        size = len(task.origins) * (_MINI_ITEM if task.model == MINI and self._backends.take_large_batches else 1)
        backend = self._backends.forecasters[service]
        self._predicting += 1
        try:
            return await self._call(backend, "Predict", forecasting_pb2.PredictRequest, task, size)
        finally:
            self._predicting -= 1

    async def fit(self, service: str, task: forecasting_pb2.FitTask) -> forecasting_pb2.FitResult:
        """A fit takes seconds, so it travels alone."""
        backend = self._backends.forecasters[service]
        return await self._call(backend, "Fit", forecasting_pb2.FitRequest, task, _BATCH_ITEMS)

    async def fill(self, task: imputation_pb2.FillTask) -> imputation_pb2.FillResult:
        return await self._call(self._backends.imputation, "Fill", imputation_pb2.FillRequest, task)

    async def find_hindcasts(self, task: conformal_pb2.FindReplaysTask) -> conformal_pb2.FindReplaysResult:
        return await self._call(self._backends.conformal, "FindReplays", conformal_pb2.FindReplaysRequest, task)

    async def blend(self, task: conformal_pb2.BlendTask) -> conformal_pb2.BlendResult:
        """Predictions come back a few series at a time, so it waits for those still out to share its batch."""
        backend = self._backends.conformal
        size = len(task.targets)
        return await self._call(backend, "Blend", conformal_pb2.BlendRequest, task, size, self._predicting > 0)

    async def calibrate_fills(self, task: conformal_pb2.CalibrateFillsTask) -> conformal_pb2.CalibrateFillsResult:
        return await self._call(self._backends.conformal, "CalibrateFills", conformal_pb2.CalibrateFillsRequest, task)

    async def read(self, query: Callable[[sa.Connection, Item], Result], item: Item) -> Result:
        """Read from the store, in one transaction with other reads by this query."""

        def each(connection: sa.Connection, items: list[Item]) -> list[Result | Exception]:
            return _each([partial(query, connection, one) for one in items], caught=LowtideError)

        return await self._submit(query, lambda items: self._database.read(partial(each, items=items), bulk=True), item)

    async def read_together(self, query: Callable[[sa.Connection, list[Item]], Sequence[Result]], item: Item) -> Result:
        """As `read`, for a query that finds many items with one statement."""

        async def send(items: list[Item]) -> Sequence[Result]:
            return await self._database.read(lambda connection: query(connection, items), bulk=True)

        return await self._submit(query, send, item)

    async def write(self, change: Callable[[sa.Connection, list[Item]], object], item: Item) -> None:
        """Write to the store, in one transaction with other writes of its kind."""

        async def send(items: list[Item]) -> list[None]:
            await self._database.write(lambda connection: change(connection, items))
            return [None] * len(items)

        await self._submit(change, send, item)

    def _call(
        self,
        backend: Backend[Any],
        rpc: str,
        request_type: Callable[..., Message],
        task: Message,
        size: float = 1,
        more_coming: bool = False,
    ) -> Awaitable[Result]:
        """Send a task in the next batch of its RPC, in which it takes the room of `size` forecasts."""

        async def send(tasks: list[Message]) -> list[Any]:
            response: Any = await backend.call(getattr(backend.stub, rpc), request_type(tasks=tasks))
            return [wire.decode_error(result.error) if result.error.code else result for result in response.results]

        size = max(size, _BATCH_ITEMS * task.ByteSize() / _BATCH_BYTES)
        # A batch answers when its slowest task does, so models do not share one: a hung model is lost alone.
        kind = backend.name, rpc, getattr(task, "model", "")
        return self._submit(kind, send, task, size, more_coming)

    def _submit(
        self,
        kind: Hashable,
        send: Callable[[list[Item]], Awaitable[Sequence[Result | Exception]]],
        item: Item,
        size: float = 1,
        more_coming: bool = False,
    ) -> Awaitable[Result]:
        if kind not in self._batchers:
            self._batchers[kind] = Batcher(
                lambda _, items: send(items),
                max_size=_BATCH_ITEMS,
                max_wait=_MAX_WAIT_SECONDS,
                concurrency=_BATCHES_IN_FLIGHT,
            )
        return self._batchers[kind].submit(None, item, size, more_coming=more_coming)


def _each(steps: Sequence[Callable[[], Result]], caught: type[Exception] = Exception) -> list[Result | Exception]:
    """Each step's result, or the error that it raised."""
    outcomes: list[Result | Exception] = []
    for step in steps:
        raise_if_cancelled()
        try:
            outcomes.append(step())
        except caught as error:
            outcomes.append(error)
    return outcomes
