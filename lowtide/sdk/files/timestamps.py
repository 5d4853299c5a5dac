"""Parses times as files spell them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lowtide.data.local_time import time_zone
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.hints import at_line
from lowtide.sdk.files.zone_names import DST_ZONES, OFFSETS, UNSTATED, US_ZONES, Zone

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_EXCEL_EPOCH = -25_569 * DAY
_MAX_EXCEL_DAY = 80_000  # In 2119.
_MIN_UNIX_SECONDS = 1e8  # In 1973.
_MAX_SECONDS = 7e9  # In 2191.

# A date is either eight digits (y, m, d) or three parts (a, b, c) whose order is settled later.
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?:(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)"
    r"|(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.\s])\s*(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\s]\s*(?P<c>\d{4}|\d{1,2}))"
    r"(?:(?:t|,?\s+|(?<=\d{8}))(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*\(?(?:(?:utc|gmt)?(?P<sign>[-+])(?P<east>\d{1,2}):?(?P<east_minutes>\d\d)?|(?P<zone>[a-z/]{1,9}))?\)?)?"
)
_RANGE = re.compile(r"(.{10,}?)\s+[-\u2013]\s+.{5,}?(\s*\([a-z/]+\))?")


@dataclass(frozen=True)
class Timestamps:
    """A column of times as the clock showed them. `wall` and `offsets` have an entry for each category of `cells`."""

    cells: "pd.Series[Any]"
    wall: Floats
    offsets: Floats  # From UTC, or NaN where the cell states none.
    zone: str | None  # The zone with summer time that any cell names.

    @property
    def state_no_zone(self) -> bool:
        return not self.zone and bool(np.isnan(self.offsets).all())

    def instants(self, zone: Zone, series_ids: Ints, rows: Ints | slice = slice(None)) -> Floats:
        """Seconds since the epoch for these rows, or NaN for a local time that the clocks skipped.

        `zone` is that of the times that state none, and `UNSTATED` refuses them. A local time that the clocks repeat
        is settled by the order of the rows within each of `series_ids`.
        """
        codes = self.cells.cat.codes.to_numpy()[rows]
        zone = self.zone or zone
        local = np.isnan(self.offsets)
        if isinstance(zone, int) or not local[codes].any():
            fixed: Floats = self.wall - np.nan_to_num(self.offsets, nan=zone if isinstance(zone, int) else 0)
            return fixed[codes]
        if zone == UNSTATED:
            line, cell = next(iter(self.cells.iloc[rows][local[codes]].items()))
            raise at_line(line, f"{str(cell)!r} is a local time; name its zone with --timezone")
        summer, winter = (
            np.where(local, _localise(self.wall, zone, dst), self.wall - self.offsets)[codes] for dst in (True, False)
        )
        return np.where(_is_second_occurrence(summer, winter, series_ids[rows]), winter, summer)


def looks_like_time(cell: str) -> bool:
    """Whether a cell is spelled as a date, with or without a time of day. A bare number is not."""
    text = " ".join(cell.lower().split())
    if span := _RANGE.fullmatch(text):
        text = span[1]
    return not re.fullmatch(r"[\d\s]*([.,]\d*)?", text) and bool(_STAMP.fullmatch(text))


def parse_timestamps(
    cells: "pd.Series[Any]", date_order: str | None, usual_order: str | None = None, *, keep_ends: bool = False
) -> Timestamps:
    """Read a categorical column. `usual_order` is the publisher's date order, for dates that do not show theirs.

    Hours that are numbered 1 to 24 are moved to their starts, unless the caller does that and so would `keep_ends`.
    """
    zone = None
    codes = cells.cat.codes.to_numpy()
    distinct = cells.cat.categories

    def fail(position: int, cause: str) -> InvalidInputError:
        return at_line(cells.index[int(np.argmax(codes == position))], f"{str(distinct[position])!r} {cause}")

    if isinstance(distinct, pd.DatetimeIndex):
        wall = (distinct.tz_convert(None) if distinct.tz else distinct).round("s").as_unit("s").to_numpy().astype(float)
        offsets = np.full(len(wall), 0.0 if distinct.tz else np.nan)
    else:
        texts = [" ".join(str(text).lower().split()) for text in distinct]
        wall, offsets, zone = _from_numbers(texts) or _from_stamps(texts, date_order, usual_order, fail, keep_ends)
    outside = ~((wall >= 0) & (wall < _MAX_SECONDS))
    if outside.any():
        raise fail(int(outside.argmax()), "is outside the years 1970 to 2190")
    return Timestamps(cells, wall, offsets, zone)


def _from_numbers(texts: list[str]) -> tuple[Floats, Floats, None] | None:
    """As `_from_stamps`, for Unix time in seconds down to nanoseconds, or a spreadsheet's day numbers.

    None if the texts are neither: `2021070100`, for one, is a date and an hour.
    """
    if not all(re.fullmatch(r"\d{5,19}([.,]\d*)?", text) for text in texts):
        return None
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    if numbers.max() < _MAX_EXCEL_DAY:
        return np.round(numbers * DAY / MINUTE) * MINUTE + _EXCEL_EPOCH, np.full(len(texts), np.nan), None
    # Seconds have 9 to 11 digits. Each three more make the unit a thousand times finer.
    extra_digits = int(np.log10(numbers.max()) - 8)
    seconds = numbers / 1000 ** max(0, extra_digits // 3)
    cannot_be_dates = seconds.min() >= 1e9 and all(text < "1970" for text in texts)
    if cannot_be_dates or (seconds.min() > _MIN_UNIX_SECONDS and not (seconds % MINUTE).any()):
        return np.round(seconds), np.zeros(len(texts)), None
    return None


def _from_stamps(
    texts: list[str],
    date_order: str | None,
    usual_order: str | None,
    fail: Callable[[int, str], InvalidInputError],
    keep_ends: bool,
) -> tuple[Floats, Floats, str | None]:
    """Clock times, their offsets from UTC where they state one, and the zone with summer time that any names."""
    stamps = []
    zone = None
    for position, text in enumerate(texts):
        if span := _RANGE.fullmatch(text):  # An interval stands for its start.
            text = span[1] if span[1].endswith(")") else span[1] + (span[2] or "")
            date_order = date_order or "dmy"  # Only ENTSO-E writes intervals.
        stamp = _STAMP.fullmatch(text)
        if not stamp:
            raise fail(position, "is not a time")
        stamps.append(stamp)
    date_order = date_order or _date_order(stamps, usual_order, fail)
    fields = np.empty((len(stamps), 4))  # Year, month, day, and seconds since midnight.
    offsets = np.full(len(stamps), np.nan)
    for position, stamp in enumerate(stamps):
        hour = int(stamp["hour"] or 0)
        minute = int(stamp["minute"] or 0)
        second = round(float((stamp["second"] or "0").replace(",", ".")))
        if hour > (12 if stamp["half"] else 24) or minute > 59 or second > 60:
            raise fail(position, "is not a time")
        if stamp["half"]:
            hour %= 12
            if stamp["half"] == "p":
                hour += 12
        fields[position] = (*_date(stamp, date_order), hour * HOUR + minute * MINUTE + second)
        if stamp["sign"]:
            offset = int(stamp["east"]) * HOUR + int(stamp["east_minutes"] or 0) * MINUTE
            offsets[position] = -offset if stamp["sign"] == "-" else offset
        elif stamp["zone"] in DST_ZONES:
            zone = DST_ZONES[stamp["zone"]]
        elif stamp["zone"]:
            if stamp["zone"] not in OFFSETS:
                raise fail(position, "has a zone that is unknown or ambiguous; remove it and pass --timezone")
            offsets[position] = OFFSETS[stamp["zone"]]
    time_of_day = fields[:, 3]
    bare_hours = not any(stamp["minute"] or stamp["half"] for stamp in stamps)
    if bare_hours and time_of_day.max() == DAY and time_of_day.all() and not keep_ends:
        time_of_day -= HOUR  # Hours that are numbered 1 to 24 are named for their end.
    years, months, days = fields[:, :3].astype(int).T
    month_starts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = month_starts.astype("datetime64[D]") + (days - 1)
    impossible = (months < 1) | (months > 12) | (dates.astype("datetime64[M]") != month_starts)
    if impossible.any():
        raise fail(int(impossible.argmax()), "is not a date; see --date-order")
    return dates.astype(int) * DAY + time_of_day, offsets, zone


def _date_order(stamps: list[re.Match[str]], usual: str | None, fail: Callable[[int, str], InvalidInputError]) -> str:
    """`dmy` or `mdy`, as dates such as 01/02/2024 show it. Raises if they could be read in two ways."""
    unsure = {
        position: stamp
        for position, stamp in enumerate(stamps)
        if stamp["a"] and len(stamp["a"]) <= 2 and (stamp["a"] + stamp["b"]).isdigit()
    }
    firsts = {stamp["a"] for stamp in unsure.values()}
    lasts = {stamp["c"] for stamp in unsure.values()}
    if len(firsts) < len(lasts) and max(map(len, lasts)) <= 2:  # Its "year" changes more often than its "day".
        raise fail(min(unsure), "could have the year first; pass --date-order ymd, dmy or mdy")
    if any(int(stamp["a"]) > 12 or stamp["mark"] == "." for stamp in unsure.values()):
        return "dmy"
    if any(int(stamp["b"]) > 12 or stamp["zone"] in US_ZONES for stamp in unsure.values()):
        return "mdy"
    if usual:
        return usual
    for position, stamp in unsure.items():
        if int(stamp["a"]) != int(stamp["b"]):
            raise fail(position, "could have the day or the month first; pass --date-order dmy or --date-order mdy")
    return "dmy"


def _date(stamp: re.Match[str], order: str) -> tuple[int, int, int]:
    """The year, month and day. A month or day that cannot be read is 0."""
    if stamp["y"]:
        return int(stamp["y"]), int(stamp["m"]), int(stamp["d"])
    parts = stamp.group("a", "b", "c")
    first, middle, _ = parts
    if first.isdigit() and (len(first) == 4 or order == "ymd"):
        year, month, day = parts
    elif first.isalpha() or (order == "mdy" and middle.isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    return _full_year(year), _month_number(month), int(day) if day.isdigit() else 0


def _full_year(year: str) -> int:
    if len(year) == 4:
        return int(year)
    century = 2000 if int(year) < 70 else 1900
    return century + int(year)


def _month_number(month: str) -> int:
    if month.isdigit():
        return int(month)
    return _MONTHS.index(month[:3]) + 1 if month[:3] in _MONTHS else 0


def _localise(wall: Floats, zone: str, dst: bool) -> Floats:
    """Clock times in `zone` as instants, NaN where skipped. With `dst`, a repeated hour is read as summer time."""
    rules = time_zone(zone)
    clock = pd.DatetimeIndex(wall.astype(np.int64).astype("datetime64[s]"))
    utc = clock.tz_localize(rules, ambiguous=np.full(len(wall), dst), nonexistent="NaT").tz_convert(None)
    return np.where(utc.isna(), np.nan, utc.to_numpy().astype(np.int64))


def _is_second_occurrence(summer: Floats, winter: Floats, series_ids: Ints) -> np.ndarray:
    """Which rows lie in the second of two hours that have the same label."""
    repeated = np.flatnonzero(summer < winter)
    seen_before = pd.DataFrame({"series": series_ids[repeated], "time": summer[repeated]}).duplicated().to_numpy()
    newest_first = np.nansum(np.sign(np.diff(summer))) < 0
    second = np.zeros(len(summer), bool)
    second[repeated] = seen_before != newest_first
    return second
