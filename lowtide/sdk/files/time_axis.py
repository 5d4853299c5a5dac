"""Puts a file's rows on one regular axis, though they were polled late, change resolution or are misdated."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from lowtide.data.frames import AlignedRows, step_of
from lowtide.data.padding import Padding
from lowtide.data.series import Ints
from lowtide.data.times import DAY, HOUR, MINUTE, MONTH, WEEK, format_duration, format_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.layouts.base import Numbers

_POLLING_STEPS = np.array(
    [*(n * MINUTE for n in (1, 2, 5, 10, 15, 20, 30)), *(n * HOUR for n in (1, 2, 3, 4, 6, 12)), DAY, WEEK]
)
_COMMON_POLLING = 1 / 3  # A step is common if it occurs at least this share as often as the commonest.
_EARLY_SHARES = (1 / 60, 0, 1 / 10, 1 / 4, 1 / 2)  # How much of a step early a poll may come, by preference.
_SHORTEST_RUN = 3  # Equal spacings in a row that show a resolution.
_SHORTEST_STRETCH = 12  # Coarse spacings that missing rows would hardly give by chance.
_FEW_CHANGES = 2
_MOSTLY = 0.5
_EXTRA_POLLS = 0.02  # Rows that are missing at random would share a step far more often.
# Outliers are a few rows that lie far in time from all the rest, as a mistyped year or month leaves them.
_FAR = WEEK
_FAR_IN_STEPS = 50
_TYPO_DISTANCE = 300 * DAY  # Under a year, since the mistyped row need not be the very last.
_MAX_TOGETHER = 3
_MAX_OUTLIERS = 6
_LARGEST_SHARE = 0.25  # With more, the series is just sparse.


@dataclass(frozen=True)
class Axis:
    """Rows that each cover some steps from their time on, and notes on how they were fitted to those steps."""

    step: int
    times: Ints
    covered: Ints
    rows: Numbers
    notes: list[str]

    @property
    def start(self) -> int:
        return int(self.times[0])

    def to_arrays(self) -> Numbers:
        """Columns with a value or NaN for each step from `start` on."""
        rows = np.repeat(np.arange(len(self.times)), self.covered)
        steps_into_row = np.arange(len(rows)) - (self.covered.cumsum() - self.covered)[rows]
        positions = (self.times[rows] - self.start) // self.step + steps_into_row
        columns = {str(n): values[rows] for n, values in enumerate(self.rows.values())}
        arrays = AlignedRows(self.start, self.step, positions, columns).to_arrays()
        return dict(zip(self.rows, arrays.values(), strict=True))


@dataclass(frozen=True)
class _Stretch:
    """The rows from `first` to `last`, which are `spacing` apart in a series of shorter steps."""

    first: int
    last: int
    spacing: int


def on_axis(times: Ints, numbers: Numbers, padding: Padding) -> Axis:
    """Fit the rows of one series, whose times are distinct and in any order."""
    order = np.argsort(times)
    times = times[order]
    numbers = {column: values[order] for column, values in numbers.items()}
    notes = []
    exact = _exact_step(times)
    if exact is None:
        _refuse_months(times)
    step = _polling_step(times) if exact is None else _late_step(times, exact) or exact
    if step != exact:
        starts = _step_starts(times, step)
        notes.append(_polling_note(times, starts, step))
        means = pd.DataFrame(dict(enumerate(numbers.values()))).groupby(starts).mean()
        times = means.index.to_numpy()
        numbers = {column: means[n].to_numpy() for n, column in enumerate(numbers)}
    stretches = list(_coarse_stretches(times, step))
    covered = _steps_covered(times, step, [stretch for stretch in stretches if _holds_means(times, stretch)])
    samples = [stretch for stretch in stretches if not _holds_means(times, stretch)]
    padding.allow(int(times[0]), int(times[-1] + step * (covered[-1] - 1)), step, len(times), len(numbers))
    if samples:
        notes.append(_samples_note(times, step, samples))
    if (covered > 1).any():
        coarse = np.flatnonzero(covered > 1)
        notes.append(
            f"its resolution changes, so it is read in steps of {format_duration(step)}; each of {len(coarse):,} "
            f"coarser rows, the first at {format_time(int(times[coarse[0]]))}, covers all of its period"
        )
    elif not samples and _is_sparse(times, step):
        gaps = 1 - len(times) / ((times[-1] - times[0]) // step + 1)
        notes.append(
            f"its rows are scattered, so it is read in steps of {format_duration(step)}, {gaps:.0%} of them gaps"
        )
    return Axis(step, times, covered, numbers, notes)


def _exact_step(times: Ints) -> int | None:
    """A step that all of the times lie on, or None if they show none."""
    try:
        step = step_of(times)
    except InvalidInputError:
        return _shared_step(np.diff(times))
    drifts = step % MINUTE and HOUR % step and step % MONTH  # As when a poller sleeps, then takes a second.
    is_chance = step < HOUR and step not in _POLLING_STEPS and step != np.median(np.diff(times))
    return None if step < MINUTE or drifts or is_chance else step


def _shared_step(spacings: Ints) -> int | None:
    """The longest step that divides all spacings, if it is their resolution and not just that of a late clock."""
    if spacings.min() > HOUR and (np.abs(spacings - np.round(spacings / DAY) * DAY) <= HOUR).all():
        return None  # Local days across a clock change, or months.
    step = int(np.gcd.reduce(spacings))
    is_scattered = step % (15 * MINUTE) == 0 and (spacings == np.median(spacings)).mean() < _MOSTLY
    if step % HOUR == 0 or is_scattered or step == np.gcd.reduce(_resolutions(spacings)):
        return step
    return None


def _resolutions(spacings: Ints) -> Ints:
    """The usual steps that occur several times in a row."""
    run_starts = np.flatnonzero(np.diff(spacings, prepend=0))
    lengths = np.diff(run_starts, append=len(spacings))
    return np.intersect1d(spacings[run_starts[lengths >= _SHORTEST_RUN]], _POLLING_STEPS)


def _refuse_months(times: Ints) -> None:
    if np.diff(times).min() >= 4 * WEEK - HOUR:
        months = round(np.diff(times).min() / MONTH)
        apart = "calendar months" if months == 1 else f"periods of {months} months"
        raise InvalidInputError(f"its rows are {apart}, which differ in length; use weekly, daily or finer data")


def _polling_step(times: Ints) -> int:
    """The shortest of the usual steps that many of the spacings are near to."""
    borders = np.sqrt(_POLLING_STEPS[:-1] * _POLLING_STEPS[1:].astype(float))
    counts = np.bincount(np.searchsorted(borders, np.diff(times)))
    return int(_POLLING_STEPS[np.argmax(counts >= _COMMON_POLLING * counts.max())])


def _is_sparse(times: Ints, step: int) -> bool:
    """Whether most rows are followed by a gap, and they are enough for that to be no chance."""
    return len(times) >= _SHORTEST_STRETCH and bool((np.diff(times) > step).mean() > _MOSTLY)


def _late_step(times: Ints, step: int) -> int | None:
    """A longer step that has one row each, if the times lie on `step` only because their delays are round numbers."""
    if not _is_sparse(times, step):
        return None
    spacings = np.diff(times)
    longer = int(_POLLING_STEPS[np.abs(np.log(_POLLING_STEPS / np.median(spacings))).argmin()])
    if longer <= step or (_resolutions(spacings) == step).any():
        return None
    apart = np.diff(_step_starts(times, longer))
    return longer if (apart == 0).mean() <= _EXTRA_POLLS and (apart == longer).mean() > _MOSTLY else None


def _step_starts(times: Ints, step: int) -> Ints:
    """The step that each time falls in, allowing for polls that come early if that keeps them in steps of their own."""
    origin = 0
    if step > HOUR:  # Days, for one, need not begin at midnight UTC.
        origin = HOUR * int(np.bincount((times + MINUTE) % step // HOUR).argmax())
    choices = [(times - origin + int(early * step)) // step * step + origin for early in _EARLY_SHARES]
    shared = [int((np.diff(starts) == 0).sum()) for starts in choices]
    # A stray extra row is no reason to move all that lie late in their step.
    tolerated = min(shared[:3]) if min(shared[:3]) <= 2 * min(shared) + 1 else min(shared)
    return choices[shared.index(tolerated)]


def _polling_note(times: Ints, starts: Ints, step: int) -> str:
    moved = np.flatnonzero(times != starts)
    note = f"its times are uneven, so it is read in steps of {format_duration(step)}"
    if len(moved):
        first = moved[0]
        note += f", with {format_time(int(times[first]))} as {format_time(int(starts[first]))}"
    if shared := int((np.diff(starts) == 0).sum()):
        note += f"; rows in the same step are averaged ({shared:,} extra)"
    return note


def _coarse_stretches(times: Ints, step: int) -> Iterator[_Stretch]:
    """The stretches of a coarser resolution, the coarsest first."""
    spacings = np.diff(times)
    is_tidy = np.count_nonzero(np.diff(spacings)) <= _FEW_CHANGES
    shortest = _SHORTEST_RUN if is_tidy else _SHORTEST_STRETCH
    taken = np.zeros(len(spacings), bool)
    for coarse in _resolutions(spacings)[::-1]:
        if coarse <= step or coarse % step:
            continue
        edges = np.flatnonzero(np.diff((spacings % coarse == 0) & ~taken, prepend=False, append=False))
        for first, last in list(pairwise(edges))[::2]:
            if last - first < shortest:
                continue
            if (spacings[first:last] == coarse).sum() >= max(shortest, (last - first) / 2):
                taken[first:last] = True
                yield _Stretch(int(first), int(last), int(coarse))


def _holds_means(times: Ints, stretch: _Stretch) -> bool:
    """Rows that are hours apart are more likely samples than means, unless they are stamped with whole days."""
    return stretch.spacing <= HOUR or (stretch.spacing == DAY and times[stretch.first] % DAY == 0)


def _steps_covered(times: Ints, step: int, stretches: list[_Stretch]) -> Ints:
    """For each row, how many steps its value is the mean of: several, in these stretches."""
    covered = np.ones(len(times), np.int64)
    for stretch in stretches:
        last = stretch.last
        covered[stretch.first : last] = stretch.spacing // step
        room = times[last + 1] - times[last] if last + 1 < len(times) else stretch.spacing
        covered[last] = max(covered[last], min(stretch.spacing, room) // step)
    return covered


def _samples_note(times: Ints, step: int, stretches: list[_Stretch]) -> str:
    earliest = min(stretches, key=lambda stretch: stretch.first)
    return (
        f"its rows are {format_duration(earliest.spacing)} apart from {format_time(int(times[earliest.first]))} to "
        f"{format_time(int(times[earliest.last]))}; each such row is read as one step of {format_duration(step)}, "
        "with gaps between"
    )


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
