"""Outliers, placeholders for "unknown", and level shifts. Only the shifts can be true.

Most series have none of them, so each search ends early if no value could be one.
"""

from dataclasses import replace

import numpy as np

from lowtide.data.arrays import latest, runs
from lowtide.data.screening.baseline_stats import MEMORY_DAYS, DailyBaseline, latched, previous
from lowtide.data.screening.findings import Fault, FaultSpan, spans_of
from lowtide.data.series import Floats, Mask, take

_HIGHEST_TRUE_INTENSITY = 1500
_POSSIBLE_PLACEHOLDER = 999  # A coal grid can reach it.
_MIN_JUMP = 10  # In grams.
_JUMP_RATIO = 1.5  # Times the value before. A smaller jump is never questioned.
_SPIKE_RATIO = 4  # Likewise. A doubling, be it real or a change to pounds, stays well below it.
# Shares of the grid's high.
_NEAR_ZERO = 0.01
_FAR_FROM_ZERO = 0.1
_FAR_ABOVE = 2
_TIMES_THE_LARGEST_JUMP = 8  # Hydro grids that start a gas plant make smaller ones, and mean them.
_MIN_PAST_STEPS = 8
_SUSPECT_DAYS = 7
_TIMES_THE_HISTORY = 4
_SHIFT_DAYS = 3  # By then a new level is in the baseline.
_PLACEHOLDERS = (9_999, 32_767, 65_535, 99_999, 999_999)
_MIN_CHANGE = 0.2


def find_outliers(values: Floats, days: DailyBaseline, *, is_marginal: bool) -> dict[Fault, Mask]:
    """The steps of each kind. A marginal rate swings to zero and back by nature, so it can only be too high."""
    too_high = _impossibly_high(values, days)
    is_thousandfold = values > 100 * previous(np.where(too_high, np.nan, values))
    found = {Fault.UNIT_SLIP: too_high & is_thousandfold, Fault.SPIKE: too_high & ~is_thousandfold}
    if is_marginal:
        return found
    # Each kind is taken out before the next is looked for, so that it is no precedent.
    trusted = np.where(too_high, np.nan, values)
    too_low, is_thousandth = _too_low(trusted, days)
    found[Fault.UNIT_SLIP] |= too_low & is_thousandth
    found[Fault.DROPOUT] = too_low & ~is_thousandth
    trusted[too_low] = np.nan
    found[Fault.PLACEHOLDER] = _placeholders(trusted, days)
    trusted[found[Fault.PLACEHOLDER]] = np.nan
    found[Fault.SPIKE] |= _spikes(trusted, days)
    return found


