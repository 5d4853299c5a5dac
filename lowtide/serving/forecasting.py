"""The servicer that both the tsfm and the statistical service run, over their own models."""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice

from lowtide import wire
from lowtide.data.covariates import Covariates
from lowtide.data.series import check_series
from lowtide.data.times import DAY, MINUTE
from lowtide.errors import InvalidInputError, LowtideError, OverloadedError
from lowtide.modelling import inference
from lowtide.modelling.artefacts import Artefact
from lowtide.modelling.inference import ModelInputs, PredictInput
from lowtide.modelling.interfaces import MAX_HORIZON, AnyForecaster, BatchForecaster, Learner, Prediction
from lowtide.modelling.past import Origin, Past
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.model_queue import ModelQueue
from lowtide.serving.registry import Registry
from lowtide.serving.server import Service
from lowtide.serving.usage import Meter
from lowtide.settings import Settings
from lowtide.v1 import forecasting_pb2 as pb

_CACHED_ARTEFACTS = 256
_NO_COVARIATES = Covariates()
_GATEWAY_BATCH = 96  # The most origins that the gateway sends at once. No limit on steps may refuse that many.
# In steps, across three weeks of stale data. More is invalid.
_LONGEST_FORECAST = 2 * MAX_HORIZON // MINUTE + DAY // MINUTE


@dataclass
class _Task:
    """A request's task. It is decoded on a worker, once for all its origins."""

    message: pb.PredictTask
    _decoded: list[PredictInput] | LowtideError | None = None

    def decoded(self) -> list[PredictInput] | LowtideError:
        """An input for each origin, or what is wrong with the task as a whole."""
        if self._decoded is None:
            task = self.message
            try:
                inputs = _decode_inputs(task)
                self._decoded = [_decode_origin(inputs, origin, task.include_quantiles) for origin in task.origins]
            except LowtideError as error:
                self._decoded = error
        return self._decoded


class ForecastingService(Service):
    descriptor = pb.DESCRIPTOR.services_by_name["ForecastingService"]
    reading = frozenset({"ListForecasters", "Predict", "Fit"})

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
        self._forecasts = ModelQueue(
            name,
            _predict_batch,
            workers=workers,
            max_batch=max_batch,
            max_queued=queued,
            meter=meter,
            runs_alone=lambda model: model.runs_alone,
            pool_of=lambda model: model.worker_pool,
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
        accepted = []
        for message in tasks:
            result = response.results.add()
            try:
                accepted.append((await self._forecaster(message), _Task(message), result))
            except LowtideError as error:
                result.error.CopyFrom(wire.encode_error(error))
        work = [(model, (task, n)) for model, task, _ in accepted for n in range(len(task.message.origins))]
        outcomes = iter(await self._forecasts.submit(work))
        for model, task, result in accepted:
            own = list(islice(outcomes, len(task.message.origins)))
            if isinstance(invalid := task.decoded(), LowtideError):
                result.error.CopyFrom(wire.encode_error(invalid))
                continue
            result.model.id = task.message.model
            result.model.version = model.spec.version
            for prediction, cost in own:
                cost.add_to(result.usage)
                if isinstance(prediction, LowtideError):
                    result.predictions.add(error=wire.encode_error(prediction))
                else:
                    result.predictions.append(prediction)
        return response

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

    async def _forecaster(self, task: pb.PredictTask) -> BatchForecaster:
        model = self._models.ready(task.model)
        if not isinstance(model, Learner):
            return model
        if not task.artefact:
            raise InvalidInputError(f"model {task.model} needs an artefact from Fit")
        artefact, forecaster = await asyncio.to_thread(self._fitted, task.model, model, task.artefact)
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


def _predict_batch(model: BatchForecaster, origins: list[tuple[_Task, int]]) -> list[pb.Prediction | LowtideError]:
    """Decode, forecast and encode. Only equal horizons run together, so that none changes another's answer."""
    results: dict[int, pb.Prediction | LowtideError] = {}
    by_steps: dict[int, list[tuple[int, PredictInput, Past]]] = defaultdict(list)
    for position, (task, number) in enumerate(origins):
        try:
            if isinstance(decoded := task.decoded(), LowtideError):
                raise decoded
            past, steps = inference.prepare(model.spec, decoded[number])
            by_steps[steps].append((position, decoded[number], past))
        except LowtideError as error:
            results[position] = error
    for steps, prepared in by_steps.items():
        predictions = model.forecast_batch([past for _, _, past in prepared], steps)
        for (position, predict_input, past), prediction in zip(prepared, predictions, strict=True):
            try:
                results[position] = _encode_prediction(inference.finish(model.spec, prediction, past, predict_input))
            except LowtideError as error:
                results[position] = error
    return [results[position] for position in range(len(origins))]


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
    return PredictInput(inputs, Origin(start, issued, origin.step_count), fills, with_quantiles)


def _encode_prediction(prediction: Prediction) -> pb.Prediction:
    message = pb.Prediction(notes=prediction.notes)
    wire.extend(message, "values", prediction.values)
    for level, values in prediction.quantiles.items():
        message.quantiles.add(level=level, values=wire.listed(values))
    for source, amounts in prediction.mix.items():
        message.mix.add(name=source, values=wire.listed(amounts))
    return message
