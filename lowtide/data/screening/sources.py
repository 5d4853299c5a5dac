"""Faults in the generation by source. Plants replace one another at will, so the total gives a fault away."""

from collections.abc import Mapping

import numpy as np

from lowtide.data.arrays import in_rows, leading, mean_known, runs
from lowtide.data.screening.findings import Fault, Run
from lowtide.data.screening.habits import MEMORY_DAYS
from lowtide.data.screening.placeholders import placeholders_in
from lowtide.data.screening.repeats import repeats_in
from lowtide.data.series import Floats, Mask

_USUAL_DAYS = 7
_LEAST_PAST_DAYS = 2
_MADE_UP_DAYS = 2
# Shares of the total.
_SURGE = 0.3
_ABSENT = 0.002
_LARGE = 0.05
_COLLAPSED = 0.75
_FAR_OUT = 4  # Times the highest total.
_OTHER_UNIT = 3  # Times the total before.
_LEAST_FROZEN_DAYS = 0.25


def faults_in_sources(mix: Mapping[str, Floats], period: int) -> dict[str, list[Run]]:
    """The suspect stretches of each source. A day has `period` steps."""
    amounts = np.array(list(mix.values()), np.float32).clip(0)
    found: list[list[Run]] = [[] for _ in mix]
    taken_out = np.zeros(amounts.shape, bool)
    # Each kind is taken out before the next is looked for, as a surge makes every other source look absent.
    for find in (_placeholders, _surges, _absences, _repeats):
        if find is _surges:
            amounts = _in_one_unit(amounts)
        total = np.nansum(amounts, 0)
        for own, row, gone in zip(found, amounts, taken_out, strict=True):
            for run in [run for run in find(row, total, period) if not gone[run.first]]:
                row[run.first : run.stop] = np.nan
                gone[run.first : run.stop] = True
                own.append(run)
    return dict(zip(mix, found, strict=True))


def usual_day(values: Floats, before: int, period: int) -> Floats:
    """The mean day of the week before step `before`, beginning at that step's time of day."""
    return mean_known(_last_week(values, before, period), 0)


def _last_week(values: Floats, before: int, period: int) -> Floats:
    return in_rows(values[max(0, before - _USUAL_DAYS * period) : before], period)


def _placeholders(amounts: Floats, _total: Floats, _period: int) -> list[Run]:
    return placeholders_in(amounts, may_be_true=True)


def _in_one_unit(amounts: Floats) -> Floats:
    """[source, step]. Where all sources change their unit together, the intensity is as true as before."""
    total = np.nansum(amounts, 0)
    places = np.flatnonzero(total > 0)
    ratios = total[places[1:]] / total[places[:-1]]
    scale = np.ones(len(total))
    for number in np.flatnonzero((ratios > _OTHER_UNIT) | (ratios < 1 / _OTHER_UNIT)):
        pair = places[number : number + 2]
        before, after = np.nan_to_num(amounts[:, pair] / total[pair]).T
        if before.max() < 0.8 and np.abs(after - before).sum() < 0.2:
            scale[pair[1]] = 1 / ratios[number]
    rescaled: Floats = amounts * scale.cumprod().astype(np.float32)
    return rescaled


