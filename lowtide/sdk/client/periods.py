"""The dates of a backtest whose caller gives none."""

from collections.abc import Iterable
from contextlib import suppress

from lowtide.data.mix import with_intensity
from lowtide.data.series import Series
from lowtide.data.times import DAY, format_duration
from lowtide.errors import InvalidInputError

_LONGEST = 27 * DAY  # From the first of 28 daily forecasts to the last.


def backtest_period(
    series: Iterable[Series], start: int | None, end: int | None, horizon: int, stride: int
) -> tuple[int, int]:
    """The first and the last issue time, with those that are None chosen from the data. All are seconds.

    The last is the latest midnight UTC whose whole horizon is observed. The first is up to four weeks before it,
    and leaves the first half of the data to learn from.
    """
    if start is not None and end is not None:
        return start, end
    first, stop = _common_extent(series, horizon)
    if end is None:
        end = (stop - horizon) // DAY * DAY
    if start is not None:
        return start, max(start, end)
    earliest = max(end - _LONGEST, (first + min(stop, end + horizon)) // 2)
    strides = max(0, end - earliest) // max(stride, 1)
    return end - strides * stride, end


def _common_extent(series: Iterable[Series], horizon: int) -> tuple[int, int]:
    """The time that the grids share, so that their scores compare. One that would leave too little has no say."""
    least = horizon + 2 * DAY
    extents = []
    for one in series:
        with suppress(InvalidInputError):  # It fails in its own result.
            observed = with_intensity(one, {}).trimmed()
            if observed.end - observed.start >= least:
                extents.append((observed.start, observed.end))
    if not extents:
        raise InvalidInputError(
            f"choosing a backtest's dates takes {format_duration(least)} of data, two days more than the horizon; "
            "shorten the horizon, or give a start and an end"
        )
    newest_first = sorted(extents, key=lambda extent: -extent[1])
    first, stop = newest_first[0]
    for own_first, own_stop in newest_first[1:]:
        if own_stop - max(first, own_first) >= least:
            first = max(first, own_first)
            stop = own_stop
    return first, stop
