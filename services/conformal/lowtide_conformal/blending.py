"""The one place where weights and intervals are worked out, both from the same residuals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lowtide.data.series import Floats, Series
from lowtide.data.times import HOUR, period_of
from lowtide.modelling.hindcasts import hindcast_starts, steps_into_cycle
from lowtide.serving.workers import raise_if_cancelled
from lowtide.v1 import common_pb2
from lowtide_conformal.contrast import with_contrast
from lowtide_conformal.intervals import Bounds, bounds_by, log_offset
from lowtide_conformal.residuals import Replayed, Replays, days_with_replays, residuals_of
from lowtide_conformal.weights import blended, member_weights
from lowtide_conformal.widths import pretrained_widths
from lowtide_conformal.youth import as_if_made_now, with_covariates

_VALUES_AT_ONCE = 70_000  # Of each member's hindcasts. Larger arrays fall out of the processor's cache.


@dataclass(frozen=True)
class MemberEvidence:
    """What one member is judged by."""

    replays: Replays
    expected_error: float = 0.0  # As a share of a typical member's, or 0 if that is not known.


@dataclass(frozen=True)
class Blended:
    values: Floats
    weights: Floats  # [member, lead]
    bounds: Bounds | None


@dataclass(frozen=True)
class Case:
    """One forecast to blend. Nothing observed from `start` on is read, whatever `observed` holds."""

    forecasts: Floats  # [member, lead]
    members: Sequence[MemberEvidence]
    observed: Series
    start: int
    coverage: float
    method: int  # A `lowtide.v1.IntervalMethod`.

    @cached_property
    def known(self) -> Series:
        return self.observed.between(self.observed.start, self.start)

    @cached_property
    def history(self) -> Floats:
        """The true values of the days that hindcasts may come from, as far as the series has any steps there."""
        return self.known.between(hindcast_starts(self.start, self.known.step)[0], self.start).values

    @cached_property
    def replays(self) -> Replayed:
        replays = [member.replays for member in self.members]
        return Replayed(replays, days_with_replays(replays, self.start, self.observed.step))


class _Shape(NamedTuple):
    """What cases must have in common to go through the arithmetic as one array. None then bears on another."""

    step: int
    steps: int
    cut: int  # Steps from midnight to the start.
    days: int
    history_steps: int
    unobserved_steps: int  # Between the history and the start.
    has_truth: bool
    expected_errors: tuple[float, ...]
    coverage: float
    method: int

    @classmethod
    def of(cls, case: Case) -> "_Shape":
        step = case.observed.step
        return cls(
            step,
            case.forecasts.shape[1],
            steps_into_cycle(case.start, step),
            len(case.replays.midnights),
            len(case.history),
            (case.start - case.known.end) // step if len(case.history) else 0,
            not np.isnan(case.history).all(),
            tuple(member.expected_error for member in case.members),
            case.coverage,
            case.method,
        )


def blend_each(cases: Sequence[Case]) -> list[Blended]:
    """Each case's blend, in order. Most of the time would go to NumPy's overhead if they went one by one."""
    alike: dict[_Shape, list[int]] = defaultdict(list)
    for number, case in enumerate(cases):
        alike[_Shape.of(case)].append(number)
    blends: dict[int, Blended] = {}
    for shape, numbers in alike.items():
        at_once = max(1, _VALUES_AT_ONCE // (shape.days * shape.steps))
        for first in range(0, len(numbers), at_once):
            raise_if_cancelled()
            some = numbers[first : first + at_once]
            blends.update(zip(some, _blend_alike([cases[number] for number in some], shape), strict=True))
    return [blends[number] for number in range(len(cases))]


def _blend_alike(cases: Sequence[Case], shape: _Shape) -> list[Blended]:
    period = period_of(shape.step)
    forecasts = np.array([case.forecasts for case in cases])
    truth = np.array([case.history for case in cases])
    history = truth if shape.has_truth else forecasts[:, 0]
    offset = log_offset(history)
    widths = None
    if shape.method != common_pb2.INTERVAL_METHOD_NONE:
        widths = pretrained_widths(history, shape.step, offset, shape.steps, shape.coverage)
        if not widths and shape.step <= HOUR and len(cases) > 1:  # Some may have widths, and others not.
            return [blend for case in cases for blend in _blend_alike([case], shape)]

    until_start = np.hstack([truth, np.full((len(cases), shape.unobserved_steps), np.nan, np.float32)])
    residuals = residuals_of([case.replays for case in cases], until_start, shape.cut, shape.steps, period, offset)
    expected = np.array(shape.expected_errors)
    if len(expected) == 1:
        values, weights, past = forecasts[:, 0], np.ones_like(forecasts), residuals.replays[:, :, 0]
    else:
        each = map(partial(_weigh, expected), cases, residuals.replays, residuals.actual, offset)
        values, weights, past = map(np.array, zip(*each, strict=True))
    if shape.method == common_pb2.INTERVAL_METHOD_NONE:
        return [Blended(values[number], weights[number], None) for number in range(len(cases))]

    if widths and shape.method != common_pb2.INTERVAL_METHOD_CARBONX:
        past = as_if_made_now(past, residuals.actual, history.shape[1] / period, offset[:, None])
        widths = with_covariates(widths, forecasts, (expected > 0) & (expected < 1), offset[:, None], period)
    bounds = bounds_by(shape.method, values, past, residuals.actual, history, shape.coverage, period, widths)
    return [Blended(values[number], weights[number], bounds[number]) for number in range(len(cases))]


def _weigh(
    expected: Floats, case: Case, replays: Floats, actual: Floats, offset: Floats
) -> tuple[Floats, Floats, Floats]:
    """The blend of a case's members, their weights, and the blend of their hindcasts."""
    weights, replay_weights = member_weights(replays, actual, expected, period_of(case.observed.step))
    # The hindcasts are blended anew each time, so the interval is that of the members that answered.
    past = blended(replays, replay_weights)
    values, past = with_contrast(blended(case.forecasts, weights), past, actual, case.known, case.start, offset)
    return values, weights, past
