"""From an input to a checked prediction: what is the same for every forecaster."""

from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import refine
from lowtide.data.covariates import Covariates
from lowtide.data.mix import emission_factors
from lowtide.data.series import MAX_INTENSITY, Floats, Series
from lowtide.data.times import HOUR, format_duration, format_step_start, format_time, steps_in
from lowtide.errors import InvalidInputError, NotReadyError, Reason
from lowtide.modelling.discontinuities import pull_to_last_value
from lowtide.modelling.interfaces import MAX_HORIZON, Learner, ModelSpec, Parameters, Prediction
from lowtide.modelling.past import Options, Origin, Past, scaled, view, visible

# In hours, or in steps of a coarser series: the longest horizon, from data that is as stale again.
MAX_REACH = 2 * MAX_HORIZON // HOUR + 48


@dataclass(frozen=True, slots=True)
class ModelInputs:
    """All the data of one task, future included. Models see it only through a `Past`."""

    model_id: str
    series: Series
    covariates: Covariates
    options: Options

    @classmethod
    def of(cls, model_id: str, series: Series, covariates: Covariates, options: Options) -> "ModelInputs":
        """With an emission factor for every source, if the series has a mix."""
        factors = emission_factors(series.basis.scope, options.factors) if series.mix else {}
        return cls(model_id, series, covariates, replace(options, factors=factors) if factors else options)


@dataclass(frozen=True, slots=True)
class PredictInput:
    """One forecast to make. `fills` are an imputer's values for the last gaps before the origin."""

    inputs: ModelInputs
    origin: Origin
    fills: Floats | None = None
    with_quantiles: bool = True
    explain: bool = False


def fit(learner: Learner, inputs: ModelInputs, cutoff: int) -> Parameters:
    """Fit a learner on what was known at `cutoff`."""
    predict_input = PredictInput(inputs, Origin(cutoff, cutoff, 1))
    return learner.fit(_past_for(learner.spec, predict_input, scaled(learner.spec.fit_window, inputs.series.step)))


def prepare(spec: ModelSpec, predict_input: PredictInput) -> tuple[Past, int]:
    """What the model may see, and how many steps it has to forecast."""
    inputs = predict_input.inputs
    if predict_input.origin.issued < spec.tuned_until and inputs.series.grid in spec.tuned_grids:
        raise tuned_too_late(inputs.model_id, spec.tuned_until)
    past = _past_for(spec, predict_input, _context(spec, inputs))
    if predict_input.explain:
        past = replace(past, explain=True)
    return past, _steps_to_run(past, predict_input)


def tuned_too_late(model_id: str, until: int) -> InvalidInputError:
    """The error for a forecast from inside the period that a model was tuned on."""
    return InvalidInputError(
        f"{model_id} was tuned on this grid until {format_time(until)}, so an earlier forecast would see its own future"
    )


def too_short_for(model_id: str, need: int, have: int, before: int, step: int) -> InvalidInputError:
    """The error for a series with this step that has `have` seconds of history where the model needs `need`."""
    return InvalidInputError(
        f"too short for {model_id}, which needs {format_duration(need)} of history "
        f"before {format_step_start(before, step)} and has {format_duration(have)}",
        reason=Reason.HISTORY_TOO_SHORT,
    )


def _context(spec: ModelSpec, inputs: ModelInputs) -> int:
    step = inputs.series.step
    if lookback := inputs.options.lookback:
        return min(scaled(max(spec.context, spec.max_context), step), max(step, lookback))
    return scaled(spec.context, step)


def _past_for(spec: ModelSpec, predict_input: PredictInput, context: int) -> Past:
    inputs = predict_input.inputs
    step = inputs.series.step
    model = inputs.model_id
    if spec.needs_hourly and step > HOUR:
        raise InvalidInputError(f"{model} needs steps of an hour or less, not {format_duration(step)}")
    keep_gaps = spec.reads_gaps and step >= HOUR
    past = view(
        inputs.series,
        inputs.covariates,
        predict_input.origin,
        context,
        inputs.options,
        predict_input.fills,
        keep_gaps=keep_gaps,
    )
    have = len(past.values) * step
    need = max(step, scaled(spec.min_history, step))
    if have < need:
        raise too_short_for(model, need, have, predict_input.origin.start, step)
    if spec.needs_mix and not past.mix:
        raise InvalidInputError(f"{model} needs the generation mix, and there is none")
    return past if spec.takes_fine_steps or step >= HOUR else past.hourly()


def _steps_to_run(past: Past, predict_input: PredictInput) -> int:
    """From the last observation, which may lie before the origin, to the end of the horizon."""
    origin = predict_input.origin
    step = predict_input.inputs.series.step
    if origin.steps < 1 or (origin.start - past.end) % step:
        raise InvalidInputError("an origin needs a positive step_count and a start on the series' time axis")
    reach = origin.start - past.end + origin.steps * step
    if reach > MAX_REACH * max(step, HOUR):
        raise InvalidInputError(
            f"the data ends at {format_step_start(past.end, step)}, too long before the end of the horizon"
        )
    return steps_in(reach, past.step)


def finish(spec: ModelSpec, prediction: Prediction, past: Past, predict_input: PredictInput) -> Prediction:
    """A model's raw prediction from `past`, made the answer to its input: checked, never negative, on its steps."""
    origin = predict_input.origin
    series = predict_input.inputs.series
    levels = sorted(prediction.quantiles) if predict_input.with_quantiles else []
    curves = np.array([prediction.values, *(prediction.quantiles[level] for level in levels)])
    if not np.abs(curves).max() <= 10 * MAX_INTENSITY:
        raise NotReadyError(f"{predict_input.inputs.model_id} diverged: its forecast is not finite")

    curves = np.maximum(curves, 0)
    if past.step != series.step:
        curves = np.array([_at_step(curve, past.values, past.step, series.step) for curve in curves])
    if series.step < HOUR and not spec.is_baseline:
        last_value = visible(series, origin.start, series.step).values[-1]
        curves = np.maximum(curves + pull_to_last_value(curves[0], last_value, series.step), 0)

    first = (origin.start - past.end) // series.step  # Later than 0 where the data ends before the origin.
    asked = slice(first, first + origin.steps)
    if curves.shape[1] < asked.stop:
        raise NotReadyError(f"{predict_input.inputs.model_id} forecast fewer steps than it was asked for")
    quantiles = dict(zip(levels, np.sort(curves[1:, asked], axis=0), strict=True)) if levels else {}

    def as_asked(curve: Floats) -> Floats:
        return _at_step(curve, curve[:0], past.step, series.step)[asked]

    mix = {source: as_asked(amounts) for source, amounts in prediction.mix.items()}
    errors = None if prediction.expected_errors is None else as_asked(prediction.expected_errors).clip(0, MAX_INTENSITY)
    effects = {name: size for name, size in prediction.covariate_effects.items() if past.explain and np.isfinite(size)}
    return Prediction(curves[0, asked], quantiles, mix, prediction.notes, effects, errors)


def _at_step(curve: Floats, history: Floats, own_step: int, step: int) -> Floats:
    """Never negative, and spread over finer steps if need be. The end of `history` gives it a slope to set out on."""
    curve = np.maximum(curve, 0)
    if own_step == step:
        return curve
    factor = own_step // step
    run_up = history[-2:]
    return refine(np.concatenate([run_up, curve]), factor)[len(run_up) * factor :]
