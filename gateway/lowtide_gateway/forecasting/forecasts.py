"""The Forecast RPC: from a request to tasks for the pipeline, and what is kept of the answers."""

from dataclasses import replace

from lowtide import wire
from lowtide.data import times
from lowtide.data.times import format_time
from lowtide.modelling.checkpoints import MINI
from lowtide.serving.calls import this_call
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.limits import WeightedSemaphore, map_limited
from lowtide.v1 import common_pb2
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.default_models import DefaultModels, OptionsByGrid
from lowtide_gateway.forecasting.fallbacks import add_fallbacks
from lowtide_gateway.forecasting.inputs import GridData, InputLoader, is_stored, sent_data
from lowtide_gateway.forecasting.pipeline.flow import Pipeline
from lowtide_gateway.forecasting.pipeline.presenting import failure, raise_if_all_failed
from lowtide_gateway.forecasting.pipeline.task import CacheEntry, ForecastTask
from lowtide_gateway.forecasting.request_limits import RequestLimits, weight_of
from lowtide_gateway.forecasting.sent_history import with_sent_history
from lowtide_gateway.store import forecasts, tables
from lowtide_gateway.store.cache_keys import SENT, cache_key

_SERIES_AT_ONCE = 288  # Ordinary ones, in the whole gateway, so that many callers cannot swamp the services behind it.
_SERIES_PER_CALL = 256  # Fewer, so that a call which waits on a hung model leaves room for others.


class ForecastHandler:
    """What a call may reuse and keep:

    |              | Stored grid                              | Sent series                          |
    |--------------|------------------------------------------|--------------------------------------|
    | Write token  | Reuses and keeps; the forecast is stored | Reuses and keeps, its past included  |
    | Read token   | Reuses, and keeps nothing                | Neither                              |
    | `stateless`  | Neither                                  | Neither                              |
    """

    def __init__(
        self, pipeline: Pipeline, default_models: DefaultModels, inputs: InputLoader, request_limits: RequestLimits
    ) -> None:
        self._pipeline = pipeline
        self._default_models = default_models
        self._inputs = inputs
        self._request_limits = request_limits
        self._capacity = WeightedSemaphore(_SERIES_AT_ONCE)
        self.client = pipeline.client
        self.options_by_grid = default_models.options_by_grid

    async def forecast(self, request: pb.ForecastRequest) -> pb.ForecastResponse:
        """Raises if no series succeeds."""
        results = await self.forecast_each(request)
        raise_if_all_failed(results)
        return pb.ForecastResponse(results=results)

    async def forecast_each(self, request: pb.ForecastRequest) -> list[pb.ForecastResult]:
        """One result per input, even if all are errors."""
        issued = wire.instant(request.issue_time) if request.HasField("issue_time") else None
        may_keep = this_call().may_write and not request.stateless
        options_for, fallbacks = await self._default_models.options_or_last_known(
            request.options, needs_store=not request.stateless
        )

        async def forecast_one(message: pb.ForecastInput) -> pb.ForecastResult:
            if not is_stored(message.series):
                return await self._of_sent(client, message, options_for, issued, may_keep)
            result = await self._of_stored(client, message, options_for, issued, not request.stateless, may_keep)
            if may_keep and result.HasField("forecast"):
                save = forecasts.save_what_ifs if _is_what_if(request, message) else forecasts.save
                await client.write(save, result.forecast)
            return result

        async def result_at(position: int) -> pb.ForecastResult:
            message = request.inputs[position]
            try:
                async with self._capacity.hold(weight_of(*steps[position])):
                    result = await forecast_one(message)
            except Exception as error:
                return failure(message.series.grid, to_public_error(error))
            if result.HasField("forecast"):
                add_fallbacks(result.forecast, fallbacks)
            return result

        async with self._request_limits.admit(request.inputs) as sizes:
            horizon = options_for("").horizon.seconds
            steps = [(size.useful_steps, size.steps_ahead(horizon)) for size in sizes]
            self._request_limits.check_steps(read=sum(read for read, _ in steps), answered=sum(out for _, out in steps))
            with self.client() as client:
                return await map_limited(result_at, len(steps), _SERIES_PER_CALL)

    async def for_refresh(self, client: BatchingClient, grid: str, options_for: OptionsByGrid) -> pb.Forecast:
        """A stored grid's forecast from the present, which the refresh loop then stores. Raises if there is none."""
        message = pb.ForecastInput(series=common_pb2.Series(grid=grid))
        async with self._capacity.hold(1):
            result = await self._of_stored(client, message, options_for, issued=None, may_reuse=True, may_keep=True)
        if result.HasField("error"):
            raise wire.decode_error(result.error)
        return result.forecast

    async def _of_stored(
        self,
        client: BatchingClient,
        message: pb.ForecastInput,
        options_for: OptionsByGrid,
        issued: int | None,
        may_reuse: bool,
        may_keep: bool,
    ) -> pb.ForecastResult:
        issued = int(times.now()) if issued is None else issued
        data = await self._inputs.stored(client, message, first_issue=issued, last_issue=issued)
        # Sent covariates get a cache key of their own, or their fits would keep displacing the grid's.
        key = cache_key("stored+sent" if message.covariates else "stored", data.series)
        if may_keep:
            await client.write(tables.cache.note_use, key)
        cache = CacheEntry(key, writable=may_keep) if may_reuse else None
        [result] = await self._pipeline.forecast(client, _task(data, options_for, issued, cache))
        if result.HasField("forecast"):
            result.forecast.notes.extend(data.notes)
        return result

    async def _of_sent(
        self,
        client: BatchingClient,
        message: pb.ForecastInput,
        options_for: OptionsByGrid,
        issued: int | None,
        may_keep: bool,
    ) -> pb.ForecastResult:
        sent = await client.compute(sent_data, message, options_for)
        cache = CacheEntry(cache_key(SENT, sent.series), writable=True) if may_keep else None
        data = await with_sent_history(client, cache.key, sent) if cache else sent
        observed = data.series.trimmed()
        data = replace(data, series=data.series.between(observed.start, data.series.end))
        task = _task(data, options_for, observed.end if issued is None else issued, cache)
        if issued is None:
            task = replace(task, noted_until=data.series.end)
        [result] = await self._pipeline.forecast(client, task)
        if data.series.start < sent.series.start and result.HasField("forecast"):
            since = format_time(sent.series.start)
            note = f"the history before {since} is what earlier calls sent of this series; `stateless` leaves it out"
            result.forecast.notes.append(note)
        return result


def _task(data: GridData, options_for: OptionsByGrid, issued: int, cache: CacheEntry | None) -> ForecastTask:
    return ForecastTask(data.series, data.runs, [issued], options_for(data.series.grid), cache)


def _is_what_if(request: pb.ForecastRequest, message: pb.ForecastInput) -> bool:
    """Whether a stored grid's forecast rests on more than the grid as it is known now, and the choice of model."""
    options = request.options
    own_options = options.imputer not in ("", MINI) or options.model_options.ByteSize() or options.skip_screening
    return (
        bool(message.covariates or own_options) or request.issue_time.seconds > times.now() + forecasts.CLOCK_TOLERANCE
    )
