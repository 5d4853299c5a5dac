"""The Backtest RPC. It reuses nothing and keeps nothing."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lowtide import wire
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError, OverloadedError
from lowtide.serving.gate import as_reported
from lowtide.settings import Limits
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.handlers.admission import Admission
from lowtide_gateway.handlers.choices import Choices
from lowtide_gateway.handlers.inputs import InputLoader, is_stored
from lowtide_gateway.pipeline.flow import Pipeline
from lowtide_gateway.pipeline.order import Ledger, Order
from lowtide_gateway.pipeline.presenting import failure

# Each series fans out into dozens of tasks, so few are at work at once.
_SERIES_AT_ONCE = 24
_SERIES_PER_CALL = 3
_RESULTS_PER_PART = 256  # Keeps each message under the 4 MiB that other languages' clients accept by default.
_PROGRESS_SECONDS = 0.5


class BacktestHandler:
    def __init__(
        self, limits: Limits, pipeline: Pipeline, choices: Choices, inputs: InputLoader, admission: Admission
    ) -> None:
        self._limits = limits
        self._pipeline = pipeline
        self._choices = choices
        self._inputs = inputs
        self._admission = admission
        self._slots = asyncio.Semaphore(_SERIES_AT_ONCE)

    async def backtest(self, request: pb.BacktestRequest) -> AsyncIterator[pb.BacktestResponse]:
        """Each series' forecasts as it ends, and the progress meanwhile."""
        issue_times = self._issue_times(request)
        options_for = await self._choices.options_by_grid(request.options)
        ledgers = [Ledger() for _ in request.inputs]
        own_slots = asyncio.Semaphore(_SERIES_PER_CALL)

        async def one(fanout: Fanout, message: pb.ForecastInput, ledger: Ledger) -> list[pb.ForecastResult]:
            try:
                async with own_slots, self._slots:
                    if is_stored(message.series):
                        data = await self._inputs.stored(fanout, message, issue_times[0], issue_times[-1])
                    else:
                        data = self._inputs.sent(message, options_for)
                        data = replace(data, series=data.series.trimmed())
                    options = options_for(data.series.grid)
                    order = Order(data.series, data.covariates, issue_times, options, ledger=ledger)
                    return await self._pipeline.forecast(fanout, order)
            except Exception as error:
                return [failure(message.series.grid, as_reported(error))]
            finally:
                ledger.planned = ledger.done = 1

        with self._admission.of(len(request.inputs)), self._pipeline.fanout() as fanout:
            work = zip(request.inputs, ledgers, strict=True)
            waiting = {asyncio.create_task(one(fanout, message, ledger)): ledger for message, ledger in work}
            try:
                while waiting:
                    done, _ = await asyncio.wait(
                        waiting, timeout=_PROGRESS_SECONDS, return_when=asyncio.FIRST_COMPLETED
                    )
                    progress = float(np.mean([ledger.done / max(1, ledger.planned) for ledger in ledgers]))
                    if not done:
                        yield pb.BacktestResponse(progress=progress)
                    for task in done:
                        for part in _parts(task.result(), waiting.pop(task), progress):
                            yield part
            finally:
                for task in waiting:
                    task.cancel()

    def _issue_times(self, request: pb.BacktestRequest) -> range:
        if not (request.HasField("start_time") and request.HasField("end_time")):
            raise InvalidInputError("a backtest needs a start and an end")
        start = wire.instant(request.start_time)
        end = wire.instant(request.end_time)
        stride = request.stride.seconds if request.HasField("stride") else DAY
        if end < start or stride <= 0:
            raise InvalidInputError("a backtest must not end before it starts, and needs a positive stride")
        issue_times = range(start, end + 1, stride)
        if len(issue_times) * len(request.inputs) > self._limits.backtest_forecasts:
            raise OverloadedError(f"a backtest makes at most {self._limits.backtest_forecasts:,} forecasts")
        return issue_times


def _parts(results: Sequence[pb.ForecastResult], ledger: Ledger, progress: float) -> Iterator[pb.BacktestResponse]:
    """One series' results in messages of bounded size. The first carries what they all cost."""
    for first in range(0, len(results), _RESULTS_PER_PART):
        usage = None if first else ledger.usage.encode()
        yield pb.BacktestResponse(progress=progress, results=results[first : first + _RESULTS_PER_PART], usage=usage)
