"""The one place where weights and intervals are worked out, both from the same residuals."""

from bisect import bisect_left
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
from lowtide_conformal.cold_start import shrink_early_errors, with_expected_errors
from lowtide_conformal.interval_priors import interval_prior
from lowtide_conformal.intervals import Bounds, expected_values, interval_bounds, log_offset
from lowtide_conformal.residuals import Hindcasts, align, lay_out
from lowtide_conformal.variance_inflation import inflate_variance
from lowtide_conformal.weights import member_weights, weighted_mean

_BATCH_VALUES = 70_000  # Of each member's hindcasts. Larger arrays fall out of the processor's cache.


@dataclass(frozen=True)
class EnsembleMember:
    """One model's hindcasts, from which its weight and the blend's interval come."""

    hindcasts: Hindcasts
    expected_error: float = 0.0  # As a share of a typical member's, or 0 if that is not known.


@dataclass(frozen=True)
class BlendOutput:
    values: Floats
    weights: Floats  # [member, lead]
    bounds: Bounds | None
    mean: Floats | None = None


@dataclass(frozen=True)
class BlendInput:
    """One forecast to blend. Nothing observed from `start` on is read, whatever `observed` holds."""

    forecasts: Floats  # [member, lead]
    members: Sequence[EnsembleMember]
    observed: Series
    start: int
    coverage: float
    method: int  # A `lowtide.v1.IntervalMethod`.
    levels: tuple[float, ...] = ()  # Of the quantiles to give.
    expected_errors: Floats | None = None  # By lead, if a member has said.

    @cached_property
    def known(self) -> Series:
        return self.observed.between(self.observed.start, self.start)

    @cached_property
    def history(self) -> Floats:
        """The true values of the days that hindcasts may come from, as far as the series has any steps there."""
        return self.known.between(hindcast_starts(self.start, self.known.step)[0], self.start).values

    @cached_property
    def midnights(self) -> range:
        """The starts of the hindcasts that count, less the days before any member's first."""
        starts = hindcast_starts(self.start, self.observed.step)
        earliest = min((min(member.hindcasts) for member in self.members if member.hindcasts), default=self.start)
        return starts[min(bisect_left(starts, earliest), len(starts) - 1) :]


class _BatchKey(NamedTuple):
    """What inputs must have in common to be computed as one array. None affects another."""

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
    levels: tuple[float, ...]

    @classmethod
    def of(cls, case: BlendInput) -> "_BatchKey":
        step = case.observed.step
        return cls(
            step,
            case.forecasts.shape[1],
            steps_into_cycle(case.start, step),
            len(case.midnights),
            len(case.history),
            (case.start - case.known.end) // step if len(case.history) else 0,
            not np.isnan(case.history).all(),
            tuple(member.expected_error for member in case.members),
            case.coverage,
            case.method,
            case.levels,
        )


def blend_batch(cases: Sequence[BlendInput]) -> list[BlendOutput]:
    """Each case's blend, in order. Most of the time would go to NumPy's overhead if they went one by one."""
    groups: dict[_BatchKey, list[int]] = defaultdict(list)
    for number, case in enumerate(cases):
        groups[_BatchKey.of(case)].append(number)
    blends: dict[int, BlendOutput] = {}
    for key, numbers in groups.items():
        batch_size = max(1, _BATCH_VALUES // (key.days * key.steps))
        for first in range(0, len(numbers), batch_size):
            raise_if_cancelled()
            batch = numbers[first : first + batch_size]
            blends.update(zip(batch, _blend_group([cases[number] for number in batch], key), strict=True))
    return [blends[number] for number in range(len(cases))]


def _blend_group(cases: Sequence[BlendInput], key: _BatchKey) -> list[BlendOutput]:
    period = period_of(key.step)
    forecasts = np.array([case.forecasts for case in cases])
    truth = np.array([case.history for case in cases])
    history = truth if key.has_truth else forecasts[:, 0]
    offset = log_offset(history)
    prior = None
    if key.method != common_pb2.INTERVAL_METHOD_NONE:
        prior = interval_prior(history, key.step, offset, key.steps, key.coverage)
        if not prior and key.step <= HOUR and len(cases) > 1:  # Some may have a prior, and others not.
            return [blend for case in cases for blend in _blend_group([case], key)]

    until_start = np.hstack([truth, np.full((len(cases), key.unobserved_steps), np.nan, np.float32)])
    tables = [
        lay_out([member.hindcasts for member in case.members], case.midnights, key.cut, key.steps, period)
        for case in cases
    ]
    hindcasts, actual = align(np.array(tables), until_start, key.cut, key.steps, period, offset)
    expected = np.array(key.expected_errors)
    if len(expected) == 1:
        values, weights, past = forecasts[:, 0], np.ones_like(forecasts), hindcasts[:, :, 0]
    else:
        each = map(partial(_combine_members, expected), cases, hindcasts, actual, offset)
        values, weights, past = map(np.array, zip(*each, strict=True))
    if key.method == common_pb2.INTERVAL_METHOD_NONE:
        return [BlendOutput(values[number], weights[number], None) for number in range(len(cases))]

    is_adaptive = key.method != common_pb2.INTERVAL_METHOD_CARBONX
    means = expected_values(values, past, actual, history, period) if is_adaptive else [None] * len(cases)
    if prior and is_adaptive:
        past = shrink_early_errors(past, actual, history.shape[1] / period, offset[:, None])
        prior = with_expected_errors(prior, values, [case.expected_errors for case in cases], offset)
    bounds = interval_bounds(key.method, values, past, actual, history, key.coverage, period, prior, key.levels)
    return [BlendOutput(values[number], weights[number], bounds[number], means[number]) for number in range(len(cases))]


def _combine_members(
    expected: Floats, case: BlendInput, hindcasts: Floats, actual: Floats, offset: Floats
) -> tuple[Floats, Floats, Floats]:
    """The blend of a case's members, their weights, and the blend of their hindcasts."""
    weights, hindcast_weights = member_weights(hindcasts, actual, expected, period_of(case.observed.step))
    # The hindcasts are blended anew each time, so the interval is that of the members that answered.
    past = weighted_mean(hindcasts, hindcast_weights)
    values, past = inflate_variance(
        weighted_mean(case.forecasts, weights), past, actual, case.known, case.start, offset
    )
    return values, weights, past
