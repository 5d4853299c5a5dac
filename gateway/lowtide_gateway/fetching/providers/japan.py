"""Japan's ten transmission operators: each area's generation by fuel and its net imports. Needs no key."""

import csv
import re
import unicodedata
import zipfile
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from functools import partial
from io import BytesIO
from typing import NamedTuple, TypeAlias

import numpy as np

from lowtide.data.energy_storage import Plant
from lowtide.data.series import Floats
from lowtide.data.times import HOUR, MINUTE
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, hourly_means, on_axis
from lowtide_gateway.fetching.providers.http import RefusedError

Rows: TypeAlias = dict[int, dict[str, float]]  # By the time that they state: MW by column.


class _Area(NamedTuple):
    number: int
    folder: str
    links: dict[str, int]  # MW of capacity, by neighbour.
    daily: str = ""  # Where the days are that the monthly files still lack.


_AREAS = {
    "hokkaido": _Area(
        1,
        "www.hepco.co.jp/network/con_service/public_document/supply_demand_results/csv",
        {"JP-TH": 900},
        "denkiyoho.hepco.co.jp/area/data/%Y%m%d_hokkaido_jukyu.csv",
    ),
    "tohoku": _Area(
        2,
        "setsuden.nw.tohoku-epco.co.jp/common/demand",
        {"JP-HKD": 900, "JP-TK": 5550},
        "setsuden.nw.tohoku-epco.co.jp/common/demand/realtime_jukyu/realtime_jukyu_%Y%m%d_02.csv",
    ),
    "tokyo": _Area(3, "www.tepco.co.jp/forecast/html/images", {"JP-TH": 5550, "JP-CB": 2100}),
    "chubu": _Area(4, "powergrid.chuden.co.jp/denki_yoho_content_data", {"JP-TK": 2100, "JP-HR": 300, "JP-KN": 2500}),
    "hokuriku": _Area(5, "www.rikuden.co.jp/nw/denki-yoho/csv", {"JP-CB": 300, "JP-KN": 1900}),
    "kansai": _Area(
        6,
        "www.kansai-td.co.jp/interchange/denkiyoho/area-performance",
        {"JP-CB": 2500, "JP-HR": 1900, "JP-CG": 4100, "JP-SK": 1400},
    ),
    "chugoku": _Area(7, "www.energia.co.jp/nw/jukyuu/sys", {"JP-KN": 4100, "JP-SK": 1200, "JP-KY": 2780}),
    "shikoku": _Area(8, "www.yonden.co.jp/nw/supply_demand/csv", {"JP-KN": 1400, "JP-CG": 1200}),
    "kyushu": _Area(9, "www.kyuden.co.jp/td_area_jukyu/csv", {"JP-CG": 2780}),
    "okinawa": _Area(10, "www.okiden.co.jp/business-support/service/supply-and-demand/csv", {}),
}
_PUMPED_STORAGE = "揚水"
_FUELS = {
    "原子力": "nuclear", "火力(LNG)": "gas", "火力(石炭)": "coal", "火力(石油)": "oil", "火力(その他)": "other",
    "水力": "hydro", _PUMPED_STORAGE: "hydro", "地熱": "geothermal", "バイオマス": "biomass", "その他": "other",
    "太陽光発電実績": "solar", "太陽光実績": "solar", "風力発電実績": "wind", "風力実績": "wind",
}  # fmt: skip
_NET_IMPORTS = "連系線"
_STAMP = re.compile(r"(\d{4})/?(\d\d?)/?(\d\d?) (\d\d?):(\d\d)\S*")  # Seconds or an end may follow.
_CLOCK = timezone(timedelta(hours=9))
_MOST_DAILY_FILES = 62


