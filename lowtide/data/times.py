"""Instants and durations. Inside Lowtide both are whole seconds, instants since the Unix epoch."""

import re
import time
from datetime import UTC, datetime

from lowtide.errors import InvalidInputError

MINUTE = 60
HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 31_556_952  # The Gregorian mean.
MONTH = YEAR // 12

_UNITS = {"s": 1, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY, "w": WEEK}
_TERM = re.compile(r"(\d+(?:\.\d+)?)\s*(min|[smhdw])\s*")
# In both, each group is named for its unit. Months and years are left out, as they differ in length.
_ISO_DURATION = re.compile(
    r"p(?=.)(?:(?P<w>N)w)?(?:(?P<d>N)d)?(?:t(?=.)(?:(?P<h>N)h)?(?:(?P<m>N)m)?(?:(?P<s>N)s)?)?".replace(
        "N", r"\d+(?:[.,]\d+)?"
    )
)
# Without days it needs its seconds: 1:30 is 90 seconds to Slurm, and 90 minutes to most people.
_CLOCK_DURATION = re.compile(r"(?:(?P<d>\d+)(?:-| days?,? )|(?=.*:.*:))(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?")


def now() -> float:
    """The present. All of Lowtide asks here, so that tests can shift the clock."""
    return time.time()


def sleep_until(instant: float) -> None:
    """In short naps, because a long sleep stands still while a laptop is suspended."""
    while (left := instant - now()) > 0:
        time.sleep(min(left, 1.0))


def format_time(instant: float) -> str:
    """ISO 8601 in UTC, to the second."""
    return datetime.fromtimestamp(instant, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def format_step_start(instant: int, step: int) -> str:
    """As `format_time`. But months and years stand on an axis of their mean length, and are named by the calendar."""
    if step % MONTH:
        return format_time(instant)
    years, month = divmod(round(instant / MONTH), 12)
    return f"{1970 + years}-{month + 1:02}"


def parse_time(text: str) -> int:
    """Read ISO 8601. A time without a zone is UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InvalidInputError(f"{text!r} is not a time such as 2021-07-01T06:00") from None
    return int((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())


def format_duration(seconds: int) -> str:
    """Exactly, in the largest of months, hours, minutes and seconds that divides it."""
    if seconds and seconds % MONTH == 0:
        return "1 month" if seconds == MONTH else f"{seconds // MONTH} months"
    for unit, size in (("h", HOUR), ("min", MINUTE)):
        if seconds % size == 0:
            return f"{seconds // size} {unit}"
    return f"{seconds} s"


def format_age(seconds: float) -> str:
    """Rounded, for people."""
    if seconds >= 3 * DAY:
        return f"{seconds / DAY:.0f} days"
    unit = MINUTE if seconds < HOUR else HOUR
    return format_duration(round(seconds / unit) * unit)


def parse_duration(text: str) -> int:
    """Read `90min`, `1.5h` or `1d12h`, ISO 8601's `PT2H`, and Slurm's `02:00:00` or `1-12:00:00`."""
    compact = text.strip().lower()
    if parts := _ISO_DURATION.fullmatch(compact) or _CLOCK_DURATION.fullmatch(compact):
        compact = "".join(amount.replace(",", ".") + unit for unit, amount in parts.groupdict("0").items())
    if not compact or _TERM.sub("", compact):
        raise InvalidInputError(f"{text!r} is not a duration such as 90min, 3h or 2d")
    return round(sum(float(amount) * _UNITS[unit] for amount, unit in _TERM.findall(compact)))


def period_of(step: int) -> int:
    """Steps in the main seasonal cycle: a day of hours, a week of days, a year of months."""
    cycle = DAY if step < DAY else 7 * DAY if step < 7 * DAY else YEAR
    return max(1, round(cycle / step))


def steps_in(seconds: int, step: int) -> int:
    """How many steps it takes to cover a duration."""
    return -(-seconds // step)
