"""Which earlier forecasts a forecast is judged by. The gateway makes them and the conformal service keeps them."""

from typing import TypeVar

import numpy as np

from lowtide.data.series import Floats, Ints
from lowtide.data.times import HOUR
from lowtide.modelling.past import period_of

WINDOW_CYCLES = 75

_Instants = TypeVar("_Instants", int, Ints)


def replay_starts(start: int, step: int) -> Ints:
    """The same time of day on each of the last 75 days, oldest first. Errors depend on it as much as on the lead."""
    return start - period_of(step) * step * np.arange(WINDOW_CYCLES, 0, -1)


def slot_of(start: _Instants) -> _Instants:
    """Forecasts that start within one clock hour stand in for each other, and only one is kept."""
    return start // HOUR


def is_rewrite(before: Floats, after: Floats, step: int) -> bool:
    """Whether a revision is so large that what was learned from the old values no longer holds.

    That is more than a fifth of the level over a week: a wrong unit, say, or another grid's data.
    """
    both = ~np.isnan(before + after)
    change = np.abs(before - after)[both].sum()
    return bool(change and change > 0.2 * 7 * period_of(step) * after[both].mean())
