"""The EIA's six-month files. They need no key, but hold every authority, and grow to 150 MB a pair."""

import csv
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from io import BytesIO
from itertools import groupby

from lowtide.data import times
from lowtide.data.times import DAY, HOUR
from lowtide.settings import ProviderSettings
from lowtide_gateway.fetching.providers.base import Points
from lowtide_gateway.fetching.providers.eia import Form930, Fuel
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, RateLimit

_KEPT_FOR = 6 * HOUR  # The files are made once a day.
_TIME = "UTC Time at End of Hour"
_FUEL_COLUMN = re.compile(r"Net Generation \(MW\) from ([^(]+)")  # As reported, and not as imputed or adjusted.
# The code of the first word that a fuel's name holds.
_CODES = {
    "Solar with ": "SNB", "Wind with ": "WNB", "Solar": "SUN", "Wind": "WND", "Hydro": "WAT", "Pumped": "PS",
    "Storage": "BAT", "Coal": "COL", "Gas": "NG", "Nuclear": "NUC", "Petroleum": "OIL", "Geothermal": "GEO",
    "Other": "OTH", "Unknown": "UNK",
}  # fmt: skip


class EiaFiles(Form930):
    """Keeps each file for some hours, compressed, so that one download serves all zones."""

    name = "eiafiles"
    url = "https://www.eia.gov/electricity/gridmonitor/sixMonthFiles"
    limits = (RateLimit(burst=16, calls=4, seconds=HOUR),)  # It states none.
    threads = 1
    timeout = 600

    def __init__(self, settings: ProviderSettings, bucket_store: BucketStore, *, offline: bool) -> None:
        super().__init__(settings, bucket_store, offline=offline)
        self._files: dict[str, tuple[float, Mapping[str, bytes]]] = {}

    def fuels(self, authority: str, start: int, end: int) -> Mapping[Fuel, Points]:
        found = defaultdict[Fuel, dict[int, float | None]](dict)
        fuel_in = cache(_fuel_in)
        for time, row in self._rows("BALANCE", authority, start, end):
            for column, cell in row.items():
                if cell and (fuel := fuel_in(column)):
                    found[fuel][time] = _number(cell)
        return found

    def exports(self, authorities: Sequence[str], to: str | None, start: int, end: int) -> Mapping[str, Points]:
        found = defaultdict[str, dict[int, float | None]](dict)
        for sender in authorities:
            for time, row in self._rows("INTERCHANGE", sender, start, end):
                receiver = row["Directly Interconnected Balancing Authority"]
                if to in (None, receiver) and (cell := row["Interchange (MW)"]):
                    found[sender if to else receiver][time] = _number(cell)
        return found

    def _rows(self, kind: str, authority: str, start: int, end: int) -> Iterator[tuple[int, dict[str, str]]]:
        instant = cache(_instant)
        # A file begins at local midnight, and appears during its first day.
        days = range(start - DAY, min(end, int(times.now()) - DAY) + 1, HOUR)
        for half in dict.fromkeys(map(_half_year, days)):
            packed = self._file(f"EIA930_{kind}_{half}.csv").get(authority)
            for row in csv.DictReader(zlib.decompress(packed).decode().splitlines()) if packed else ():
                if start <= (time := instant(row[_TIME])) <= end:
                    yield time, row

    def _file(self, name: str) -> Mapping[str, bytes]:
        now = times.now()
        self._files = {name: kept for name, kept in self._files.items() if now - kept[0] < _KEPT_FOR}
        if name not in self._files:
            self._files[name] = (now, self.http.get(f"/{name}", _by_authority))
        return self._files[name][1]


def _by_authority(file: bytes) -> dict[str, bytes]:
    """Each authority's lines under the header, compressed. Raises ValueError for any other file, or part of one."""
    lines = BytesIO(file)
    header = lines.readline().removeprefix(b"\xef\xbb\xbf")
    if _TIME.encode() not in header or not file.endswith(b"\n"):
        raise ValueError("it is no whole six-month file")
    parts = defaultdict[str, list[bytes]](lambda: [header])
    for authority, own in groupby(lines, key=lambda line: line[: line.find(b",")]):
        parts[authority.decode().strip('"')].append(b"".join(own))
    return {authority: zlib.compress(b"".join(own), 1) for authority, own in parts.items()}


def _half_year(instant: int) -> str:
    day = datetime.fromtimestamp(instant, UTC)
    return f"{day.year}_{'Jan_Jun' if day.month <= 6 else 'Jul_Dec'}"


def _fuel_in(column: str) -> Fuel | None:
    named = _FUEL_COLUMN.fullmatch(column)
    if not named:
        return None
    return next((code for word, code in _CODES.items() if word in named[1]), named[1]), named[1]


def _instant(text: str) -> int:
    """Of a time such as `07/01/2026 6:00:00 AM`. `%p` would follow the locale."""
    moment = datetime.strptime(text[:-3], "%m/%d/%Y %I:%M:%S").replace(tzinfo=UTC)
    return int(moment.timestamp()) + (12 * HOUR if text.endswith("PM") else 0)


def _number(cell: str) -> float:
    return float(cell.replace(",", ""))
