"""Faults in the generation by source. Plants replace one another at will, so the total gives a fault away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowtide.data.arrays import latest, leading, zeroed
from lowtide.data.screening.baseline_stats import MEMORY_DAYS, DailyBaseline, latched, previous
from lowtide.data.screening.findings import Fault, FaultSpan, spans_of
from lowtide.data.screening.outliers import placeholders_in
from lowtide.data.screening.repeats import frozen_in
from lowtide.data.series import Floats, Mask, take

# Shares of the total.
_SURGE = 0.3
_LARGE = 0.05
_STEEP_FALL = 0.2
_COLLAPSED = 0.75
_OTHER_UNIT = 3  # Times the total before.
_FAR_OUT = 30  # Times a source's usual high.
_MIN_FROZEN_DAYS = 0.25
_OUTAGE_SUSPECT_DAYS = 1 / 24
_BLANKS_SUSPECT_DAYS = 7
_SHIFT_DAYS = 3


def faults_in_sources(amounts: Floats, blanks: Mask, days: DailyBaseline) -> Iterator[tuple[int, list[FaultSpan]]]:
    """A source's row in `amounts`, which is [source, step], with some of its suspect stretches. They become gaps."""
    # Each kind is taken out before the next is looked for, as a surge makes every other source look small.
    for find in (_placeholders, _surges, _dropouts, _frozen):
        if find is _surges:
            amounts *= _to_one_unit(amounts)
        total = _Total(amounts, days)
        for row, own in enumerate(amounts):
            found = find(own, blanks[row], total, days)
            for span in found:
                own[span.first : span.stop] = np.nan
            yield row, found


def drops_in_total(total: Floats, flagged: Mask, days: DailyBaseline) -> list[tuple[FaultSpan, float]]:
    """Where the total stays low after a steep fall, beyond the steps that are `flagged`, and that fall's ratio."""
    last = previous(total)
    change = total / last - 1
    is_steep = np.abs(change) > np.maximum(_STEEP_FALL, 1.25 * days.high(np.abs(change)))
    falls = is_steep & (change < 0) & ~np.append(False, flagged[:-1])  # The way down from a spike is no fall.
    falls[: days.lead + 2 * days.period] = False
    fell = latest(falls)
    is_back = total - last > np.maximum(take(last - total, fell) / 2, days.high(total - last))
    found = spans_of(Fault.SHIFT, latched(falls, is_back, _SHIFT_DAYS * days.period) & ~flagged, total)
    return [
        (replace(span, detection_delay=span.first - int(fell[span.first])), 1 + float(change[fell[span.first]]))
        for span in found
    ]


def total_of(amounts: Floats) -> Floats:
    """With gaps where nothing is reported."""
    total = zeroed(amounts).sum(0)
    return np.where(total > 0, total, np.nan)


class _Total:
    """The total generation, and its baseline statistics."""

    def __init__(self, amounts: Floats, days: DailyBaseline) -> None:
        self.values = total_of(amounts)
        self.last = previous(self.values)
        self.high = days.high(self.values)
        self.usual_high = days.usual_high(self.values)
        self.largest_jump = days.high(np.abs(self.values - self.last))


def _to_one_unit(amounts: Floats) -> Floats:
    """A factor for each step. Where all sources change their unit together, the intensity is as true as before."""
    total = total_of(amounts)
    places = np.flatnonzero(~np.isnan(total))
    ratios = total[places[1:]] / total[places[:-1]]
    jumps = np.flatnonzero((ratios > _OTHER_UNIT) | (ratios < 1 / _OTHER_UNIT))
    before, after = (zeroed(amounts[:, steps] / total[steps]) for steps in (places[jumps], places[jumps + 1]))
    jumps = jumps[(before.max(0) < 0.8) & (np.abs(after - before).sum(0) < 0.2)]
    logs = np.zeros(len(total))
    logs[places[jumps + 1]] = -np.log(ratios[jumps])
    factors: Floats = np.exp(logs.cumsum().clip(-30, 30)).astype(np.float32)
    return factors


def _placeholders(amounts: Floats, _blank: Mask, _total: _Total, _days: DailyBaseline) -> list[FaultSpan]:
    return placeholders_in(amounts, may_be_true=True)


