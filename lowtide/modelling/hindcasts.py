"""The calendar of hindcasts, the earlier forecasts that a forecast is judged by.

The gateway makes them and the conformal service keeps them. For a series with steps of a day or more, read each day
here as its seasonal cycle.
"""

from lowtide.data.times import period_of

WINDOW_CYCLES = 75


def steps_into_cycle(start: int, step: int) -> int:
    """How many steps lie between the last midnight UTC and `start`."""
    return start // step % period_of(step)


def hindcast_starts(start: int, step: int) -> range:
    """The first step of each of the 75 days before the one that holds `start`, oldest first."""
    midnight = start - steps_into_cycle(start, step) * step
    cycle = period_of(step) * step
    return range(midnight - WINDOW_CYCLES * cycle, midnight, cycle)