class Japan(MixProvider):
    """An area reports one net flow, which is shared among its neighbours by their links' capacity.

    A `url` in the settings goes before each operator's own host. Raises InvalidInputError for an unknown area.
    """

    name = "japan"
    url = ""
    credit = "Supply and demand data by the area's transmission operator, under its site's terms"
    threads = 4

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        name = self.code(place).lower()
        if name not in _AREAS:
            raise InvalidInputError(f"japan has no area {name!r}; it has {', '.join(_AREAS)}")
        rows = self._rows(name, start, end)
        # Kyushu alone stamps the end of each half hour, and counts exports as positive.
        lag, sign = (30 * MINUTE, -1) if name == "kyushu" else (0, 1)

        def hourly(column: str) -> Floats:
            stamps = sorted(rows)
            amounts = np.array([rows[time].get(column, np.nan) for time in stamps])
            return on_axis(hourly_means(np.array(stamps, np.int64) - lag, amounts), start, end, HOUR)

        plants = [Plant(fuel, hourly(column), column == _PUMPED_STORAGE) for column, fuel in _FUELS.items()]
        links = _AREAS[name].links
        net = sign * hourly(_NET_IMPORTS)
        imports = {zone: net * capacity / sum(links.values()) for zone, capacity in links.items()}
        return Report(plants, imports, is_island=not links, is_metered=len(links) == 1)

    def _rows(self, name: str, start: int, end: int) -> Rows:
        area = _AREAS[name]
        days = list(dict.fromkeys(datetime.fromtimestamp(time, _CLOCK).date() for time in range(start, end, HOUR)))
        rows: Rows = {}
        for month in dict.fromkeys(day.replace(day=1) for day in days):
            file = f"eria_jukyu_{month:%Y%m}_{area.number:02}.csv"
            own = self._file(f"{area.folder}/{file}", _read)
            if not own and name == "chubu":  # It moves past months into a zip for each year from April.
                year = month.year - (month.month < 4)
                own = self._file(f"{area.folder}/eria_jukyu_{year}.zip", partial(_unzip, file))
            rows |= own
        for day in days[-_MOST_DAILY_FILES:] if area.daily else ():
            if _instant(day, 23, 30) not in rows:
                rows |= self._file(day.strftime(area.daily), _read)
        return rows

    def _file(self, address: str, read: Callable[[bytes], Rows]) -> Rows:
        try:
            return self.http.get(f"/{address}" if self.http.url else f"https://{address}", read)
        except RefusedError as error:
            if error.status != 404:
                raise
            return {}


def _unzip(name: str, archive: bytes) -> Rows:
    try:
        with zipfile.ZipFile(BytesIO(archive)) as files:
            return next((_read(files.read(member)) for member in files.namelist() if member.endswith(name)), {})
    except zipfile.BadZipFile as error:
        raise ValueError(str(error)) from None


def _read(file: bytes) -> Rows:
    """The rows that have values. Raises ValueError for any other text, or a file that ends inside a row."""
    try:
        text = file.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = file.decode("cp932")
    lines = [[cell.strip() for cell in line] for line in csv.reader(unicodedata.normalize("NFKC", text).splitlines())]
    header = next((line for line in lines if _NET_IMPORTS in line), None)
    if not header and text.strip():
        raise ValueError("it is no table of supply and demand")
    rows = {}
    for line in lines:
        if header and (stated := _STAMP.fullmatch(" ".join(line[:2]))):
            if len(line) < len(list(filter(None, header))):
                raise ValueError(f"its row of {stated[0]} is cut short")
            year, month, day, hour, minute = map(int, stated.groups())
            cells = ((name, cell) for name, cell in zip(header, line, strict=False) if name in (*_FUELS, _NET_IMPORTS))
            if amounts := {name: float(cell.replace(",", "")) for name, cell in cells if cell.strip("-")}:
                rows[_instant(date(year, month, day), hour, minute)] = amounts
    return rows


def _instant(day: date, hour: int, minute: int) -> int:
    """The hour may be 24."""
    return int(datetime(day.year, day.month, day.day, tzinfo=_CLOCK).timestamp()) + hour * HOUR + minute * MINUTE