def _surges(amounts: Floats, _blank: Mask, total: _Total, days: DailyBaseline) -> list[FaultSpan]:
    """Where a source alone takes the total far above what it has been."""
    is_high = total.values > (1 + _SURGE) * total.usual_high
    if not is_high.any():
        return []
    usual = days.usual_high(amounts)
    surges = is_high & (amounts > usual + _SURGE * total.usual_high)
    leaps = (amounts - previous(amounts) > _SURGE * total.last) & (total.values > (1 + _SURGE) * total.high)
    leaps &= total.values - total.last > 2 * total.largest_jump
    is_far_out = surges & (amounts > _FAR_OUT * usual) & (usual > 0)
    spikes = is_far_out | latched(surges & leaps, ~surges, days.suspect_steps)
    return spans_of(Fault.SPIKE, spikes, amounts)


def _dropouts(amounts: Floats, blank: Mask, total: _Total, days: DailyBaseline) -> list[FaultSpan]:
    """Where a large source is gone, and nothing makes up for it."""
    return [*_vanished(amounts, total, days), *_missing(amounts, blank, total, days)]


def _vanished(amounts: Floats, total: _Total, days: DailyBaseline) -> list[FaultSpan]:
    last = previous(amounts)
    lost = np.fmin(last, previous(np.where(np.isnan(amounts), np.nan, last)))  # The way down from a spike is no loss.
    fall = total.last - total.values
    vanishes = (amounts < last / 6) & (lost > 2 * _LARGE * total.last) & (fall > lost / 2)
    if not vanishes.any():
        return []
    vanishes &= (fall > total.largest_jump) & (lost > 1.5 * days.high(last - amounts)) & (amounts < lost / 6)
    began = latest(vanishes)
    is_back = amounts > take(last, began) / 3
    # Imports may cover a fleet that trips, but a trip does not leave just a thousandth.
    is_thousandth = np.abs(take(1000 * amounts / np.where(vanishes, last, np.nan), began) - 1) < 0.25
    suspect_steps = np.where(is_thousandth, MEMORY_DAYS * days.period, max(1, _OUTAGE_SUSPECT_DAYS * days.period))
    gone = latched(vanishes, is_back, suspect_steps)
    return [
        *spans_of(Fault.UNIT_SLIP, gone & is_thousandth, amounts),
        *spans_of(Fault.DROPOUT, gone & ~is_thousandth, amounts),
    ]


def _missing(amounts: Floats, blank: Mask, total: _Total, days: DailyBaseline) -> list[FaultSpan]:
    """Where a source is blank at a time of day when it was last large, once that has left the total short."""
    if not blank.any():
        return []
    seen = days.last_seen(~np.isnan(amounts) & ~blank)
    usual, usual_total = take(amounts, seen), take(total.values, seen)
    expected = blank & (usual > _LARGE * usual_total)
    if not expected.any():
        return []
    goes = blank & ~np.append(True, blank[:-1])
    last = previous(amounts)
    is_replaced = latched(goes & (last > _LARGE * total.last) & (total.last - total.values < last / 4), ~blank, np.inf)
    was_short = latched(expected & (total.values < usual_total - usual / 2), ~blank, 2 * days.period)
    is_recent = latched(goes, ~blank, _BLANKS_SUSPECT_DAYS * days.period)
    has_collapsed = latched(expected & (total.values < _COLLAPSED * usual_total), ~blank, 2 * days.period)
    missing = expected & was_short & ~is_replaced & (is_recent | has_collapsed)
    return spans_of(Fault.MISSING, missing, np.where(blank & ~(amounts == 0), total.values, 0))


def _frozen(amounts: Floats, _blank: Mask, total: _Total, days: DailyBaseline) -> list[FaultSpan]:
    """Base load is often flat, so only a source that usually moves a good part of the total can freeze."""
    is_idle = amounts <= _LARGE / 5 * total.usual_high
    least_copies = max(2, round(_MIN_FROZEN_DAYS * days.period))
    found = frozen_in(np.where(is_idle, np.nan, amounts), days.period, least_copies, may_be_limit=lambda _: True)
    if not found:
        return []
    swings = days.usual_high(amounts) + days.usual_high(-amounts)
    return [
        replace(span, stop=span.first + leading(~is_idle[span.first : span.stop]))
        for span in found
        if swings[span.first] > _LARGE * total.values[span.first]
    ]
