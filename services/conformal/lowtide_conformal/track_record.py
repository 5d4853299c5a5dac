"""One series' observations and one model's past forecasts, lined up as residuals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lowtide.data.series import Floats, Series, take
from lowtide.modelling.replays import replay_starts, slot_of

Forecasts = Mapping[int, tuple[int, Floats]]  # By slot: the start and the values.


def overlay(held: Series | None, fresh: Series, keep: int) -> Series:
    """The last `keep` steps of both. A fresh value replaces a held one; a fresh gap does not."""
    end = max(fresh.end, held.end if held else 0)
    start = max(end - keep * fresh.step, min(fresh.start, held.start if held else fresh.start))
    times = np.arange(start, end, fresh.step)
    values = fresh.at(times)
    return replace(fresh, start=start, values=np.where(np.isnan(values), held.at(times), values) if held else values)


def line_up(forecasts: Forecasts, observed: Series, start: int, steps: int) -> tuple[Floats, Floats, Floats]:
    """For a forecast from `start`: past forecasts and their truth as [day, lead], and the recent history.

    Nothing observed from `start` on is read, whatever `observed` holds.
    """
    known = observed.between(observed.start, start)
    starts = replay_starts(start, observed.step)
    past = np.full((len(starts), steps), np.nan, np.float32)
    for row, slot in enumerate(slot_of(starts).tolist()):
        if slot in forecasts:
            starts[row], values = forecasts[slot]
            past[row, : len(values)] = values[:steps]
    actual = take(known.values, ((starts - known.start) // known.step)[:, None] + np.arange(steps))
    return past, actual, known.between(int(starts[0]), start).values
