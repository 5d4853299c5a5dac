"""The hours and weekdays in which a job may run."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import tzinfo

from lowtide.data.local_time import fixed_offset_spans, time_of_day
from lowtide.data.slots import Slots, joined
from lowtide.data.times import DAY
from lowtide.errors import InvalidInputError

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAY_OF_THE_EPOCH = 4


@dataclass(frozen=True)
class AllowedTimes:
    """A moment is allowed if the clock then shows one of the hours, and the calendar one of the weekdays."""

    zone: tzinfo
    hours: Sequence[tuple[int, int]]  # Seconds since midnight. One that ends before it starts runs through midnight.
    weekdays: Collection[int]  # Monday is 1. Either may be empty, to allow all.

    def between(self, start: int, end: int) -> Slots:
        """The allowed stretches of [start, end)."""
        in_a_day = []
        for opens, closes in self.hours or [(0, DAY)]:
            in_a_day += [(opens, closes)] if opens < closes else [(0, closes), (opens, DAY)]
        stretches = []
        for first, stop, offset in fixed_offset_spans(start, end, self.zone):
            for day in range((first + offset) // DAY, (stop + offset) // DAY + 1):
                if self.weekdays and (day + _WEEKDAY_OF_THE_EPOCH - 1) % 7 + 1 not in self.weekdays:
                    continue
                midnight = day * DAY - offset
                stretches += [
                    (max(first, midnight + opens), min(stop, midnight + closes)) for opens, closes in in_a_day
                ]
        return joined(stretches)


def parse_hours(text: str) -> list[tuple[int, int]]:
    """Read `22:00-06:00` or `0-6,20-24` as seconds since midnight."""
    hours = []
    for part in text.split(","):
        ends = [time_of_day(end if ":" in end else f"{end.strip()}:00") for end in part.split("-")]
        if len(ends) != 2 or ends[0] is None or ends[1] is None or ends[0] == ends[1]:
            raise InvalidInputError(f"{part.strip()!r} is not a range of hours such as 22:00-06:00")
        hours.append((ends[0], ends[1]))
    return hours


def parse_weekdays(text: str) -> list[int]:
    """Read `mon-fri`, `Saturday,Sunday` or `fri-mon` as numbers from 1, for Monday, to 7."""
    weekdays: set[int] = set()
    for part in text.split(","):
        ends = [_weekday(name) for name in re.split(r"-|\.\.", part, maxsplit=1)]
        weekdays |= {(ends[0] + later) % 7 + 1 for later in range((ends[-1] - ends[0]) % 7 + 1)}
    return sorted(weekdays)


def _weekday(name: str) -> int:
    typed = name.strip().lower()
    for position, weekday in enumerate(WEEKDAYS):
        if len(typed) >= 2 and weekday.startswith(typed):
            return position
    raise InvalidInputError(f"{name.strip()!r} is not a weekday; write them as in mon-fri or sat,sun")
