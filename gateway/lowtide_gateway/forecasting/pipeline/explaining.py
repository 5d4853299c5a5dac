"""A part of step 7: the line in which a forecast says why."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lowtide import wire
from lowtide.data.arrays import in_rows, mean_known
from lowtide.data.series import UNIT, Floats
from lowtide.data.times import DAY, WEEK, format_step_start
from lowtide.modelling.past import Origin
from lowtide.v1.common_pb2 import Model
from lowtide.v1.forecasting_pb2 import Prediction
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

_USUAL_HISTORY = 28 * DAY
_NEGLIGIBLE_SHARE = 0.01  # Of the level.
_NEGLIGIBLE_AMOUNT = 0.5  # It would be shown as 0.

Answers = Sequence[tuple[Model, Prediction]]


def explanation(task: ForecastTask, target: Origin, forecast: Forecast, answers: Answers) -> str:
    """`forecast` has its values and weights, and `answers` are those of its members, in the same order."""
    values = wire.floats(forecast.values)
    negligible = max(_NEGLIGIBLE_AMOUNT, _NEGLIGIBLE_SHARE * float(values.mean()))
    parts = [
        _against_usual(task, target, forecast.start_time.seconds, values, negligible),
        _strongest_covariate(forecast, answers, negligible),
    ]
    return "; ".join(filter(None, parts))


def _against_usual(task: ForecastTask, target: Origin, start: int, values: Floats, negligible: float) -> str:
    """The usual day is the mean of the last four weeks at each time of day."""
    step = task.series.step
    recent = task.series.between(target.start - task.span(_USUAL_HISTORY), target.start).values
    cycle = mean_known(in_rows(recent, task.period), 0)
    usual = cycle[((start - target.start) // step + np.arange(len(values))) % task.period]
    departures = values - usual
    if np.isnan(departures).all():
        return ""
    level, departure = float(mean_known(usual, 0)), float(mean_known(departures, 0))
    name = "day" if step < DAY else "week" if step < WEEK else "year"
    average = _above_or_below(departure) if abs(departure) > negligible else "level with"
    line = f"on average {average} the usual {name} ({level:.0f} {UNIT} at these times)"
    furthest = int(np.nanargmax(np.abs(departures)))
    if abs(departures[furthest] - departure) > negligible:
        when = format_step_start(start + furthest * step, step)
        line += f", and furthest from it at {when} ({_above_or_below(departures[furthest])})"
    return line


def _above_or_below(amount: float) -> str:
    return f"{abs(amount):.0f} {'above' if amount > 0 else 'below'}"


def _strongest_covariate(forecast: Forecast, answers: Answers, negligible: float) -> str:
    """A member's effects count by its weight. Those that report none are taken to read covariates as the others do."""
    effects: dict[str, float] = defaultdict(float)
    reporting = reading = 0.0
    for number, (model, prediction) in enumerate(answers):
        share = float(wire.floats(forecast.weights[number].shares).mean()) if forecast.weights else 1.0
        reporting += share * bool(prediction.covariate_effects)
        reading += share * bool(prediction.covariate_effects or model.uses_covariates)
        for name, size in prediction.covariate_effects.items():
            effects[name] += share * size
    if not reporting:
        return ""
    size, name = max((size * reading / reporting, name) for name, size in effects.items())
    return f"{name!r} moved it most, by {size:.0f} {UNIT} on average" if size > negligible else ""
