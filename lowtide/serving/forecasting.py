"""The servicer that both the tsfm and the statistical service run, over their own models."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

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
from lowtide.serving.batching.batcher import Batcher
from lowtide.serving.batching.gathering import Gathering
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.registry import Registry
from lowtide.serving.server import Service
from lowtide.serving.turns import loop_turns
from lowtide.serving.usage import Meter
from lowtide.settings import Settings
from lowtide.v1 import forecasting_pb2 as pb

_CACHED_ARTEFACTS = 256
_NO_COVARIATES = Covariates()
_SLIGHT_STEPS = 5_000  # In or out. A whole group of such calls takes the loop a few milliseconds.
_GATEWAY_BATCH = 96  # Origins. No limit on steps may refuse that many.
_LONGEST_FORECAST = (
    2 * MAX_HORIZON // MINUTE + DAY // MINUTE
)  # Steps, across three weeks of stale data. More is invalid.


@dataclass(frozen=True, slots=True)
class _FitJob:
    model_id: str
    learner: Learner
    inputs: ModelInputs
    cutoff: int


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
        relief_workers: int = 0,
        gathers: bool = False,
    ) -> None:
        self.name = name
        self._load_models = load_models
        self._models = Registry[BatchForecaster | Learner](name, {})
        self._fitted = functools.lru_cache(_CACHED_ARTEFACTS)(self._load_artefact)
        meter = Meter()
        queued = settings.limits.queued_series
        self._most_origins = queued
        self._most_steps = max(settings.limits.answer_steps, _GATEWAY_BATCH * _LONGEST_FORECAST)
        self._forecasts = Batcher(
            name,
            _forecast,
            workers=workers,
            relief_workers=relief_workers,
            max_batch=max_batch,
            max_queued=queued,
            meter=meter,
            runs_alone=_runs_alone,
            lane_of=_lane_of,
        )
        # Half a batch, so that the loop gathers the other half while this one runs.
        self._largest_group = max_batch // 2 if gathers else 0
        self._gatherings: dict[str, Gathering] = {}
        # Fits take seconds, so they queue apart from the forecasts.
        self._fits = Batcher(f"{name} fits", _fit, workers=workers, max_batch=1, max_queued=queued, meter=meter)

    async def start(self, interceptor: CallInterceptor) -> None:
        models = await asyncio.to_thread(self._load_models)
        self._models = Registry(self.name, models)
        if self._largest_group:
            self._gatherings = {model_id: Gathering(self._largest_group) for model_id in models}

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
        gathering = self._gatherings.get(tasks[0].model) if len(tasks) == origins == 1 else None
        if gathering and _is_slight(tasks[0], steps_out):
            # It makes do with the turn that let it in, so that its group reaches the worker whole.
            return await gathering.run(functools.partial(self._predict, tasks, _go_on))
        return await self._predict(tasks, loop_turns().take)

    async def _predict(
        self, tasks: Sequence[pb.PredictTask], take_turn: Callable[[], Awaitable[None]]
    ) -> pb.PredictResponse:
        """Only the model runs on the worker: input is checked before it queues, and two threads of Python fight."""
        response = pb.PredictResponse()
        work: list[tuple[tuple[BatchForecaster, int], Past]] = []
        asked: list[tuple[PredictInput, pb.PredictResult, pb.Prediction]] = []
        for task in tasks:
            await take_turn()
            result = response.results.add()
            try:
                model = await self._forecaster(task)
                inputs = _decode_inputs(task)
                asking = [_decode_question(inputs, origin, task.include_quantiles) for origin in task.origins]
            except LowtideError as error:
                result.error.CopyFrom(wire.encode_error(error))
                continue
            result.model.id = task.model
            result.model.version = model.spec.version
            for predict_input in asking:
                await take_turn()
                into = result.predictions.add()
                try:
                    past, steps = inference.prepare(model.spec, predict_input)
                except LowtideError as error:
                    into.error.CopyFrom(wire.encode_error(error))
                    continue
                # Only equal horizons run together, so that none changes another's answer.
                work.append(((model, steps), past))
                asked.append((predict_input, result, into))
        answers = await self._forecasts.submit(work)
        for (predict_input, result, into), ((model, _), past), (prediction, cost) in zip(
            asked, work, answers, strict=True
        ):
            await take_turn()
            cost.add_to(result.usage)
            try:
                if isinstance(prediction, LowtideError):
                    raise prediction
                _encode_prediction(inference.finish(model.spec, prediction, past, predict_input), into)
            except LowtideError as error:
                into.error.CopyFrom(wire.encode_error(error))
        return response

    async def Fit(self, request: pb.FitRequest) -> pb.FitResponse:
        return pb.FitResponse(results=await asyncio.gather(*map(self._fit_one, request.tasks)))

    async def _fit_one(self, task: pb.FitTask) -> pb.FitResult:
        try:
            learner = self._models.ready(task.model)
            if not isinstance(learner, Learner):
                raise InvalidInputError(f"model {task.model} is not fitted per grid")
            job = _FitJob(task.model, learner, _decode_inputs(task), wire.instant(task.cutoff_time))
            [(artefact, cost)] = await self._fits.submit([(task.model, job)])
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


def _is_slight(task: pb.PredictTask, steps_out: int) -> bool:
    series = task.series
    return max(len(series.values), steps_out) <= _SLIGHT_STEPS and not (series.mix or task.covariates)


async def _go_on() -> None:
    pass


def _forecast(key: tuple[BatchForecaster, int], pasts: list[Past]) -> list[Prediction]:
    model, steps = key
    return model.forecast_batch(pasts, steps)


def _runs_alone(key: tuple[BatchForecaster, int]) -> bool:
    return key[0].runs_alone


def _lane_of(key: tuple[BatchForecaster, int]) -> str:
    return key[0].lane


def _fit(_: str, jobs: list[_FitJob]) -> list[bytes]:
    [job] = jobs
    parameters = inference.fit(job.learner, job.inputs, job.cutoff)
    return [Artefact(job.model_id, job.learner.spec.version, job.cutoff, job.inputs.series.step, parameters).dump()]


def _decode_inputs(task: pb.PredictTask | pb.FitTask) -> ModelInputs:
    series = wire.decode_series(task.series)
    check_series(series)
    covariates = wire.decode_runs(task.covariates) if task.covariates else _NO_COVARIATES
    return ModelInputs.of(task.model, series, covariates, wire.decode_options(task.options))


def _decode_question(inputs: ModelInputs, origin: pb.Origin, with_quantiles: bool) -> PredictInput:
    start = wire.instant(origin.start_time)
    issued = wire.instant(origin.issue_time) if origin.HasField("issue_time") else start
    fills = wire.floats(origin.fills) if origin.fills else None
    return PredictInput(inputs, Origin(start, issued, origin.step_count), fills, with_quantiles)


def _encode_prediction(prediction: Prediction, into: pb.Prediction) -> None:
    wire.extend(into, "values", prediction.values)
    for level, values in prediction.quantiles.items():
        into.quantiles.add(level=level, values=wire.listed(values))
    for source, amounts in prediction.mix.items():
        into.mix.add(name=source, values=wire.listed(amounts))
    if prediction.notes:
        into.notes.extend(prediction.notes)
