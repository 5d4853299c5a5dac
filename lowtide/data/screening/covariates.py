"""Covariate runs that hold a placeholder, or are in another unit. Each is judged by the runs before it alone."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lowtide.data.arrays import latest
from lowtide.data.covariates import Run
from lowtide.data.screening.baseline_stats import DailyBaseline, latched
from lowtide.data.screening.findings import NOTE_PREFIX, PREDICATES, Fault
from lowtide.data.series import Floats, Ints, Mask, take
from lowtide.data.times import DAY, format_time

_PLACEHOLDERS = (99, 99.9, 999, 999.9, 9_999, 9_999.9, 32_767, 32_768, 65_535, 99_999, 999_999)  # With either sign.
_HUGE = 1e15  # As the fill values of GRIB and netCDF are.
_MIN_PAST_RUNS = 3
_MIN_PAST_VALUES = 48
_MIN_ZEROS = 3
_MIN_SHARED = 6
_TIMES_THE_USUAL_REVISION = 3
_NEARLY_ALL = 0.75
_TIMES_THE_RANGE = 4
_MAX_SUSPECT_SECONDS = 28 * DAY
_BASELINE = DailyBaseline(period=1, lead=0)  # Over the 28 runs before.


@dataclass(frozen=True)
class BadRun:
    number: int  # Its place among the runs.
    issued: int
    variable: str
    fault: Fault


def bad_runs(runs: Sequence[Run]) -> list[BadRun]:
    """Among runs in the order of their issue times, each variable that is not to be read."""
    found = []
    for name in sorted({name for run in runs for name in run.variables}):
        numbers = np.array([number for number, run in enumerate(runs) if name in run.variables])
        variable = _Variable([runs[number] for number in numbers], name)
        has_placeholder = _has_placeholder(variable) | _has_negative_placeholder(variable) | _ends_in_zeros(variable)
        variable.values[has_placeholder[variable.owners]] = np.nan
        for fault, is_bad in ((Fault.PLACEHOLDER, has_placeholder), (Fault.UNIT_SLIP, _is_in_other_unit(variable))):
            found += [BadRun(number, runs[number].issued, name, fault) for number in numbers[is_bad].tolist()]
    return sorted(found, key=lambda bad: bad.number)


def notes_on_runs(found: Iterable[BadRun]) -> list[str]:
    """A sentence for each kind of fault in each variable, which names the last run that has it."""
    alike: dict[tuple[str, Fault], list[BadRun]] = defaultdict(list)
    for bad in found:
        alike[bad.variable, bad.fault].append(bad)
    return [
        f"{NOTE_PREFIX}the covariate {variable} {PREDICATES[fault]} in the run of {format_time(group[-1].issued)}"
        + (f" and {len(group) - 1} before it" if group[1:] else "")
        + "; left out"
        for (variable, fault), group in alike.items()
    ]


class _Variable:
    """One variable's runs end to end, so that all are judged at once."""

    def __init__(self, runs: Sequence[Run], name: str) -> None:
        self.values: Floats = np.concatenate([run.variables[name] for run in runs], dtype=np.float64)
        self.issued, self._starts, self._steps, self.lengths = np.array(
            [(run.issued, run.start, run.step, len(run.variables[name])) for run in runs]
        ).T
        self.firsts: Ints = np.cumsum(self.lengths) - self.lengths
        self.owners: Ints = np.arange(len(runs)).repeat(self.lengths)

    def each(self, reduction: np.ufunc, values: Floats | Mask) -> Floats:
        """A figure for each run."""
        figures: Floats = reduction.reduceat(values, self.firsts, dtype=np.float64)
        return figures

    def mean(self, values: Floats) -> Floats:
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.each(np.add, np.where(known, values, 0)) / self.each(np.add, known)

    def as_in(self, others: Ints) -> Floats:
        """For each value, that for its time in another run, or a gap. `others` names one for each run, or -1."""
        own, other = self.owners, others[self.owners]
        times = self._starts[own] + (np.arange(len(own)) - self.firsts[own]) * self._steps[own]
        places = (times - self._starts[other]) // self._steps[other]
        is_there = (other >= 0) & (places >= 0) & (places < self.lengths[other])
        return take(self.values, np.where(is_there, self.firsts[other] + places, -1))


def _has_placeholder(variable: _Variable) -> Mask:
    """One of those numbers, far from all other values so far. Radiation does reach 999."""
    values = variable.values
    may_be = np.isin(np.abs(values).astype(np.float32), np.array(_PLACEHOLDERS, np.float32))
    others = np.where(may_be | (np.abs(values) > _HUGE), np.nan, values)
    low, high = (pick.accumulate(variable.each(pick, others))[variable.owners] for pick in (np.fmin, np.fmax))
    is_far = (values > 2 * high - low + np.abs(high) / 2) | (values < 2 * low - high) | ((values < 0) & ~(low < 0))
    return variable.each(np.add, (may_be & is_far) | (np.abs(values) > _HUGE)) > 0


