"""The servicer that both the tsfm and the statistical service run, over their own models."""

import asyncio
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lowtide import wire
from lowtide.data.covariates import Covariates
from lowtide.data.series import check_series
from lowtide.data.times import DAY, MINUTE
from lowtide.errors import InvalidInputError, LowtideError, OverloadedError
from lowtide.modelling import inference
from lowtide.modelling.artefacts import Artefact
from lowtide.modelling.inference import ModelInputs, PredictInput
from lowtide.modelling.interfaces import MAX_HORIZON, AnyForecaster, BatchForecaster, Learner, Prediction, Request
from lowtide.modelling.past import Origin
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.model_queue import ModelQueue, Outcome
from lowtide.serving.registry import Registry
from lowtide.serving.server import Service
from lowtide.serving.usage import Meter
from lowtide.serving.workers import raise_if_cancelled, run_in_worker
from lowtide.settings import Settings
from lowtide.v1 import forecasting_pb2 as pb

_CACHED_ARTEFACTS = 256
_NO_COVARIATES = Covariates()
_SMALL_CALL_STEPS = 5_000  # In or out.
_FEW_ORIGINS = 2  # A forecast, and the new day's hindcast.
_GATEWAY_BATCH = 96  # The most origins that the gateway sends at once. No limit on steps may refuse that many.
# In steps, across three weeks of stale data. More is invalid.
_LONGEST_FORECAST = 2 * MAX_HORIZON // MINUTE + DAY // MINUTE


class _BatchKey(NamedTuple):
    """Keys take turns, so a lone forecast does not wait for all of another caller's hindcasts."""

    model: BatchForecaster
    pool: str
    is_bulk: bool


@dataclass(frozen=True, slots=True)
class _Prepared:
    """One origin that is ready for its model, and the parts of the response that await its prediction."""

    key: _BatchKey
    predict_input: PredictInput
    request: Request
    result: pb.PredictResult
    message: pb.Prediction


class ForecastingService(Service):
    descriptor = pb.DESCRIPTOR.services_by_name["ForecastingService"]
    reading = frozenset({"ListForecasters", "Predict", "Fit"})
    small_call_pool = ""  # The worker pool for calls of one short series, unless their model names one.

    def __init__(
        self,
        name: str,
        settings: Settings,
        load_models: Callable[[], Mapping[str, AnyForecaster]],
        *,
        workers: int,
        max_batch: int,
    ) -> None:
        self.name = name
        self._load_models = load_models
        self._models = Registry[BatchForecaster | Learner](name, {})
        self._fitted = functools.lru_cache(_CACHED_ARTEFACTS)(self._load_artefact)
        meter = Meter()
        queued = settings.limits.queued_series
        self._most_origins = queued
        self._most_steps = max(settings.limits.answer_steps, _GATEWAY_BATCH * _LONGEST_FORECAST)
        self._forecasts = ModelQueue[_BatchKey, Request, Prediction](
            name,
            lambda key, requests: key.model.infer(requests),
            workers=workers,
            max_batch=max_batch,
            max_queued=queued,
            meter=meter,
            batch_limit_of=lambda request: request.batch_limit,
            pool_of=lambda key: key.pool,
        )
        # Fits take seconds, so they queue apart from the forecasts.
        self._fits = ModelQueue(f"{name} fits", _fit, workers=workers, max_batch=1, max_queued=queued, meter=meter)

    async def start(self, interceptor: CallInterceptor) -> None:
        models = await asyncio.to_thread(self._load_models)
        self._models = Registry(self.name, models)

    async def close(self) -> None:
        self._forecasts.close()
        self._fits.close()

    async def ListForecasters(self, request: pb.ListForecastersRequest) -> pb.ListForecastersResponse:
        return pb.ListForecastersResponse(models=self._models.describe())

    async def Predict(self, request: pb.PredictRequest) -> pb.PredictResponse:
        tasks = request.tasks
        origins = sum(len(task.origins) for task in tasks)
        if origins > self._most_origins:
            raise OverloadedError(f"{self.name} takes at most {self._most_origins:,} origins at once")
        steps_out = sum(min(origin.step_count, _LONGEST_FORECAST) for task in tasks for origin in task.origins)
        if steps_out > self._most_steps:
            raise OverloadedError(f"{self.name} forecasts at most {self._most_steps:,} steps in one call")

        response = pb.PredictResponse()
        if len(tasks) == origins == 1 and _is_small(tasks[0]):  # Two trips to a worker would cost more than the work.
            prepared = self._prepare(tasks, response, self.small_call_pool)
            _finish(prepared, await self._run(prepared))
        else:
            prepared = await run_in_worker(self._prepare, tasks, response)
            await run_in_worker(_finish, prepared, await self._run(prepared))
        return response

    async def _run(self, prepared: Sequence[_Prepared]) -> list[Outcome[Prediction]]:
        return await self._forecasts.submit([(one.key, one.request) for one in prepared])

    def _prepare(
        self, tasks: Sequence[pb.PredictTask], response: pb.PredictResponse, pool: str = ""
    ) -> list[_Prepared]:
        """Decode and check every origin, and give it its place in the response. One that is bad gets its error."""
        prepared = []
        for task in tasks:
            result = response.results.add()
            try:
                model = self._forecaster(task)
                inputs = _decode_inputs(task)
                decoded = [_decode_origin(inputs, origin, task.include_quantiles) for origin in task.origins]
            except LowtideError as error:
                result.error.CopyFrom(wire.encode_error(error))
                continue
            result.model.id = task.model
            result.model.version = model.spec.version
            key = _BatchKey(model, model.worker_pool or pool, len(task.origins) > _FEW_ORIGINS)
            for predict_input in decoded:
                raise_if_cancelled()
                message = result.predictions.add()
                try:
                    request = model.preprocess(*inference.prepare(model.spec, predict_input))
                    prepared.append(_Prepared(key, predict_input, request, result, message))
                except LowtideError as error:
                    message.error.CopyFrom(wire.encode_error(error))
        return prepared

    async def Fit(self, request: pb.FitRequest) -> pb.FitResponse:
        return pb.FitResponse(results=await asyncio.gather(*map(self._fit_one, request.tasks)))

    async def _fit_one(self, task: pb.FitTask) -> pb.FitResult:
        try:
            learner = self._models.ready(task.model)
            if not isinstance(learner, Learner):
                raise InvalidInputError(f"model {task.model} is not fitted per grid")
            [(artefact, cost)] = await self._fits.submit([(learner, task)])
            if isinstance(artefact, LowtideError):
                raise artefact
        except LowtideError as error:
            return pb.FitResult(error=wire.encode_error(error))
        return pb.FitResult(artefact=artefact, usage=cost.encode())

    def _forecaster(self, task: pb.PredictTask) -> BatchForecaster:
        model = self._models.ready(task.model)
        if not isinstance(model, Learner):
            return model
        if not task.artefact:
            raise InvalidInputError(f"model {task.model} needs an artefact from Fit")
        artefact, forecaster = self._fitted(task.model, model, task.artefact)
        if artefact.step != task.series.step.seconds:
            raise InvalidInputError("the artefact was fitted at another step")
        if any(origin.start_time.seconds < artefact.cutoff for origin in task.origins):
            raise InvalidInputError("the artefact was fitted on data from after the origin")
        return forecaster

    @staticmethod
    def _load_artefact(model_id: str, learner: Learner, data: bytes) -> tuple[Artefact, BatchForecaster]:
        artefact = Artefact.load(data)
        if (artefact.model, artefact.version) != (model_id, learner.spec.version):
            raise InvalidInputError(f"the artefact is of {artefact.model} version {artefact.version}; fit again")
        forecaster = learner.load(artefact.parameters)
        forecaster.spec = learner.spec
        return artefact, forecaster


