"""Step 5: one member's forecasts, of its targets and of its missing hindcasts."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import starmap
from typing import TypeAlias

from lowtide import wire
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.modelling.inference import too_short_for, tuned_too_late
from lowtide.modelling.past import Origin
from lowtide.serving.tasks import gather_or_cancel
from lowtide.v1 import common_pb2, forecasting_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.pipeline.fitting import FitInUse, Fits, fit_cutoff
from lowtide_gateway.forecasting.pipeline.hindcasts import MemberPlan
from lowtide_gateway.forecasting.pipeline.imputing import Fills
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

Predictions: TypeAlias = dict[Origin, forecasting_pb2.Prediction | LowtideError]

_ORIGINS_PER_TASK = 32


async def predict(
    client: BatchingClient, task: ForecastTask, fits: Fits, plan: MemberPlan, fills: Fills
) -> Predictions:
    """Every target and every new hindcast of the plan gets a prediction, or its own error."""
    model = plan.model
    hindcasts = set(plan.new_hindcasts)
    predictions, messages = await client.compute(_prepare, task, plan, fills)

    async def send(origins: Sequence[Origin], message: forecasting_pb2.PredictTask) -> None:
        task.progress.planned += len(origins)
        try:
            fit = FitInUse(b"")
            if model.HasField("fit_window"):
                # A hindcast is kept under the fingerprint of its own fit, so no other may make it.
                fit = await fits.get(model, origins[0].start, previous_will_do=hindcasts.isdisjoint(origins))
            message.artefact = fit.artefact
            result = await client.predict(model.service, message)
            task.progress.usage.add_message(result.usage)
            for origin, prediction in zip(origins, result.predictions, strict=True):
                if fit.is_previous:
                    prediction.notes.append(f"{model.id} answered from its previous fit while the next is being made")
                predictions[origin] = wire.decode_error(prediction.error) if prediction.error.code else prediction
        except LowtideError as error:
            predictions.update(dict.fromkeys(origins, error))
        task.progress.done += len(origins)

    await gather_or_cancel(*starmap(send, messages))
    return predictions


def _prepare(
    task: ForecastTask, plan: MemberPlan, fills: Fills
) -> tuple[Predictions, list[tuple[list[Origin], forecasting_pb2.PredictTask]]]:
    """The errors of the origins that the model cannot take, and messages for the others. Each needs one fit."""
    refusals: Predictions = {}
    by_cutoff: dict[int | None, list[Origin]] = defaultdict(list)
    for origin in sorted({*plan.new_hindcasts, *plan.targets}):
        if refusal := too_short(task, plan.model, origin) or _imputer_saw_the_future(origin, fills):
            refusals[origin] = refusal
        else:
            by_cutoff[fit_cutoff(task, plan.model, origin.start)].append(origin)
    groups = [
        origins[first : first + _ORIGINS_PER_TASK]
        for origins in by_cutoff.values()
        for first in range(0, len(origins), _ORIGINS_PER_TASK)
    ]
    return refusals, [(origins, _message(task, plan, origins, fills)) for origins in groups]


def too_short(task: ForecastTask, model: common_pb2.Model, origin: Origin) -> InvalidInputError | None:
    """The error for an origin that has less history before it than the model needs, if it has."""
    have = origin.start - task.series.start
    need = task.span(model.min_history.seconds)
    return too_short_for(model.id, need, have, origin.issued, task.series.step) if have < need else None


def _imputer_saw_the_future(origin: Origin, fills: Fills) -> InvalidInputError | None:
    filled = fills.get(origin.start)
    if filled and origin.issued < filled.tuned_until_time.seconds:
        return tuned_too_late(f"the imputer {filled.model.id}", filled.tuned_until_time.seconds)
    return None


def _message(
    task: ForecastTask, plan: MemberPlan, origins: Sequence[Origin], fills: Fills
) -> forecasting_pb2.PredictTask:
    """The data goes once for all the origins, which are in order. The service hides from each what came after it."""
    model = plan.model
    issued = max(origin.issued for origin in origins)
    series, runs = task.excerpt(model, origins[0].start, origins[-1].start, issued, task.context(model))
    message = forecasting_pb2.PredictTask(
        series=series,
        covariates=runs,
        model=model.id,
        options=task.options.model_options,
        include_quantiles=task.options.include_quantiles,
    )
    for origin in origins:
        added = message.origins.add(step_count=origin.steps, explain=not task.is_backtest and origin in plan.targets)
        added.start_time.seconds = origin.start
        added.issue_time.seconds = origin.issued
        if origin.start in fills:
            added.fills.extend(fills[origin.start].fills)
    return message
