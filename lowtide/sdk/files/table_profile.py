"""What a table holds, as its header and first rows show: its layout, and which columns label a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import Column, words_of
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.layouts import describe
from lowtide.sdk.files.layouts.base import Layout
from lowtide.sdk.files.numbers import Content, content_of
from lowtide.sdk.files.timestamps import looks_like_time
from lowtide.sdk.files.zone_names import ABBREVIATIONS

_LABELS = ("time", "date", "issue_time", "grid", "to_grid", "basis", "accounting", "production_type", "time_zone")
_VAGUE_NAMES = re.compile(rf"hour|period|region|area|.*local.*|.* (?!(utc|gmt)$)({ABBREVIATIONS})( \d+)*")
_ENDS_A_STEP = re.compile(r"\b(end|ending|to|until|bis|ende|fin)\b")
HOUR_ENDING = re.compile("hour ending|end of hour")
_BEGINS_A_STEP = re.compile(r"\b(start|begin+|from|von|time|(uhr|start)?zeit|heure)\b")
_NAMED_TIME_SCORE = 1 << 20  # A header that names its time beats any that does not.
_MAX_CELLS = 500  # Enough to tell what a column holds.
_MAX_NAMES = 8  # In one message.


@dataclass
class TableProfile:
    """A file's header, on line `line`, and its first block of cells. `notes` gathers what the user should be told."""

    layout: Layout
    columns: list[Column]
    line: int
    sample: pd.DataFrame
    is_whole: bool  # Whether the sample is all of the file.
    notes: list[str] = field(default_factory=list)
    usual_decimal: str = "."
    titles: Sequence[Sequence[str]] = ()  # The rows above the header.
    assumes_utc: bool = False  # Whether nothing says which zone its times are in.

    def with_role(self, *roles: str) -> list[Column]:
        """The columns that have any of these roles, in file order."""
        return [column for column in self.columns if column.role in roles]

    def content(self, column: Column) -> Content:
        """What a column holds. One that is blank so far may yet hold numbers further down."""
        content = content_of(self.distinct_cells(column))
        return "numbers" if content == "nothing" and not self.is_whole else content

    def distinct_cells(self, column: Column) -> list[str]:
        """The first different texts in the sample of a column, without blanks and repeats of its name."""
        texts = pd.Series(self.sample[column.position].dropna().unique()[:_MAX_CELLS]).astype("str").str.strip()
        return list(texts[~texts.isin(["", column.name])])

    def only(self, role: str, named: str, unless: str) -> Column:
        """The column that the user gave this role, else the one of numbers that is so `named`, or is alone."""
        free = [one for one in self.columns if one.role not in _LABELS and one.name and not one.assigned]
        numeric = [one for one in free if self.content(one) == "numbers"]
        numeric = [one for one in numeric if not all(map(looks_like_time, self.distinct_cells(one) or [""]))]
        names = {one: f"{one.words} {one.measure.lower()}" for one in numeric}
        likely = [one for one, name in names.items() if re.search(named, name) and not re.search(unless, name)]
        found = self.with_role(role) or likely or numeric
        if len(found) != 1:
            among = f", which may be {quoted_list([one.name for one in found])}" if found else ""
            raise at_line(self.line, f"it needs one column of {role}{among}; name it with --column NAME={role}")
        self.skip([one for one in numeric if one not in found])
        return replace(found[0], role=role)

    def unit_words(self, column: Column) -> str:
        """All that may state a column's unit: its name, its cells, and a column of units."""
        cells = [cell for units in self.with_role("unit") for cell in self.distinct_cells(units)]
        return words_of(" ".join([column.name, column.measure, *cells]).replace("¢", " cent "))

    @property
    def has_end_times(self) -> bool:
        """Whether its rows' times are those at which their steps end. An "hour ending" is already read as its start."""
        words = self.label_columns()["time"].words
        return bool(_ENDS_A_STEP.search(words)) and not HOUR_ENDING.search(words)

    def end_column(self) -> Column | None:
        """One that is not read as the time, and says when each row's step ends."""
        ends = (
            one for one in self.with_role("unknown", "ignore") if _ENDS_A_STEP.search(one.words) and not one.assigned
        )
        return next((one for one in ends if self._holds_times(one) or self._holds_clocks(one)), None)

    def skip(self, columns: Sequence[Column]) -> None:
        """Note that these columns are not read."""
        if columns:
            self.notes.append(
                f"skipped the column{'s' if len(columns) > 1 else ''} {quoted_list([c.name for c in columns])}"
            )

    def label_columns(self) -> dict[str, Column]:
        """The one column for each role that says which time and series a row is of. A lone date serves as the time."""
        if not self.with_role("time", "date"):
            self._find_time()
        self._pair_date_with_clock()
        found = {role: self._best(role) for role in _LABELS if self.with_role(role)}
        if "time" not in found:
            found["time"] = replace(found.pop("date"), role="time")
        return found

    def _find_time(self) -> None:
        column = next((column for column in self.columns if _may_be_time(column) and self._holds_times(column)), None)
        if not column:
            raise InvalidInputError("it has no time column; name one with --column NAME=time")
        self.columns[column.position] = replace(column, role="time")
        name = repr(column.name) if column.name else f"column {column.position + 1}"
        self.notes.append(f"no column is named as the time, so {name} is read as the start of each step")

    def _pair_date_with_clock(self) -> None:
        """Where the one column that says when holds only dates, or only times of day, find the other half."""
        given, *more = self.with_role("time", "date")
        if more:
            return
        others = [
            one for one in self.with_role("unknown", "ignore") if not (one.assigned or _ENDS_A_STEP.search(one.words))
        ]
        if self._holds_clocks(given):
            pairs = [(one, given) for one in others if self._holds_dates(one)]
        elif self._holds_dates(given):
            pairs = [(given, one) for one in others if _BEGINS_A_STEP.search(one.words) and self._holds_clocks(one)]
        else:
            return
        for date, clock in pairs[:1]:
            self.columns[date.position] = replace(date, role="date")
            self.columns[clock.position] = replace(clock, role="time")

    def _holds_clocks(self, column: Column) -> bool:
        cells = self.distinct_cells(column)
        return len(cells) > 1 and all(re.fullmatch(r"(?i)\d\d?:\d\d(:\d\d)?( ?[ap]m)?", cell) for cell in cells[:10])

    def _holds_dates(self, column: Column) -> bool:
        return self._holds_times(column) and not any(":" in cell for cell in self.distinct_cells(column)[:10])

    def _holds_times(self, column: Column) -> bool:
        return any(map(looks_like_time, self.sample[column.position].head(10).dropna().astype("str")))

    def _best(self, role: str) -> Column:
        """Of the columns that could have a role, the one that says so most plainly. The others become unknown."""

        def preference(column: Column) -> tuple[bool, ...]:
            words = column.words
            is_stamp = role == "time" and self._holds_times(column)
            is_exact = words == role or (role == "time_zone" and "offset" in words)
            return column.assigned, is_stamp, "utc" in words, is_exact, not _VAGUE_NAMES.fullmatch(words)

        best, *others = sorted(self.with_role(role), key=preference, reverse=True)
        if others and role != "time_zone" and preference(others[0]) == preference(best):
            both = f"{best.name!r} and {others[0].name!r} could both be the {role}"
            raise at_line(self.line, f"{both}; choose with --column NAME={role}")
        for column in others:
            self.columns[column.position] = replace(column, role="unknown")
        return best


def header_score(row: Sequence[str], below: Sequence[str], stem: str, hints: Hints) -> int:
    """How much a row looks like the header, given the first row of figures below it. 0 if it cannot be the header."""
    if len(row) < 2 or any(map(looks_like_time, row)):
        return 0  # A title, or data.
    _, columns = describe(row, stem, hints.columns)
    roles = [column.role for column in columns if column.name]
    score = len(roles) + sum(role != "unknown" for role in roles)
    if "time" in roles or "date" in roles:
        return _NAMED_TIME_SCORE + score
    heads_times = any(
        _may_be_time(column) and looks_like_time(cell) for column, cell in zip(columns, below, strict=False)
    )
    return score if heads_times else 0


def _may_be_time(column: Column) -> bool:
    is_unnamed = bool(re.fullmatch(r"|unnamed.*|index.*", column.words))
    return not column.assigned and (is_unnamed or column.role == "unknown") and not _ENDS_A_STEP.search(column.words)


def quoted_list(names: Sequence[str]) -> str:
    """The first few names, quoted, for a message."""
    listed = ", ".join(map(repr, names[:_MAX_NAMES]))
    if len(names) > _MAX_NAMES:
        listed += f" and {len(names) - _MAX_NAMES} more"
    return listed
