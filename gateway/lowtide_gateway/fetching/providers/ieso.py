"""The IESO: Ontario's generation by fuel and flows, up to the end of the day before. Needs no key."""

import csv
from collections import defaultdict
from typing import TypeAlias
from xml.etree import ElementTree

from lowtide.data.energy_storage import Plant
from lowtide.data.times import HOUR, parse_time
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, on_axis

Columns: TypeAlias = dict[str, dict[int, float]]

_GENERATION = "/GenOutputbyFuelHourly/PUB_GenOutputbyFuelHourly_%Y.xml"
_FLOWS = "/IntertieScheduleFlowYear/PUB_IntertieScheduleFlowYear_%Y.csv"
# Its `OTHER` is taken to be batteries, and `CONTROL ACTIONS` is no generation.
_FUELS = {"NUCLEAR": "nuclear", "GAS": "gas", "HYDRO": "hydro", "WIND": "wind", "SOLAR": "solar", "BIOFUEL": "biomass"}
# By how an intertie's name begins.
_NEIGHBOURS = {
    "MANITOBA": "CA-MB", "MICHIGAN": "US-MIDW-MISO", "MINNESOTA": "US-MIDW-MISO", "NEW-YORK": "US-NY-NYIS",
    "PQ": "CA-QC",
}  # fmt: skip
_CLOCK = -5 * HOUR  # All year.


class Ieso(MixProvider):
    """Covers generators of 20 MW or more."""

    name = "ieso"
    url = "https://reports-public.ieso.ca/public"
    credit = (
        "Copyright © 2004-2022 Independent Electricity System Operator, all rights reserved. "
        "This information is subject to the Terms of Use set out in the IESO's website (www.ieso.ca)"
    )
    threads = 1

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        fuels, imports = defaultdict[str, dict[int, float]](dict), defaultdict[str, dict[int, float]](dict)
        for columns in self.yearly(_GENERATION, _read_generation, start + _CLOCK, end + _CLOCK):
            for fuel, points in columns.items():
                fuels[fuel] |= points
        for columns in self.yearly(_FLOWS, _read_imports, start + _CLOCK, end + _CLOCK) if with_flows else ():
            for zone, points in columns.items():
                imports[zone] |= points
        plants = [Plant(fuel, on_axis(points, start, end, HOUR)) for fuel, points in fuels.items()]
        return Report(plants, {zone: on_axis(points, start, end, HOUR) for zone, points in imports.items()})


def _read_generation(file: bytes) -> Columns:
    try:
        days = ElementTree.fromstring(file).findall(".//{*}DailyData")
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from None
    found: Columns = defaultdict(dict)
    for day in days:
        for hour in day.iterfind("{*}HourlyData"):
            time = _instant(day.findtext("{*}Day", ""), hour.findtext("{*}Hour", ""))
            for total in hour.iterfind("{*}FuelTotal"):
                fuel = _FUELS.get(total.findtext("{*}Fuel", "").strip())
                if fuel and (output := total.findtext("{*}EnergyValue/{*}Output")):
                    found[fuel][time] = float(output)
    return found


def _read_imports(file: bytes) -> Columns:
    """Under its remarks, a row names each column's intertie, and the next says which hold physical exports."""
    interties, kinds, *rows = (row for row in csv.reader(file.decode().splitlines()) if row and row[0][:1] != "\\")
    zones = {}
    for position, (intertie, kind) in enumerate(zip(interties, kinds, strict=True)):
        if kind == "Flow" and intertie != "Total":
            zones[position] = next((zone for name, zone in _NEIGHBOURS.items() if intertie.startswith(name)), intertie)
    found: Columns = {zone: defaultdict(float) for zone in zones.values()}
    for row in rows:
        if len(row) < len(kinds):
            raise ValueError(f"its row of {row[0]} is cut short")
        exports = {position: float(row[position] or "nan") for position in zones}
        if any(exports.values()):  # An hour of nothing but zeros was not measured.
            for position, export in exports.items():
                found[zones[position]][_instant(*row[:2])] -= export
    return found


def _instant(day: str, hour_ending: str) -> int:
    return parse_time(day.strip()) + (int(hour_ending) - 1) * HOUR - _CLOCK
