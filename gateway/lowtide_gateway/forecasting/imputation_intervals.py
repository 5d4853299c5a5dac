"""Imputation with intervals, which come from trials: further values are hidden, imputed, and compared."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lowtide import wire
from lowtide.data.arrays import coarsen, refine, runs
from lowtide.data.series import MAX_STEPS, UNIT, Floats, Ints, Series, check_step
from lowtide.data.times import format_duration
from lowtide.errors import InvalidInputError
from lowtide.serving.tasks import gather_or_cancel
from lowtide.v1 import common_pb2, conformal_pb2, imputation_pb2, pipeline_pb2
from lowtide_gateway.forecasting.batching_client import BatchingClient

_HIDDEN_SHARE = 0.06  # Per trial. Hiding more would make the trial harder than the real thing.
_WANTED_GAPS = 1000
_MAX_TRIALS = 32
_MAX_TRIAL_STEPS = 2_000_000


async def impute_with_interval(
    client: BatchingClient, series: Series, kept: Floats, model: str, step: int, coverage: float
) -> pipeline_pb2.Imputation:
    """The series without gaps, by the named imputer, at its own `step` or a finer one.

    Where `kept` has a value, that comes back, even if the series has a gap there and the imputer never sees it.
    """
    _check_finer_step(series, step)
    has_gaps = np.isnan(series.values).any()

    async def fill(hidden: Ints) -> imputation_pb2.FillResult:
        return await client.fill(await client.compute(_fill_task, series, hidden, model))

    trials = await client.compute(_trials, series.values) if has_gaps else []
    real, *tried = await gather_or_cancel(*map(fill, [np.zeros(0, int), *trials]))
    interval = common_pb2.Interval(calibrated=True)
    if has_gaps:
        task = await client.compute(_calibration_task, series, real, zip(trials, tried, strict=True), coverage)
        interval = (await client.calibrate_fills(task)).interval
    return await client.compute(_imputation, series, kept, real, interval, step, coverage)


def _fill_task(series: Series, hidden: Ints, model: str) -> imputation_pb2.FillTask:
    values = series.values.copy()
    values[hidden] = np.nan
    gappy = wire.encode_series(replace(series, values=values), mix=False)
    return imputation_pb2.FillTask(series=gappy, model=model, wanted_indices=hidden.tolist())


def _calibration_task(
    series: Series,
    real: imputation_pb2.FillResult,
    trials: Iterable[tuple[Ints, imputation_pb2.FillResult]],
    coverage: float,
) -> conformal_pb2.CalibrateFillsTask:
    task = conformal_pb2.CalibrateFillsTask(observed=wire.encode_series(series, mix=False), coverage=coverage)
    wire.extend(task, "fills", wire.floats(real.fills))
    for hidden, result in trials:
        task.trials.add(hidden_indices=hidden.tolist(), fills=result.fills)
    return task


def _imputation(
    series: Series,
    kept: Floats,
    real: imputation_pb2.FillResult,
    interval: common_pb2.Interval,
    step: int,
    coverage: float,
) -> pipeline_pb2.Imputation:
    """The answer, from the fills of the series' gaps and their interval."""
    gaps = np.isnan(series.values)
    values, lower, upper = (series.values.copy() for _ in range(3))
    values[gaps], lower[gaps], upper[gaps] = map(wire.floats, (real.fills, interval.lower, interval.upper))
    calibrated = interval.calibrated
    notes = [] if calibrated else ["the interval is not yet calibrated: too little is observed to try gaps this long"]
    restored = gaps & ~np.isnan(kept)
    gaps = gaps & ~restored
    if step < series.step:
        values, lower, upper = _finer(values, lower, upper, series.step // step, coverage)
        gaps = np.ones(len(values), bool)
        calibrated = False
        notes.append("detail within a step was never observed; its bounds are extrapolated from coarser steps")
    # Only now, so that a suspect value does not bend the curve through its neighbours.
    restored = restored.repeat(series.step // step)
    kept = kept.repeat(series.step // step)
    values, lower, upper = (np.where(restored, kept, column) for column in (values, lower, upper))
    imputation = pipeline_pb2.Imputation(
        series=wire.encode_series(replace(series, values=values, step=step), mix=False),
        interval=common_pb2.Interval(coverage=coverage, calibrated=calibrated),
        model=real.model,
        unit=UNIT,
        notes=notes,
    )
    wire.extend(imputation, "imputed", gaps)
    wire.extend(imputation.interval, "lower", lower)
    wire.extend(imputation.interval, "upper", upper)
    return imputation


def _check_finer_step(series: Series, step: int) -> None:
    check_step(step)
    if series.step % step:
        raise InvalidInputError(f"{format_duration(step)} does not divide its step of {format_duration(series.step)}")
    if len(series.values) * (series.step // step) > MAX_STEPS:
        raise InvalidInputError(f"at {format_duration(step)} it would pass the limit of {MAX_STEPS:,} steps")


def _trials(values: Floats) -> list[Ints]:
    """Sets of observed positions to hide, in stretches as long as the real gaps."""
    rng = np.random.default_rng(0)
    count = len(values)
    observed = ~np.isnan(values)
    starts, stops = runs(~observed)
    # A gap at either end has one neighbour, which makes it as hard as an inner one four times as long.
    lengths = np.minimum((stops - starts) * np.where((starts == 0) | (stops == count), 4, 1), max(1, count // 2))
    budget = max(1, int(_HIDDEN_SHARE * count))
    trials: list[Ints] = []
    for _ in range(min(_MAX_TRIALS, int(_WANTED_GAPS * lengths.mean() / budget) + 2, _MAX_TRIAL_STEPS // count + 1)):
        # One stretch is drawn by length, or a lone outage might never be tried. Then as many as fit.
        drawn = rng.choice(lengths, 1, p=lengths / lengths.sum())
        short = lengths[lengths <= budget]
        if len(short):
            drawn = np.append(drawn, rng.choice(short, int(budget / short.mean())))
        hidden = np.zeros(count, bool)
        for length, start in zip(drawn, rng.integers(0, count - drawn + 1), strict=True):
            hidden[start : start + length] = True
        if (observed & hidden).any() and (observed & ~hidden).any():
            trials.append(np.flatnonzero(observed & hidden))
    return trials


def _finer(values: Floats, lower: Floats, upper: Floats, factor: int, coverage: float) -> tuple[Floats, Floats, Floats]:
    """The unseen detail is taken to be as large as that lost by halving the series' own resolution."""
    fine = refine(values, factor)
    detail = np.quantile(np.abs(values - refine(coarsen(values, 2), 2)[-len(values) :]), coverage)
    below, above = (np.repeat(np.hypot(bound - values, detail), factor) for bound in (lower, upper))
    return fine, (fine - below).clip(0), fine + above