def _is_small(task: pb.PredictTask) -> bool:
    steps = max(len(task.series.values), task.origins[0].step_count)
    return steps <= _SMALL_CALL_STEPS and not (task.series.mix or task.covariates or task.artefact)


def _finish(prepared: Sequence[_Prepared], outcomes: Sequence[Outcome[Prediction]]) -> None:
    """Check each prediction, and write it or its error into the response."""
    for one, (prediction, cost) in zip(prepared, outcomes, strict=True):
        cost.add_to(one.result.usage)
        try:
            if isinstance(prediction, LowtideError):
                raise prediction
            finished = inference.finish(one.key.model.spec, prediction, one.request.past, one.predict_input)
            _encode_prediction(finished, one.message)
        except LowtideError as error:
            one.message.error.CopyFrom(wire.encode_error(error))


def _fit(learner: Learner, tasks: list[pb.FitTask]) -> list[bytes]:
    [task] = tasks
    inputs = _decode_inputs(task)
    cutoff = wire.instant(task.cutoff_time)
    parameters = inference.fit(learner, inputs, cutoff)
    return [Artefact(task.model, learner.spec.version, cutoff, inputs.series.step, parameters).dump()]


def _decode_inputs(task: pb.PredictTask | pb.FitTask) -> ModelInputs:
    series = wire.decode_series(task.series)
    check_series(series)
    covariates = wire.decode_runs(task.covariates) if task.covariates else _NO_COVARIATES
    return ModelInputs.of(task.model, series, covariates, wire.decode_options(task.options))


def _decode_origin(inputs: ModelInputs, origin: pb.Origin, with_quantiles: bool) -> PredictInput:
    start = wire.instant(origin.start_time)
    issued = wire.instant(origin.issue_time) if origin.HasField("issue_time") else start
    fills = wire.floats(origin.fills) if origin.fills else None
    return PredictInput(inputs, Origin(start, issued, origin.step_count), fills, with_quantiles, origin.explain)


def _encode_prediction(prediction: Prediction, message: pb.Prediction) -> None:
    message.notes.extend(prediction.notes)
    for name, size in prediction.covariate_effects.items():
        message.covariate_effects[name] = float(size)
    wire.extend(message, "values", prediction.values)
    if prediction.expected_errors is not None:
        wire.extend(message, "expected_errors", prediction.expected_errors)
    for level, values in prediction.quantiles.items():
        message.quantiles.add(level=level, values=wire.listed(values))
    for source, amounts in prediction.mix.items():
        message.mix.add(name=source, values=wire.listed(amounts))
