"""Time zones as files name them. A zone here is an IANA name, or a fixed number of seconds ahead of UTC."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import TypeAlias

from lowtide.data.local_time import time_zone
from lowtide.data.times import HOUR, MINUTE
from lowtide.errors import InvalidInputError

Zone: TypeAlias = str | int

UNSTATED = "unstated"  # In place of a zone, for times that are known to be local to somewhere.
US_ZONES = ("est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt")
DST_ZONES = {
    "cet/cest": "Europe/Brussels", "mez/mesz": "Europe/Berlin", "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon", "gmt/bst": "Europe/London", "est/edt": "America/New_York",
    "cst/cdt": "America/Chicago", "mst/mdt": "America/Denver", "pst/pdt": "America/Los_Angeles",
    "aest/aedt": "Australia/Sydney", "acst/acdt": "Australia/Adelaide", "nzst/nzdt": "Pacific/Auckland",
    "ept": "America/New_York", "cpt": "America/Chicago", "mpt": "America/Denver", "ppt": "America/Los_Angeles",
}  # fmt: skip
_ZONES_BY_OFFSET = {
    0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet sast", 3: "eest msk", 8: "awst sgt hkt", 9: "jst kst",
    9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt", -3: "brt", -4: "edt", -5: "est cdt",
    -6: "cst mdt", -7: "mst pdt", -8: "pst akdt", -9: "akst", -10: "hst",
}  # fmt: skip
OFFSETS = {name: int(hours * HOUR) for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
# People also write these for the local time, summer and winter.
AMBIGUOUS_NAMES = {
    name: zone
    for pair, zone in DST_ZONES.items()
    for name in pair.split("/")
    if name in ("cet", "cest", "mez", "mesz", "eet", "eest", "wet", "bst", "nzst", "nzdt", *US_ZONES)
}
ABBREVIATIONS = "|".join(name for name in OFFSETS if name not in ("z", "west"))
_OFFSET = r"([-+\u2212]) ?(1[0-4]|0?\d)(?:(?::|(?<=\d\d))([0-5]\d)(?::00)?|[.,](0|5|75)0*)?(?![.,]?\d)"
_IN_TEXT = re.compile(
    r"(?<![a-z])(?:(?:africa|america|asia|atlantic|australia|europe|indian|pacific|etc|us)/[-+\w/]+"
    rf"|(?:utc|gmt) ?{_OFFSET}|(?:(?<=[(\[/])|(?<![\d:])(?=.\d\d:?\d\d)){_OFFSET}(?![\w:])"
    rf"|(?:{ABBREVIATIONS})(?![a-z]|.offset)(?:[-+]\d\S*|.(?:plus|minus).*)?"
    r"|(?:local|west|[cemp]pt|(?-i:IST|[CEMP]T)|eastern|central|mountain|pacific)(?![a-z])"
    r"|(?<=[(\[])(?-i:[A-Z]{2,3}T|WIB|WITA)(?=[)\]]))",  # What looks like a zone's abbreviation, though not known.
    re.IGNORECASE,
)


def zone_name_in(text: str) -> str | None:
    """The part of a text such as `Date (GMT+1)` that says which clock it keeps, if any does."""
    text = re.sub(r"(?<=[a-z])(?=UTC\b)", " ", text)  # As in `HourUTC`.
    found = list(_IN_TEXT.finditer(text))
    known = [name for name in found if zone_named(name[0], None) != UNSTATED]
    changing = [name for name in known if isinstance(zone_named(name[0], None), str)]
    offsets = [name for name in known if name[0][-1].isdigit()]
    abbreviations = [name for name in known if name[0].isalpha() and name[0].lower() != "utc"]
    # The most exact kind of name. Names that disagree, as in `AEST/AEDT`, stay together.
    for names in (changing, abbreviations if len(abbreviations) > 1 else [], offsets, known):
        if len({zone_named(name[0], None) for name in names}) > 1:
            return text[names[0].start() : names[-1].end()]
        if names:
            return names[0][0]
    return found[0][0] if found else None


def zone_named(name: str, asked: str | None) -> Zone:
    """The zone that a name means. The one that the user `asked` for settles only a name that leaves doubt."""
    lower = name.lower()
    if offset := re.fullmatch(rf"(?:utc|gmt)? ?{_OFFSET}", f"+{lower}" if lower[:1].isdigit() else lower):
        seconds = int(float(f"{offset[2]}.{offset[4] or 0}") * HOUR) + int(offset[3] or 0) * MINUTE
        return seconds if offset[1] == "+" else -seconds
    if asked and lower in AMBIGUOUS_NAMES and _goes_by(asked, lower):
        return asked
    if lower in OFFSETS:
        return OFFSETS[lower]
    if re.fullmatch(r"(coordinated )?universal time( coordinated)?|greenwich mean time|zulu", lower):
        return 0
    for pair, zone in DST_ZONES.items():
        if set(pair.split("/")) == set(re.findall("[a-z]+", lower)) - {"utc", "and", "or"}:
            return zone
    for spelling in (name, name.title()) if "/" in name else ():
        with suppress(InvalidInputError):
            time_zone(spelling)
            return spelling
    return asked or UNSTATED


def _goes_by(zone: str, abbreviation: str) -> bool:
    """Whether the abbreviation is the zone's own, or the zone keeps one of the two clocks that it can mean."""
    own, usual = (
        [datetime(2025, month, 1, tzinfo=time_zone(name)) for month in (1, 7)]
        for name in (zone, AMBIGUOUS_NAMES[abbreviation])
    )
    is_fixed = all(moment.utcoffset() == timedelta(seconds=OFFSETS[abbreviation]) for moment in own)
    return is_fixed or own == usual or any(moment.tzname() == abbreviation.upper() for moment in own)