def _surges(amounts: Floats, total: Floats, period: int) -> list[Run]:
    """Where a source alone takes the total far above all that it has been."""
    filled = np.nan_to_num(amounts)
    trusted = np.ones(len(amounts), bool)
    found = []
    for first in (np.flatnonzero(filled[1:] - filled[:-1] > _SURGE * total[:-1]) + 1).tolist():
        window = slice(max(0, first - MEMORY_DAYS * period), max(first, period))
        known = trusted[window] & ~np.isnan(amounts[window])
        if not trusted[first] or known.sum() < max(3, period // 2):
            continue
        # All but the very highest, which in the first day may be the surge itself.
        highest, highest_total = (np.sort(row[window][known])[-2] for row in (amounts, total))
        ahead = slice(first, first + MEMORY_DAYS * period)
        lasts = (filled[ahead] > highest + _SURGE * highest_total) & (total[ahead] > (1 + _SURGE) * highest_total)
        if total[first] < _FAR_OUT * highest_total:
            lasts = lasts[:period]
        if lasts[0]:
            stop = first + leading(lasts)
            trusted[first:stop] = False
            found.append(Run(Fault.SPIKE, first, stop))
    return found


def _absences(amounts: Floats, total: Floats, period: int) -> list[Run]:
    """Where a large source is blank or zero at a time of day when it never is, and nothing makes up for it."""
    absent = ~(amounts > _ABSENT * total)
    # In another unit, a source is as good as gone.
    before = np.fmin(amounts[:-2], amounts[1:-1])  # The way down from a spike is no collapse.
    collapses = (amounts[2:] > 0) & (amounts[2:] < before / 6) & (before > 2 * _LARGE * total[1:-1])
    for last in (np.flatnonzero(collapses) + 1).tolist():
        ahead = amounts[last + 1 : last + 1 + MEMORY_DAYS * period]
        absent[last + 1 :][: leading(~(ahead > amounts[last] / 3))] = True
    surprising = absent & (total > 0)
    surprising[period:] &= amounts[:-period] > _LARGE / 2 * total[:-period]
    surprising[: _LEAST_PAST_DAYS * period] = False
    if not surprising.any():
        return []
    firsts, stops = runs(absent)
    both_trusted = np.where(total > 0, [amounts, total], np.nan)
    trusted = both_trusted[0]
    found = []
    for number in np.unique(firsts.searchsorted(np.flatnonzero(surprising), "right") - 1).tolist():
        steps = slice(int(firsts[number]), int(stops[number]))
        if steps.start < period:
            continue
        usual, usual_total = _usual_during(both_trusted, steps, period)
        if not (total[steps] < usual_total - usual / 2)[usual > _LARGE * usual_total].any():
            continue  # The total never falls short, as with most absences.
        if usual[0] > _LARGE * usual_total[0] and _is_replaced_at_once(amounts, total, steps.start):
            continue
        has_surprised = np.logical_or.accumulate(surprising[steps])
        expected = _is_expected(trusted, usual, usual_total, steps, period) & has_surprised
        is_blank = np.isnan(amounts[steps])
        missing = _until_believed(expected & (total[steps] > 0), usual, usual_total, total[steps], is_blank, period)
        both_trusted[:, steps][:, missing] = np.nan
        for first, stop in zip(*runs(missing), strict=True):
            fault = Fault.MISSING if is_blank[first] else Fault.UNIT_SLIP if amounts[steps][first] else Fault.DROPOUT
            found.append(Run(fault, steps.start + first, steps.start + stop))
    return found


def _is_replaced_at_once(amounts: Floats, total: Floats, first: int) -> bool:
    """Whether others gain a large source's output in the step in which it goes, as when plants are relabelled."""
    lost = amounts[first - 1] - np.nan_to_num(amounts[first])
    return bool(lost > _LARGE * total[first - 1] and total[first - 1] - total[first] < lost / 4)


def _usual_during(rows: Floats, absence: slice, period: int) -> Floats:
    """Each row's `usual_day` before an absence, at each of its steps."""
    first = absence.start
    if first >= _USUAL_DAYS * period:
        usual = mean_known(rows[:, first - _USUAL_DAYS * period : first].reshape(len(rows), _USUAL_DAYS, period), 1)
    else:
        usual = np.array([usual_day(row, first, period) for row in rows])
    return usual[:, np.arange(absence.stop - first) % period]


def _is_expected(amounts: Floats, usual: Floats, usual_total: Floats, absence: slice, period: int) -> Mask:
    """For each step of an absence, whether the source should be there."""
    first = absence.start
    time_of_day = np.arange(absence.stop - first) % period
    is_large = usual > _LARGE * usual_total
    # Plants are shut down and the wind drops, but a large fleet does neither in one step. Solar goes at night.
    vanished = amounts[first - 1] > usual[0] / 3 or not is_large[0]
    was_steady = np.fmin.reduce(_last_week(amounts, first, period))[time_of_day] > usual / 10
    cannot_be_zero = vanished & was_steady & (usual > 2 * _LARGE * usual_total)
    return np.where(np.isnan(amounts[absence]), is_large, cannot_be_zero)


def _until_believed(
    expected: Mask, usual: Floats, usual_total: Floats, total: Floats, is_blank: Mask, period: int
) -> Mask:
    """The steps of an absence that are suspect. It is believed once the others have made up for it for two days.

    So is one that persists, as imports may stand in for a plant. Blanks that collapsed the total never are.
    """
    steps = np.arange(len(total))
    short = expected & (total < usual_total - usual / 2)
    last_shortfall = np.maximum.accumulate(np.where(expected & (total < usual_total - usual / 4), steps, -1))
    made_up = np.logical_or.accumulate((last_shortfall >= 0) & (steps - last_shortfall >= _MADE_UP_DAYS * period))
    collapsed = np.logical_or.accumulate(short & (total < _COLLAPSED * usual_total))
    days = np.where(collapsed, np.where(is_blank, np.inf, MEMORY_DAYS), _USUAL_DAYS)
    suspect: Mask = expected & np.logical_or.accumulate(short) & ~made_up & (steps < days * period)
    return suspect


def _repeats(amounts: Floats, total: Floats, period: int) -> list[Run]:
    """Base load is often flat, so only a source that usually moves a good part of the total can freeze."""
    found = []
    running = np.where(amounts > _LARGE / 5 * total, amounts, np.nan)
    least_copies = max(2, round(_LEAST_FROZEN_DAYS * period))
    for run in repeats_in(running, period, least_copies, may_be_limit=lambda _: True):
        week = _last_week(amounts, run.first, period)
        daily_swings = np.nan_to_num(np.fmax.reduce(week, 1) - np.fmin.reduce(week, 1))
        if np.median(daily_swings) > _LARGE * total[run.first]:
            found.append(run)
    return found
