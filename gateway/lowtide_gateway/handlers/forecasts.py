"""The gateway's answers that run the pipeline: forecasts, backtests and imputation, of sent or stored series."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import Series, check_series
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError, OverloadedError, about, summarised
from lowtide.serving.calls import this_call
from lowtide.serving.gate import as_reported
from lowtide.serving.metrics import QUEUED_ITEMS
from lowtide.serving.usage import Usage
from lowtide.settings import Settings
from lowtide.v1 import common_pb2
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.handlers.choices import Choices
from lowtide_gateway.handlers.inputs import InputLoader, is_stored
from lowtide_gateway.pipeline.forecaster import Pipeline, failure
from lowtide_gateway.pipeline.imputation import impute_with_interval
from lowtide_gateway.pipeline.order import DEFAULT_COVERAGE, Ledger, Order, complete
from lowtide_gateway.store import forecasts

OptionsByGrid: TypeAlias = Callable[[str], pb.ForecastOptions]

# Series at work at once, in the whole gateway, so that many callers cannot swamp the services behind it.
_SERIES_AT_ONCE = 288
_BACKTESTS_AT_ONCE = 24
_IMPUTATIONS_AT_ONCE = 64
_BACKTESTS_PER_CALL, _IMPUTATIONS_PER_CALL = 3, 8  # Each fans out into dozens of tasks.
_RESULTS_PER_PART = 256  # Keeps each message under the 4 MiB that other languages' clients accept by default.


class Forecasts:
    def __init__(self, settings: Settings, forecaster: Pipeline, choices: Choices, inputs: InputLoader) -> None:
        self._limits = settings.limits
        self._forecaster = forecaster
        self._choices = choices
        self._inputs = inputs
        self._queued = 0
        self._slots = asyncio.Semaphore(_SERIES_AT_ONCE)
        self._backtest_slots = asyncio.Semaphore(_BACKTESTS_AT_ONCE)
        self._imputation_slots = asyncio.Semaphore(_IMPUTATIONS_AT_ONCE)
        self.fanout = forecaster.fanout
        QUEUED_ITEMS.labels("gateway").set_function(lambda: self._queued)

    async def options_by_grid(self, options: pb.ForecastOptions) -> OptionsByGrid:
        return await self._choices.options_by_grid(complete(options))

    async def forecast(self, request: pb.ForecastRequest) -> pb.ForecastResponse:
        results = await self.forecast_each(request)
        _raise_if_all_failed([result.error for result in results])
        return pb.ForecastResponse(results=results)

    async def forecast_each(self, request: pb.ForecastRequest) -> list[pb.ForecastResult]:
        issued = wire.instant(request.issue_time) if request.HasField("issue_time") else None
        keep = not request.stateless and this_call().may_write
        options_for = await self.options_by_grid(request.options)

        async def one(fanout: Fanout, message: pb.ForecastInput) -> pb.ForecastResult:
            try:
                # A read-only caller may share fits and residuals only where nothing that it sent shapes them.
                shaped = message.covariates or request.options.model_options.ByteSize() or not is_stored(message.series)
                result = await self._forecast(
                    fanout, message, options_for, issued, keep or not (shaped or request.stateless)
                )
                if keep and is_stored(message.series) and result.HasField("forecast"):
                    await fanout.write(forecasts.save, result.forecast)
                return result
            except Exception as error:
                return failure(message.series.grid, as_reported(error))

        with self._admit(len(request.inputs)), self.fanout() as fanout:
            return await together(*(one(fanout, message) for message in request.inputs))

    async def forecast_stored(self, fanout: Fanout, grid: str, options_for: OptionsByGrid, issued: int) -> pb.Forecast:
        message = pb.ForecastInput(series=common_pb2.Series(grid=grid))
        result = await self._forecast(fanout, message, options_for, issued, keep=True)
        if result.HasField("error"):
            raise wire.decode_error(result.error)
        return result.forecast

    async def backtest(self, request: pb.BacktestRequest) -> AsyncIterator[pb.BacktestResponse]:
        issue_times = self._issue_times(request)
        options_for = await self.options_by_grid(request.options)
        ledgers = [Ledger() for _ in request.inputs]
        slots = asyncio.Semaphore(_BACKTESTS_PER_CALL)

        async def one(fanout: Fanout, message: pb.ForecastInput, ledger: Ledger) -> list[pb.ForecastResult]:
            try:
                async with slots, self._backtest_slots:
                    series, covariates, _ = await self._inputs.load(fanout, message, options_for, issue_times)
                    order = Order(series, covariates, issue_times, options_for(series.grid), ledger=ledger)
                    return await self._forecaster.run(fanout, order)
            except Exception as error:
                return [failure(message.series.grid, as_reported(error))]
            finally:
                ledger.planned = ledger.done = 1

        with self._admit(len(request.inputs)), self.fanout() as fanout:
            work = zip(request.inputs, ledgers, strict=True)
            waiting = {asyncio.create_task(one(fanout, message, ledger)): ledger for message, ledger in work}
            try:
                while waiting:
                    done, _ = await asyncio.wait(waiting, timeout=0.5, return_when=asyncio.FIRST_COMPLETED)
                    progress = float(np.mean([ledger.done / max(1, ledger.planned) for ledger in ledgers]))
                    if not done:
                        yield pb.BacktestResponse(progress=progress)
                    for task in done:
                        results = task.result()
                        usage = waiting.pop(task).usage
                        for first in range(0, len(results), _RESULTS_PER_PART):
                            part = results[first : first + _RESULTS_PER_PART]
                            yield pb.BacktestResponse(progress=progress, results=part, usage=usage.encode())
                            usage = Usage()
            finally:
                for task in waiting:
                    task.cancel()

    async def impute(self, request: pb.ImputeRequest) -> pb.ImputeResponse:
        coverage = request.coverage if request.HasField("coverage") else DEFAULT_COVERAGE
        wire.check_coverage(coverage)
        slots = asyncio.Semaphore(_IMPUTATIONS_PER_CALL)

        async def one(fanout: Fanout, message: pb.ImputeInput) -> pb.ImputeResult:
            grid = message.series.grid
            try:
                async with slots, self._imputation_slots:
                    series = _masked(await self._inputs.load_whole(fanout, message.series), message.mask)
                    step = request.step.seconds if request.HasField("step") else series.step
                    return pb.ImputeResult(
                        grid=grid, imputation=await impute_with_interval(fanout, series, request.model, step, coverage)
                    )
            except Exception as error:
                return pb.ImputeResult(grid=grid, error=wire.encode_error(about(grid, as_reported(error))))

        with self._admit(len(request.inputs)), self.fanout() as fanout:
            results = await together(*(one(fanout, message) for message in request.inputs))
        _raise_if_all_failed([result.error for result in results])
        return pb.ImputeResponse(results=results)

    async def _forecast(
        self, fanout: Fanout, message: pb.ForecastInput, options_for: OptionsByGrid, issued: int | None, keep: bool
    ) -> pb.ForecastResult:
        async with self._slots:
            if is_stored(message.series):
                issued = int(times.now()) if issued is None else issued
            series, covariates, record = await self._inputs.load(fanout, message, options_for, [issued or 0])
            record = record if keep else ""
            order = Order(
                series, covariates, [series.end if issued is None else issued], options_for(series.grid), record
            )
            return (await self._forecaster.run(fanout, order))[0]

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

    @contextmanager
    def _admit(self, count: int) -> Iterator[None]:
        if not count:
            raise InvalidInputError("the request holds no series")
        if count > self._limits.batch_series:
            raise OverloadedError(f"a request holds at most {self._limits.batch_series:,} series, not {count:,}")
        if self._queued + count > self._limits.queued_series:
            raise OverloadedError(f"the gateway is at its limit of {self._limits.queued_series:,} queued series")
        self._queued += count
        try:
            yield
        finally:
            self._queued -= count


def _masked(series: Series, mask: Sequence[bool]) -> Series:
    if not mask:
        return series
    if len(mask) != len(series.values):
        raise InvalidInputError(f"its mask has {len(mask)} entries for {len(series.values)} steps")
    masked = replace(series, values=np.where(np.asarray(mask), series.values, np.float32(np.nan)))
    check_series(masked)
    return masked


def _raise_if_all_failed(errors: Sequence[common_pb2.Error]) -> None:
    if all(error.code for error in errors):
        raise summarised([wire.decode_error(error) for error in errors])