def level_shifts(values: Floats, days: DailyBaseline) -> list[tuple[FaultSpan, float]]:
    """Where the intensity has left its range after a jump that it does not usually make, and that jump's ratio."""
    last = previous(values)
    sudden = _is_sudden(values, last)
    if not sudden.any():
        return []
    offset = 0.05 * days.usual_high(values) + 1e-9  # Near zero, any step is a large ratio.
    in_grams, as_ratio = np.abs(values - last), np.abs(np.log((values + offset) / (last + offset)))
    leaps = sudden & ((in_grams > days.high(in_grams)) | (as_ratio > days.high(as_ratio)))
    leaps[: days.lead + 2 * days.period] = False
    leapt = latest(leaps)
    ratios = take((values + 1) / (last + 1), leapt)
    # A change to pounds may come in a clean hour, and show only in the next dirty one.
    outside = np.where(ratios > 1, values > 1.25 * days.high(values), values < days.low(values) / 1.25)
    outside &= (leapt >= 0) & (np.arange(len(values)) - leapt < _SHIFT_DAYS * days.period)
    found = spans_of(Fault.SHIFT, latched(outside, leaps & ~outside, days.period // 2 + 1), values)
    return [
        (replace(span, detection_delay=span.first - int(leapt[span.first])), float(ratios[span.first]))
        for span in found
    ]


def _impossibly_high(values: Floats, days: DailyBaseline) -> Mask:
    """What no grid emits. A series that has mostly been up there is in a unit of its own, and is left alone."""
    above: Mask = values > _HIGHEST_TRUE_INTENSITY
    if not above.any():
        return above
    possible = np.where(above | (values == 0), np.nan, values)
    evidence_needed = np.maximum(_SUSPECT_DAYS * days.period, _TIMES_THE_HISTORY * np.cumsum(~np.isnan(possible)))
    too_high: Mask = above & (values > _JUMP_RATIO * days.high(possible)) & (np.cumsum(above) <= evidence_needed)
    return too_high


def _too_low(values: Floats, days: DailyBaseline) -> tuple[Mask, Mask]:
    """Falls to next to nothing, and those of them that are to a thousandth.

    A grid that really runs that clean glides there, or keeps coming back.
    """
    high = days.high(np.where(values > 0, values, np.nan))
    nothing = np.where(high < 2 * _HIGHEST_TRUE_INTENSITY, _NEAR_ZERO * high, 0)
    is_nothing = values < nothing
    if not is_nothing.any():
        return is_nothing, is_nothing
    others = np.where(is_nothing, np.nan, values)
    last = previous(others)
    ends = ~np.isnan(others)
    arrives = is_nothing & ~(previous(values) < nothing)
    is_never_near = (days.low(others) > _FAR_FROM_ZERO * high) & (high > 5 * _MIN_JUMP)
    memory = MEMORY_DAYS * days.period

    within_a_step = np.minimum(days.usual_high(np.abs(others - last)), _FAR_FROM_ZERO * high)
    has_glided = latched(arrives & (last < np.maximum(within_a_step, 1)), np.zeros_like(arrives), memory)
    arrivals = np.append(np.zeros(memory, int), np.cumsum(arrives))
    is_third = arrivals[memory:] - arrivals[:-memory] >= 3
    is_usual = has_glided | (is_third & ((values > 0) | ~is_never_near)) | _recurs(is_nothing, days)
    slips = arrives & ~has_glided & (np.abs(1000 * values - last) < 300 * values)
    flagged = latched(slips | (is_nothing & ~is_usual), ends, np.inf)
    flagged &= latched(arrives, ends, np.where(is_never_near, np.inf, _SUSPECT_DAYS * days.period))
    return is_nothing & flagged, latched(slips, ends, np.inf)


def _recurs(flags: Mask, days: DailyBaseline) -> Mask:
    """Whether the days before had two hours of such steps about this time of day, and next to none at some other."""
    totals = np.cumsum(np.vstack([np.zeros((MEMORY_DAYS + 1, days.period), bool), flags.reshape(-1, days.period)]), 0)
    counts = totals[MEMORY_DAYS:-1] - totals[: -MEMORY_DAYS - 1]  # [day, time of day]
    reach = days.period // 8
    around = np.cumsum(np.pad(counts, ((0, 0), (reach + 1, reach)), "wrap"), 1)
    near = around[:, 2 * reach + 1 :] - around[:, : days.period]
    recurs: Mask = ((near >= max(2, days.period / 12)) & (near > 8 * near.min(1, keepdims=True))).ravel()
    return recurs


def _placeholders(values: Floats, days: DailyBaseline) -> Mask:
    """A jump to 999 from far below, or the third in a day to exactly one value that is new, and never stays."""
    last = previous(values)
    sudden = _is_sudden(values, last) & (values > 0)
    if not sudden.any():
        return sudden
    sudden &= np.abs(values - last) > days.usual_high(values) / 8
    begins = sudden & (values == _POSSIBLE_PLACEHOLDER) & (values > 1.1 * days.high(np.where(sudden, np.nan, values)))

    visits = np.flatnonzero(sudden)
    visits = visits[np.argsort(values[visits], kind="stable")]  # By value, and then by time.
    an_hour = max(1, days.period // 24)
    is_again = np.diff(values[visits]) == 0
    for first, stop in zip(*runs(is_again[1:] & is_again[:-1]), strict=True):
        own = visits[first : stop + 2]
        if own[0] > days.lead + 2 * days.period:
            has_left = values[np.minimum(own[:-1] + an_hour, own[1:] - 1)] != values[own[0]]
            is_third = (own[2:] - own[:-2] <= days.period) & np.logical_and.accumulate(has_left)[1:]
            begins[own[2:][is_third]] = True
    begins[1:] &= ~begins[:-1]  # The way back is as sudden.
    return latched(begins, ~np.isnan(values) & (values != last) & ~begins, np.inf) & ~np.isnan(values)


def _spikes(values: Floats, days: DailyBaseline) -> Mask:
    """The first hours after an extreme rise. What lasts longer is confirmed, as a real fall mostly does."""
    last = previous(values)
    begins: Mask = (values > _SPIKE_RATIO * last) & (values > last + _MIN_JUMP)
    if not begins.any():
        return begins
    above = values > _FAR_ABOVE * days.high(values)
    begins &= above & (values - last > _TIMES_THE_LARGEST_JUMP * days.high(np.abs(values - last)))
    begins &= np.cumsum(~np.isnan(values)) > _MIN_PAST_STEPS
    return above & latched(begins, ~above & ~np.isnan(values), days.suspect_steps)


def _is_sudden(values: Floats, last: Floats) -> Mask:
    return ((values > _JUMP_RATIO * last) | (last > _JUMP_RATIO * values)) & (np.abs(values - last) > _MIN_JUMP)


def placeholders_in(values: Floats, *, may_be_true: bool) -> list[FaultSpan]:
    """No intensity is that high. An amount of generation `may_be_true`, if the step before it is near."""
    found = np.isin(values, _PLACEHOLDERS)
    if may_be_true and found.any():
        is_sudden = np.abs(previous(values) - values) > _MIN_CHANGE * values
        found = latched(found & is_sudden, ~found, np.inf)
    return spans_of(Fault.PLACEHOLDER, found, values)
