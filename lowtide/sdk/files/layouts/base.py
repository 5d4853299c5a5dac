"""What a layout can say about its publisher's files."""

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar, TypeAlias

from lowtide.data.series import Accounting, Basis, Floats, Ints, Scope
from lowtide.sdk.files.headers import Column, role_in, spellings, words_of

Names: TypeAlias = Mapping[str, str]  # By role, a pattern for the whole of a column's name as lower-case words.
Numbers: TypeAlias = dict[Column, Floats]


class Layout:
    """The plain table. A publisher's layout overrides what differs. The file's own word and the user's always win."""

    names: ClassVar[Names] = {}  # Understood in any file, since people rearrange what they download.
    own_names: ClassVar[Names] = {}  # Understood only in a file that it recognises.
    json_lists: ClassVar[tuple[str, ...]] = ()  # The lower-case keys under which its JSON lists rows.
    timezone: ClassVar[str | None] = None
    date_order: ClassVar[str | None] = None
    scope: ClassVar[Scope | None] = None  # Of its intensities.
    usual_accounting: ClassVar[Accounting | None] = None  # Whether they count imports.
    note: ClassVar[str] = ""  # What is assumed of its values, for the user to check.
    pads_days: ClassVar[bool] = False  # It has a row for each time of day, even without values or when clocks skip it.
    sums_plants: ClassVar[bool] = False  # Even columns that are named as sources are kinds of plant.
    forecasts_as_intensity: ClassVar[bool] = False  # Its forecasts have the same columns as its history.

    def __init__(self, header: Sequence[str], stem: str, first_row: Sequence[str] = ()) -> None:
        self.header = header
        self.first_row = dict(zip(map(words_of, header), first_row, strict=False))
        self.stem = stem  # The file's name without its suffix.
        self._words = [words for name in header for words in spellings(name)]

    def has(self, pattern: str) -> bool:
        """Whether the words of any column's name match the pattern."""
        return any(map(re.compile(pattern).fullmatch, self._words))

    def recognises(self) -> bool:
        """Whether the file is its publisher's."""
        return True

    def own_role(self, words: str) -> str | None:
        """The role of a column in its publisher's files, or None to leave that to the usual names."""
        return role_in(self.own_names, words)

    def clock(self, asked: str | None) -> str | None:
        """The zone of times that state none, given the one that the user asked for."""
        return asked or self.timezone

    def groups_thousands(self) -> bool:
        """Whether `1.234` and `1,234` are both above a thousand, since the publisher never gives three decimals."""
        return False

    def grid_id(self, label: str | None) -> str:
        """The id for a cell of the grid column. `label` is None if the file has no such column."""
        return self.stem if label is None else label

    def is_grid(self, label: str) -> bool:
        """Whether the rows under a label look like a grid's, in files that also hold other things."""
        return True

    def basis(self, intensity: Column | None) -> Basis | None:
        """The basis that the publisher is known to use."""
        return Basis(self.scope) if intensity and self.scope else None

    def accounting(self, intensity: Column) -> Accounting | None:
        """Whether the publisher's intensities count imports. One that is computed from a mix never does."""
        return self.usual_accounting

    def rearranged(self, grid: str, times: Ints, numbers: Numbers) -> tuple[Ints, Numbers]:
        """One grid's rows, each of a different time, with the publisher's corrections applied."""
        return times, numbers

    @staticmethod
    def header_for(first_row: Sequence[str]) -> list[str] | None:
        """The header of its publisher's files that have none, if this row begins one."""
        return None

    @staticmethod
    def plant_source(kind: str) -> str | None:
        """For tables with a row for each kind of plant: its source, "ignore", or None if it is not known."""
        return None