def _has_negative_placeholder(variable: _Variable) -> Mask:
    """A whole number such as -1, many times over, in a variable that has decimals and is never negative otherwise."""
    values = variable.values
    is_whole = values == np.round(values)
    is_lowest = is_whole & (values < 0) & (values == variable.each(np.fmin, values)[variable.owners])
    was_negative = variable.each(np.add, (values < 0) & ~is_lowest).cumsum() > 0
    has_decimals = variable.each(np.add, ~is_whole & ~np.isnan(values)).cumsum() >= _MIN_PAST_VALUES
    rests: Mask = (variable.each(np.add, is_lowest) >= _MIN_ZEROS) & has_decimals & ~was_negative
    return rests


def _ends_in_zeros(variable: _Variable) -> Mask:
    """In a variable that is hardly ever near zero, they stand for a future that is not known."""
    values = variable.values
    lasts = variable.firsts + variable.lengths - 1
    last_nonzero = np.maximum(latest(np.abs(values) > 0)[lasts], variable.firsts - 1)
    is_trailing = np.arange(len(values)) > last_nonzero[variable.owners]
    others = np.where(is_trailing, np.nan, values)
    high = np.fmax.accumulate(variable.each(np.fmax, others))[variable.owners]
    known, zeros, small = (
        variable.each(np.add, flags).cumsum() for flags in (~np.isnan(others), others == 0, others < high / 50)
    )
    is_never_near = (known >= _MIN_PAST_VALUES) & (small == zeros) & (zeros < known / 20)  # Those may be gaps.
    ends_so: Mask = (variable.each(np.add, is_trailing & (values == 0)) >= _MIN_ZEROS) & is_never_near
    return ends_so


def _is_in_other_unit(variable: _Variable) -> Mask:
    """From a run that leaps away from the usual, until one is back among it."""
    means = variable.mean(variable.values)
    before = np.append(-1, latest(~np.isnan(means))[:-1])
    low, usual, high = (of(means) for of in (_BASELINE.low, _BASELINE.usual_high, _BASELINE.high))
    leaps = _revises_all(variable, means, before) | _changes_scale(variable, means, before)
    distance, distance_before = np.abs(means - usual), np.abs(take(means, before) - usual)
    begins = leaps & (distance > distance_before) & (np.arange(len(means)) >= _MIN_PAST_RUNS)
    began = latest(begins)
    is_back = np.abs(means - take(usual, began)) <= take(high - low, began)
    is_back |= leaps & (distance < distance_before / 4)
    ends = ~begins & (is_back | (variable.issued - variable.issued[began] > _MAX_SUSPECT_SECONDS))
    return latched(begins, ends, np.inf) & ~np.isnan(means)


def _revises_all(variable: _Variable, means: Floats, before: Ints) -> Mask:
    """Whether a run moves nearly all the hours that it shares with the one before, by far more than runs do.

    A storm is in the run before too, or in some hours only.
    """
    revisions = variable.values - variable.as_in(before)
    revision = variable.mean(revisions)
    spread = _BASELINE.high(variable.mean(np.abs(variable.values - means[variable.owners])))
    far = np.maximum(_TIMES_THE_USUAL_REVISION * _BASELINE.usual_high(variable.mean(np.abs(revisions))), spread)
    is_far = np.sign(revision)[variable.owners] * revisions > far[variable.owners]
    shared = variable.each(np.add, ~np.isnan(revisions))
    revises: Mask = (variable.each(np.add, is_far) > _NEARLY_ALL * shared) & (shared >= _MIN_SHARED) & (spread > 0)
    return revises


def _changes_scale(variable: _Variable, means: Floats, before: Ints) -> Mask:
    """Whether a variable that is never absent moves by many times its range, or shrinks to next to nothing."""
    sizes = variable.mean(np.abs(variable.values))
    width = _BASELINE.high(variable.each(np.fmax, variable.values)) - _BASELINE.low(
        variable.each(np.fmin, variable.values)
    )
    smallest = _BASELINE.low(sizes)
    moves = np.abs(means - take(means, before)) > _TIMES_THE_RANGE * width
    shrinks = (sizes > 0) & (sizes < np.minimum(smallest, take(sizes, before)) / 100)
    changes: Mask = (moves | shrinks) & (smallest > width / 50) & (width > 0)
    return changes
