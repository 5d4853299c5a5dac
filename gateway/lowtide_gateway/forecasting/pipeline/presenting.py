"""Step 7: the answer as the caller gets it, or why there is none."""

from collections.abc import Sequence

import numpy as np

from lowtide import wire
from lowtide.data.covariates import SHORTFALL, Covariates, shortfalls
from lowtide.data.series import UNIT
from lowtide.data.times import HOUR, WEEK, format_age, steps_in
from lowtide.errors import LowtideError, NotReadyError, about, summarised
from lowtide.modelling.past import Origin
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide_gateway.forecasting.fallbacks import add_fallbacks, fallback
from lowtide_gateway.forecasting.pipeline.blending import Blend, MemberForecasts
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs
from lowtide_gateway.forecasting.pipeline.explaining import explanation
from lowtide_gateway.forecasting.pipeline.imputing import gaps_read
from lowtide_gateway.forecasting.pipeline.model_selection import ModelSelection
from lowtide_gateway.forecasting.pipeline.predicting import too_short
from lowtide_gateway.forecasting.pipeline.screening import shift_margin, suspect_notes
from lowtide_gateway.forecasting.pipeline.task import ForecastTask


def failure(grid: str, error: LowtideError) -> pipeline_pb2.ForecastResult:
    """The result for a grid that gets no forecast."""
    return pipeline_pb2.ForecastResult(grid=grid, error=wire.encode_error(about(grid, error)))


def raise_if_all_failed(results: Sequence[pipeline_pb2.ForecastResult | pipeline_pb2.ImputeResult]) -> None:
    """A batch fails as a whole only if none of its series succeeds."""
    if all(result.error.code for result in results):
        raise summarised([wire.decode_error(result.error) for result in results])


def present(
    task: ForecastTask,
    selection: ModelSelection,
    members: Sequence[MemberForecasts],
    issued: int,
    target: Origin,
    blend: Blend | None,
) -> pipeline_pb2.ForecastResult:
    """The result for one issue time, whose origin is `target`. `blend` is None if no member answered."""
    series = task.series
    if blend is None:
        return failure(series.grid, _why_none(task, selection, members, target))

    # The target starts where the data ends and runs for whole days. The caller gets the horizon from the issue time.
    stale_steps = (target.issued - target.start) // series.step
    asked = slice(stale_steps, steps_in(target.issued + task.options.horizon.seconds - target.start, series.step))
    skipped = issued - target.issued  # For very old data, step 2 has moved the issue time back by whole weeks.

    result = pipeline_pb2.ForecastResult(grid=series.grid)
    forecast = result.forecast
    forecast.grid = series.grid
    forecast.unit = UNIT
    forecast.basis.CopyFrom(wire.encode_basis(series.basis))
    forecast.model.CopyFrom(_version_of(selection.credited))
    forecast.emission_factors.update(task.options.model_options.emission_factors)
    forecast.issue_time.seconds = issued
    forecast.data_end_time.seconds = target.start
    forecast.start_time.seconds = target.start + stale_steps * series.step + skipped
    forecast.step.seconds = series.step
    forecast.imputed_count = gaps_read(task, selection, target.start)
    forecast.values.extend(blend.forecast.values[asked])
    forecast.mean.extend(blend.forecast.mean[asked])

    answers = [(member.plan.model, made) for member in members if (made := member.at(target))]
    if selection.is_auto:
        for (model, _), shares in zip(answers, blend.forecast.weights, strict=True):
            forecast.weights.add(model=_version_of(model), shares=shares.values[asked])
    else:
        [(_, prediction)] = answers
        for column in prediction.mix:
            forecast.mix.add(name=column.name, values=column.values[asked])
        for quantile in prediction.quantiles:
            forecast.quantiles.add(level=quantile.level, values=quantile.values[asked])
    if not task.is_backtest:
        forecast.explanation = explanation(task, target, forecast, answers)

    forecast.notes.extend(suspect_notes(task, issued, target))
    add_fallbacks(forecast, _missing_members(selection, members, target))
    forecast.notes.extend(_member_notes(task, selection, members, target))
    add_fallbacks(forecast, blend.fallbacks)
    notes = []
    if stale_steps:
        ends_suspect = any(one.marked_from < issued and one.end > target.start for one in task.findings)
        notes.append(
            f"the {'trusted ' * ends_suspect}data ends {format_age(issued - target.start)} before the issue time"
        )
    if skipped:
        notes[-1] += "; the forecast is only the typical week of back then"
    if task.wants_interval and blend.forecast.HasField("interval"):
        interval = blend.forecast.interval
        lower, upper = interval.lower[asked], interval.upper[asked]
        margin = shift_margin(task, target)
        if margin:
            lower, upper = [max(0.0, bound - margin) for bound in lower], [bound + margin for bound in upper]
            notes.append(f"the interval is {margin:.0f} {UNIT} wider on each side, as the shift may not last")
        forecast.interval.lower.extend(lower)
        forecast.interval.upper.extend(upper)
        for quantile in blend.forecast.quantiles:
            values = quantile.values[asked]
            if margin:  # They widen with the interval, by less towards the middle.
                moved = margin * max(-1, min(1, round(2 * quantile.level - 1, 9) / interval.coverage))
                values = [max(0.0, value + moved) for value in values]
            forecast.calibrated_quantiles.add(level=quantile.level, values=values)
        forecast.interval.coverage = interval.coverage
        forecast.interval.calibrated = interval.calibrated and not skipped
        if skipped:
            notes.append("the interval is not calibrated for data this old")
        elif not interval.calibrated:
            notes.append("the interval is not yet calibrated: the history holds too few residuals for it")
    forecast.notes.extend(notes)
    return result


