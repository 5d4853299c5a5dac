"""Times and durations as people write them. A caller reads them itself, to know its deadline without a gateway."""

import re
from datetime import datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_TERM = re.compile(r"(\d{1,6}(?:\.\d+)?)\s*(min|[smhd])\s*")
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)")


def parse_duration(text: str) -> timedelta:
    """Read `90min`, `2h` or `1h30m`. Raises ValueError for anything else."""
    text = text.strip().lower()
    seconds = round(sum(float(amount) * _SECONDS[unit] for amount, unit in _TERM.findall(text)))
    if _TERM.sub("", text) or not 0 < seconds <= 366 * _SECONDS["d"]:
        raise ValueError(f"{text!r} is not a duration of up to a year, such as 90min or 2h")
    return timedelta(seconds=seconds)


def parse_deadline(text: str, ready: datetime, zone: str | None = None) -> datetime:
    """Read `8h` after `ready`, the next `07:00`, or a date and time. The clock is that of `zone`, or UTC.

    Raises ValueError for anything else.
    """
    try:
        rules = ZoneInfo(zone) if zone else timezone.utc
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"unknown time zone {zone!r}; use a name such as Europe/Berlin") from None
    text = text.strip()
    if clock := _CLOCK.fullmatch(text):
        today = datetime.combine(ready.astimezone(rules).date(), time(int(clock[1]), int(clock[2])), rules)
        moments = (moment.astimezone(timezone.utc) for moment in (today, today + timedelta(days=1)))
        return next(moment for moment in moments if moment > ready)
    try:
        if _TERM.match(text.lower()):
            return ready.astimezone(timezone.utc) + parse_duration(text)
        moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
        return moment.replace(tzinfo=moment.tzinfo or rules).astimezone(timezone.utc)
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a deadline such as 8h, 07:00 or 2027-01-31T07:00") from None


def format_time(moment: datetime) -> str:
    """As the gateway takes it. A moment without a zone is UTC."""
    return f"{moment.astimezone(timezone.utc) if moment.tzinfo else moment:%Y-%m-%dT%H:%M:%SZ}"


def parse_time(text: str) -> datetime:
    """As the gateway gives it."""
    return datetime.fromisoformat(text[:19]).replace(tzinfo=timezone.utc)
