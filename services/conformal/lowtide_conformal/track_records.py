"""A caller's own observations and past forecasts, lined up as residuals for the Calibrate RPC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lowtide.data.series import Floats, Ints, Series, take
from lowtide.data.times import HOUR, period_of
from lowtide.modelling.hindcasts import WINDOW_CYCLES

ForecastsBySlot = Mapping[int, tuple[int, Floats]]  # By slot: the start and the values.
_Instants = TypeVar("_Instants", int, Ints)


def same_time_on_earlier_days(start: int, step: int) -> Ints:
    """The starts of the forecasts that one from `start` is judged by, oldest first."""
    return start - period_of(step) * step * np.arange(WINDOW_CYCLES, 0, -1)


def slot_of(start: _Instants) -> _Instants:
    """Forecasts that start within one clock hour stand in for each other, and only one is kept."""
    return start // HOUR


def is_rewrite(before: Floats, after: Floats, step: int) -> bool:
    """Whether a revision is so large that the forecasts of the old values no longer count.

    That is more than a fifth of the level over a week: a wrong unit, say, or another grid's data.
    """
    both = ~np.isnan(before + after)
    change = np.abs(before - after)[both].sum()
    return bool(change and change > 0.2 * 7 * period_of(step) * after[both].mean())


def overlay(held: Series | None, fresh: Series, keep: int) -> Series:
    """The last `keep` steps of both. A fresh value replaces a held one; a fresh gap does not."""
    end = max(fresh.end, held.end if held else 0)
    start = max(end - keep * fresh.step, min(fresh.start, held.start if held else fresh.start))
    times = np.arange(start, end, fresh.step)
    values = fresh.at(times)
    return replace(fresh, start=start, values=np.where(np.isnan(values), held.at(times), values) if held else values)


def line_up_track(
    forecasts: ForecastsBySlot, observed: Series, start: int, steps: int
) -> tuple[Floats, Floats, Floats]:
    """For a forecast from `start`: past forecasts and their truth as [day, lead], and the recent history.

    Nothing observed from `start` on is read, whatever `observed` holds.
    """
    known = observed.between(observed.start, start)
    starts = same_time_on_earlier_days(start, observed.step)
    past = np.full((len(starts), steps), np.nan, np.float32)
    for row, slot in enumerate(slot_of(starts).tolist()):
        if slot in forecasts:
            starts[row], values = forecasts[slot]
            past[row, : len(values)] = values[:steps]
    actual = take(known.values, ((starts - known.start) // known.step)[:, None] + np.arange(steps))
    return past, actual, known.between(int(starts[0]), start).values
