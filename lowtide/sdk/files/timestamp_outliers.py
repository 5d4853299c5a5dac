"""A few rows that lie far in time from all the rest, as a mistyped year or month leaves them."""

import numpy as np

from lowtide.data.series import Ints
from lowtide.data.times import DAY, WEEK, format_time

_FAR = WEEK
_FAR_IN_STEPS = 50
_TYPO_DISTANCE = 300 * DAY  # Under a year, since the mistyped row need not be the very last.
_MAX_TOGETHER = 3
_MAX_OUTLIERS = 6
_LARGEST_SHARE = 0.25  # With more, the series is just sparse.


def drop_timestamp_outliers(times: Ints, lines: Ints) -> tuple[Ints | slice, list[str]]:
    """Which rows of one series to keep, and a note on each outlier. The rows may repeat and be in any order.

    Outliers are left out only where they would move the series' end, from which forecasts and plans start.
    """
    outliers, wrong_from = _outliers(times)
    notes = []
    for time in outliers:
        where = f"{format_time(int(time))} on line {lines[(times == time).argmax()]} is far from the other rows"
        is_wrong = wrong_from is not None and time >= wrong_from
        notes.append(f"{where}: left out as a typo" if is_wrong else f"{where}: kept, but check its date")
    return slice(None) if wrong_from is None else np.flatnonzero(times < wrong_from), notes


def _outliers(times: Ints) -> tuple[list[int], int | None]:
    """The outlying times in order, and the one from which on they are plainly typos, if any."""
    times = np.unique(times)
    spacings = np.diff(times)
    if spacings.max(initial=0) <= _FAR:
        return [], None
    starts = np.flatnonzero(spacings > max(_FAR, _FAR_IN_STEPS * np.median(spacings))) + 1
    counts = np.diff(starts, prepend=0, append=len(times))
    is_outlier = np.repeat(counts <= _MAX_TOGETHER, counts)
    if is_outlier.sum() > min(_MAX_OUTLIERS, _LARGEST_SHARE * len(times)):
        return [], None
    wrong = times[times > times[~is_outlier][-1] + _TYPO_DISTANCE]
    return times[is_outlier].tolist(), int(wrong[0]) if len(wrong) else None
