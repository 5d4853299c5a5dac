"""A limit on gaps. Two rows can stand for millions of steps, so a table's size says nothing of its cost."""

from lowtide.data.series import MAX_STEPS
from lowtide.data.times import format_duration, format_time
from lowtide.errors import InvalidInputError

_FREE_VALUES = 50_000_000
_VALUES_PER_GIVEN = 20  # Hourly rows among five-minute ones stay within it.
_MAX_VALUES = 200_000_000
_MIN_COLUMNS = 5  # A step costs about this much however few it has, for its time and its screening.


class Padding:
    """Counts the values that are added to one table, when its rows are laid out on regular axes."""

    def __init__(self) -> None:
        self._given = 0
        self._added = 0

    def allow(self, first: int, last: int, step: int, rows: int, columns: int) -> None:
        """Call it before `rows` are laid out from the time `first` to `last`. Raises `InvalidInputError` at a limit."""
        steps = (last - first) // step + 1
        self._given += rows * max(columns, _MIN_COLUMNS)
        self._added += max(0, steps - rows) * max(columns, _MIN_COLUMNS)
        if steps > MAX_STEPS:
            cause = f"passes the limit of {MAX_STEPS:,} steps"
        elif self._added > min(_MAX_VALUES, _FREE_VALUES + _VALUES_PER_GIVEN * self._given):
            cause = (
                f"is {steps:,} steps for {rows:,} rows, which takes the table past its limit on gaps; "
                "check its dates and its step, or split it"
            )
        else:
            return
        raise InvalidInputError(f"{format_time(first)} to {format_time(last)} at {format_duration(step)} {cause}")
