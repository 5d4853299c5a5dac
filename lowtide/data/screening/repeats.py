"""Frozen runs and repeated days: values that copy earlier ones for far longer than the series ever did."""

from collections.abc import Callable

import numpy as np

from lowtide.data.arrays import runs
from lowtide.data.screening.baseline_stats import MEMORY_DAYS
from lowtide.data.screening.findings import Fault, FaultSpan
from lowtide.data.series import Floats

_TIMES_THE_LONGEST = 2
_MIN_REPEATED = 6  # Rounded values of a regular grid match the day before by chance.
_MIN_PAST_DAYS = {Fault.FROZEN: 0.75, Fault.REPEATED: 2}
_ACCEPTED_AFTER_DAYS = {Fault.FROZEN: MEMORY_DAYS, Fault.REPEATED: 7}


def frozen_in(values: Floats, period: int, least_copies: int, may_be_limit: Callable[[float], bool]) -> list[FaultSpan]:
    """A run is marked from the copy that gives it away, and never before its `least_copies`th. A day is `period`.

    `may_be_limit` says whether a value could be the lowest or the highest that there is, where a series lies flat.
    """

    def is_plateau(value: float, past: Floats) -> bool:
        share_beyond = float(min(np.mean(past < value), np.mean(past > value)))
        firsts, stops = runs((past[1:] == value) & (past[:-1] == value))
        rested = int((stops - firsts).sum())
        is_at_limit = share_beyond <= 0.1 if rested >= 3 else share_beyond == 0 and (rested > 0 or may_be_limit(value))
        return is_at_limit or (len(firsts) >= 2 and rested >= 0.75 * period)

    places = np.flatnonzero(~np.isnan(values))  # A gap does not end a frozen run.
    known = values[places]
    return [span.among(places) for span in _copies(Fault.FROZEN, known, 1, period, least_copies, is_plateau)]


def repeated_days_in(values: Floats, period: int, least_copies: int) -> list[FaultSpan]:
    """Likewise, for copies of the day before."""
    if period == 1:
        return []
    return _copies(Fault.REPEATED, values, period, period, max(least_copies, _MIN_REPEATED), lambda *_: False)


def _copies(
    fault: Fault, values: Floats, lag: int, period: int, least_copies: int, is_exempt: Callable[[float, Floats], bool]
) -> list[FaultSpan]:
    is_copy = np.zeros(len(values), bool)
    np.equal(values[lag:], values[:-lag], out=is_copy[lag:])
    if np.count_nonzero(is_copy) < least_copies:
        return []
    firsts, stops = runs(is_copy)
    if lag > 1:
        is_copy[1:] &= values[1:] != values[:-1]  # Where it is flat, being the same as the day before tells nothing.
    copy_counts = np.concatenate([[0], np.cumsum(is_copy)])
    lengths = copy_counts[stops] - copy_counts[firsts]
    found = []
    for number in np.flatnonzero(lengths >= least_copies).tolist():
        first = int(firsts[number])
        since = max(lag, first - MEMORY_DAYS * period)
        longest = int(lengths[stops.searchsorted(since, "right") : number].max(initial=0))
        enough = max(least_copies, _TIMES_THE_LONGEST * longest + 1)
        if lengths[number] < enough:
            continue
        past = values[since : first - 1]
        if np.count_nonzero(~np.isnan(past)) < max(6, _MIN_PAST_DAYS[fault] * period):
            continue
        if is_exempt(float(values[first]), past):
            continue
        detected_at = int(copy_counts.searchsorted(copy_counts[first] + enough)) - 1
        stop = min(int(stops[number]), first + _ACCEPTED_AFTER_DAYS[fault] * period)
        if detected_at < stop:
            found.append(FaultSpan(fault, detected_at, stop, detection_delay=detected_at - first))
            if stop == stops[number]:
                lengths[number] = 0  # A fault is no precedent.
    return found
