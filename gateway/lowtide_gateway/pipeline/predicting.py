"""One model's forecasts from a set of origins."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.modelling.past import Origin, visible
from lowtide.modelling.questions import too_short_for, tuned_too_late
from lowtide.v1 import common_pb2, forecasting_pb2, imputation_pb2
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.pipeline.fitting import Fits, refit_cutoff
from lowtide_gateway.pipeline.order import Order

Predictions: TypeAlias = dict[Origin, forecasting_pb2.Prediction | LowtideError]
Fills: TypeAlias = Mapping[int, imputation_pb2.FillResult]  # By the origin's start.

_ORIGINS_PER_TASK = 32


async def impute_before(fanout: Fanout, order: Order, starts: Iterable[int], context: int) -> Fills:
    """Gaps are filled anew for each origin, from what was known then: a later value must not shape a fill."""
    windows = {start: visible(order.series, start, context) for start in starts}
    gappy = {start: window for start, window in windows.items() if np.isnan(window.values).any()}
    tasks = (
        imputation_pb2.FillTask(series=wire.encode_series(window, mix=False), model=order.options.imputer)
        for window in gappy.values()
    )
    return dict(zip(gappy, await together(*map(fanout.fill, tasks)), strict=True))


def fills_at(fills: Fills, origin: Origin) -> Sequence[float]:
    return fills[origin.start].fills if origin.start in fills else ()


async def predict(
    fanout: Fanout, order: Order, fits: Fits, model: common_pb2.Model, origins: Iterable[Origin], fills: Fills
) -> Predictions:
    """Every origin gets a prediction or its own error."""
    predictions: Predictions = {}
    by_fit: dict[tuple[int, int] | None, list[Origin]] = {}
    for origin in sorted(origins):
        if shortfall := too_short(order, model.id, model.min_history.seconds, origin):
            predictions[origin] = shortfall
        elif (filled := fills.get(origin.start)) and origin.issued < filled.tuned_until_time.seconds:
            predictions[origin] = tuned_too_late(f"the imputer {filled.model.id}", filled.tuned_until_time.seconds)
        else:
            fit = refit_cutoff(order, model, origin.start) if model.HasField("fit_window") else None
            by_fit.setdefault(fit, []).append(origin)

    async def run(fit: tuple[int, int] | None, chunk: list[Origin]) -> None:
        order.ledger.planned += len(chunk)
        try:
            artefact = await fits.artefact(model, *fit) if fit else b""
            result = await fanout.predict(model.service, _task(order, model, chunk, fills, artefact))
            order.ledger.usage.add_message(result.usage)
            for origin, answer in zip(chunk, result.predictions, strict=True):
                predictions[origin] = wire.decode_error(answer.error) if answer.error.code else answer
        except LowtideError as error:
            predictions.update(dict.fromkeys(chunk, error))
        order.ledger.done += len(chunk)

    await together(
        *(
            run(fit, sharing[first : first + _ORIGINS_PER_TASK])
            for fit, sharing in by_fit.items()
            for first in range(0, len(sharing), _ORIGINS_PER_TASK)
        )
    )
    return predictions


def too_short(order: Order, model_id: str, need: int, origin: Origin) -> InvalidInputError | None:
    have = origin.start - order.series.start
    need = order.span(need)
    return too_short_for(model_id, need, have, origin.issued) if have < need else None


def _task(
    order: Order, model: common_pb2.Model, origins: list[Origin], fills: Fills, artefact: bytes
) -> forecasting_pb2.PredictTask:
    issued = max(origin.issued for origin in origins)
    series, runs = order.excerpt(model, origins[0].start, origins[-1].start, issued, order.context(model))
    task = forecasting_pb2.PredictTask(
        series=series,
        covariates=runs,
        model=model.id,
        options=order.options.model_options,
        artefact=artefact,
        include_quantiles=order.options.include_quantiles,
    )
    for origin in origins:
        added = task.origins.add(step_count=origin.steps, fills=fills_at(fills, origin))
        added.start_time.seconds = origin.start
        added.issue_time.seconds = origin.issued
    return task
