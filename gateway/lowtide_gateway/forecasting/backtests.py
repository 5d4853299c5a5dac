"""The Backtest RPC. It reuses nothing and keeps nothing."""

import asyncio
import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace
from typing import Any

from lowtide import wire
from lowtide.data.scores import DistributionScores
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError, LowtideError, OverloadedError
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.limits import WeightedSemaphore, map_limited
from lowtide.serving.usage import Usage
from lowtide.settings import Limits
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.forecasting.accuracy import end_of, times_of
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.default_models import DefaultModels, OptionsByGrid
from lowtide_gateway.forecasting.fallbacks import add_fallbacks
from lowtide_gateway.forecasting.inputs import InputLoader, is_stored, sent_data
from lowtide_gateway.forecasting.pipeline.flow import Pipeline
from lowtide_gateway.forecasting.pipeline.presenting import failure
from lowtide_gateway.forecasting.pipeline.task import ForecastTask, Progress
from lowtide_gateway.forecasting.request_limits import ORDINARY_STEPS_OUT, RequestLimits, Size, weight_of

# Each series fans out into dozens of tasks, so few are at work at once.
_SERIES_AT_ONCE = 24
_SERIES_PER_CALL = 3
# These keep each message under the 4 MiB that other languages' clients accept by default.
_RESULTS_PER_PART = 256
_BYTES_PER_PART = 2 << 20
_PROGRESS_SECONDS = 0.5


class BacktestHandler:
    def __init__(
        self,
        limits: Limits,
        pipeline: Pipeline,
        default_models: DefaultModels,
        inputs: InputLoader,
        request_limits: RequestLimits,
    ) -> None:
        self._limits = limits
        self._pipeline = pipeline
        self._default_models = default_models
        self._inputs = inputs
        self._request_limits = request_limits
        self._capacity = WeightedSemaphore(_SERIES_AT_ONCE)

    async def backtest(self, request: pb.BacktestRequest) -> AsyncIterator[pb.BacktestResponse]:
        """Each series' forecasts in one run of messages, and the progress meanwhile. It keeps pace with the reader."""
        issue_times = self._issue_times(request)
        options_for, fallbacks = await self._default_models.options_or_last_known(request.options, needs_store=False)
        progresses: dict[int, Progress] = {}  # Of the series that have begun.
        parts = asyncio.Queue[pb.BacktestResponse](1)
        sending = asyncio.Lock()

        async def one(position: int) -> None:
            progress = progresses[position] = Progress()
            rounds = self._rounds(client, request.inputs[position], issue_times, options_for, progress)
            async with AsyncExitStack() as stack, aclosing(rounds):
                is_sending = False
                while True:
                    async with self._capacity.hold(weights[position]):  # Not while a slow reader is waited for.
                        scored = await anext(rounds, None)
                    if scored is None:
                        return
                    if not is_sending:
                        await stack.enter_async_context(sending)
                        is_sending = True
                    for part in _parts(*scored, progress, fallbacks):
                        await parts.put(part)

        async with self._request_limits.admit(request.inputs) as sizes:
            weights = self._weights(sizes, len(issue_times), options_for("").horizon.seconds)
            with self._pipeline.client() as client:
                work = asyncio.ensure_future(map_limited(one, len(sizes), _SERIES_PER_CALL))
                try:
                    is_last = False
                    while not is_last:
                        part = await _next_part(parts, work)
                        is_last = work.done() and parts.empty()
                        part.progress = min(1.0, sum(begun.share_done for begun in progresses.values()) / len(sizes))
                        yield part
                    work.result()
                finally:
                    work.cancel()

    async def _rounds(
        self,
        client: BatchingClient,
        message: pb.ForecastInput,
        issue_times: range,
        options_for: OptionsByGrid,
        progress: Progress,
    ) -> AsyncGenerator[tuple[list[pb.ForecastResult], pb.BacktestScores | None], None]:
        """One series' results, with its scores so far. An error that concerns all its remaining issue times is last."""
        try:
            if is_stored(message.series):
                truth_until = issue_times[-1] + options_for("").horizon.seconds
                data = await self._inputs.stored(client, message, issue_times[0], issue_times[-1], truth_until)
            else:
                data = await client.compute(sent_data, message, options_for)
                data = replace(data, series=data.series.trimmed())
            options = options_for(data.series.grid)
            task = ForecastTask(data.series, data.runs, issue_times, options, progress=progress, is_backtest=True)
            scores = DistributionScores()
            async with aclosing(self._pipeline.forecast_in_rounds(client, task)) as rounds:
                async for results in rounds:
                    yield results, await client.compute(_score, task, results, scores)
        except Exception as error:
            yield [failure(message.series.grid, to_public_error(error))], None
        progress.begin_round(share_before=1.0, share_of_round=0.0)

    def _weights(self, sizes: Sequence[Size], count: int, horizon: int) -> list[int]:
        """The weight of each series, of which there are `count` forecasts. Raises if they are too large together."""
        self._request_limits.check_steps(read=sum(size.steps for size in sizes))
        limit = self._limits.backtest_forecasts * ORDINARY_STEPS_OUT
        if count * sum(size.steps_ahead(horizon) for size in sizes) > limit:
            raise OverloadedError(f"a backtest's forecasts hold at most {limit:,} steps in all")
        return [weight_of(size.useful_steps, size.steps_ahead(horizon)) for size in sizes]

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


def _score(task: ForecastTask, results: Sequence[pb.ForecastResult], scores: DistributionScores) -> pb.BacktestScores:
    """Add a round's forecasts to the scores, and then drop their quantiles unless the caller asked for them."""
    for forecast in (result.forecast for result in results if result.HasField("forecast")):
        quantiles = {quantile.level: wire.floats(quantile.values) for quantile in forecast.calibrated_quantiles}
        mean = wire.floats(forecast.mean) if forecast.mean else None
        actual = task.series.between(forecast.start_time.seconds, end_of(forecast)).at(times_of(forecast))
        scores.add(actual, wire.floats(forecast.values), mean, quantiles)
        if not task.options.include_quantiles:
            forecast.ClearField("calibrated_quantiles")
    known = {f"{name}_percent": value for name, value in scores.percentages().items() if not math.isnan(value)}
    return pb.BacktestScores(grid=task.series.grid, **known)


def _parts(
    results: Sequence[pb.ForecastResult],
    scores: pb.BacktestScores | None,
    progress: Progress,
    fallbacks: Sequence[LowtideError],
) -> Iterator[pb.BacktestResponse]:
    """A round's results in messages of bounded size. The first carries their cost, which `progress` then forgets."""
    part = pb.BacktestResponse(usage=progress.usage.encode(), scores=scores)
    progress.usage = Usage()
    size = 0
    for result in results:
        if len(part.results) == _RESULTS_PER_PART or size > _BYTES_PER_PART:
            yield part
            part = pb.BacktestResponse()
            size = 0
        if result.HasField("forecast"):
            add_fallbacks(result.forecast, fallbacks)
        part.results.append(result)
        size += result.ByteSize()
    yield part


async def _next_part(
    parts: "asyncio.Queue[pb.BacktestResponse]", work: "asyncio.Future[list[None]]"
) -> pb.BacktestResponse:
    """The next message of results, or an empty one for the progress if none comes soon."""
    getting = asyncio.ensure_future(parts.get())
    try:
        either: list[asyncio.Future[Any]] = [getting, work]
        await asyncio.wait(either, timeout=_PROGRESS_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        return getting.result() if getting.done() else pb.BacktestResponse()
    finally:
        getting.cancel()
