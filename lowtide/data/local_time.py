"""Times as a wall clock shows them, which skips an hour in spring and repeats one in autumn."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from lowtide.data.times import DAY, HOUR, MINUTE, parse_time
from lowtide.errors import InvalidInputError

_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?")


def time_zone(name: str | None) -> tzinfo:
    """The zone with this IANA name, or UTC for none."""
    if not name:
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InvalidInputError(f"unknown time zone {name!r}; use a name such as Europe/Berlin") from None


def time_of_day(text: str) -> int | None:
    """The seconds since midnight that `07:00` or `7:00:30` shows, up to `24:00`. None for any other text."""
    found = _CLOCK.fullmatch(text.strip())
    if not found:
        return None
    seconds = int(found[1]) * HOUR + int(found[2]) * MINUTE + int(found[3] or 0)
    return seconds if seconds <= DAY else None


def check_deadline_text(text: str) -> str:
    """The text, if it is a time of day or an ISO 8601 time. Otherwise the error shows both forms."""
    try:
        if time_of_day(text) is None:
            parse_time(text)
    except InvalidInputError:
        raise InvalidInputError(f"{text!r} is not a time such as 07:00 or 2021-07-01T07:00") from None
    return text


def fixed_offset_spans(start: int, end: int, zone: tzinfo) -> Iterator[tuple[int, int, int]]:
    """[start, end) cut where the clock changes: each piece's start and end, and the seconds that it is ahead of UTC."""

    def offset_at(instant: int) -> int:
        return int((datetime.fromtimestamp(instant, zone).utcoffset() or timedelta()).total_seconds())

    while start < end:
        offset = offset_at(start)
        stop = min(start + DAY, end)  # No clock changes twice in a day.
        if offset_at(stop) != offset:
            stop = start + bisect_left(range(start, stop), True, key=lambda instant: offset_at(instant) != offset)
        yield start, stop, offset
        start = stop


def first_instant_at(wall: int, zone: tzinfo, since: int) -> int:
    """The first instant from `since` on at which the clock has reached `wall`, in seconds since it showed 1970.

    So a skipped time means the moment of the jump, and a repeated one its first pass.
    """
    since = max(since, wall - DAY)
    stretches = fixed_offset_spans(since, max(since, wall) + 2 * DAY, zone)
    return next(max(start, wall - offset) for start, end, offset in stretches if wall - offset < end)


def instant_of(moment: datetime, zone: tzinfo) -> int:
    """The Unix time of a moment, which is read in `zone` unless it states its own."""
    if moment.tzinfo:
        return int(moment.timestamp())
    wall = int(moment.replace(tzinfo=UTC).timestamp())
    return first_instant_at(wall, zone, since=wall - DAY)


def next_time_of_day(seconds: int, zone: tzinfo, after: int) -> int:
    """The first instant after `after` at which the clock reaches this time of day."""
    _, _, offset = next(fixed_offset_spans(after, after + 1, zone))
    shown = after + offset
    wait = (seconds - shown) % DAY or DAY
    return first_instant_at(shown + wait, zone, since=after)