def _version_of(model: common_pb2.Model) -> common_pb2.ModelVersion:
    return common_pb2.ModelVersion(id=model.id, version=model.version)


def _failures(members: Sequence[MemberForecasts], target: Origin) -> dict[str, LowtideError]:
    outcomes = {member.plan.model.id: member.predictions.get(target) for member in members}
    return {model_id: outcome for model_id, outcome in outcomes.items() if isinstance(outcome, LowtideError)}


def _why_none(
    task: ForecastTask, selection: ModelSelection, members: Sequence[MemberForecasts], target: Origin
) -> LowtideError:
    if shortfall := too_short(task, selection.credited, target):
        return shortfall
    errors = [*_failures(members, target).values(), *selection.outages]
    return errors[0] if errors else NotReadyError(f"no member of {selection.credited.id} could answer")


def _missing_members(
    selection: ModelSelection, members: Sequence[MemberForecasts], target: Origin
) -> list[LowtideError]:
    services = [fallback("without its models", outage) for outage in selection.outages]
    return services + [fallback(f"without {name}", error) for name, error in _failures(members, target).items()]


def _member_notes(
    task: ForecastTask, selection: ModelSelection, members: Sequence[MemberForecasts], target: Origin
) -> list[str]:
    """What the members that answered have to say."""
    notes: list[str] = []
    covariates_read = False
    for member in members:
        if prediction := member.at(target):
            notes += prediction.notes
            covariates_read |= member.plan.model.uses_covariates
            notes += _lost_hindcast_notes(member)
    if task.runs and task.runs.issue_times[0] <= target.issued and not covariates_read:
        why = (
            "the history is too short to learn their effect"
            if selection.is_auto
            else f"{selection.credited.id} reads none"
        )
        notes.append(f"covariates not used: {why}")
    others = [note for note in dict.fromkeys(notes) if not note.startswith(SHORTFALL)]
    return others + (_shortfalls(task, target) if any(note.startswith(SHORTFALL) for note in notes) else [])


def _shortfalls(task: ForecastTask, target: Origin) -> list[str]:
    """Over the hours that were asked for. Each member counts its own, which begin where the data ends."""
    known = Covariates(Runs(task.runs.known_at(target.issued, target.start - WEEK)).decoded())
    names = known.names
    hours = steps_in(task.options.horizon.seconds, HOUR)
    [ahead] = known.as_issued(names, np.array([target.issued]), np.array([target.issued // HOUR * HOUR]), hours)
    return shortfalls(names, ahead)


def _lost_hindcast_notes(member: MemberForecasts) -> list[str]:
    errors = member.lost_hindcasts
    if not errors:
        return []
    return [f"{member.plan.model.id} is judged without {len(errors)} of its replays: {errors[0]}"]
