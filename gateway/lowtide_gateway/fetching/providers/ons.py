"""ONS: generation and flows for Brazil and its four subsystems, a day or two late. Needs no key."""

import csv
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lowtide.data.energy_storage import Plant
from lowtide.data.series import Floats
from lowtide.data.times import HOUR, parse_time
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, on_axis

_ZONES = {"SIN": "BR", "N": "BR-N", "NE": "BR-NE", "S": "BR-S", "SE": "BR-CS"}
_ABROAD = {"Argentina": "AR", "Uruguai": "UY", "Paraguai": "PY"}  # All are tied to the south.
# It reports all thermal plants as one, nuclear included. Each zone has its own factor for them.
_FUELS = {"val_gerhidraulica": "hydro", "val_gertermica": "other", "val_gereolica": "wind", "val_gersolar": "solar"}
_CLOCK = -3 * HOUR
_MOST_IMBALANCE = 0.05  # Of the load.


class Ons(MixProvider):
    """Raises InvalidInputError for an unknown subsystem."""

    name = "ons"
    url = "https://ons-aws-prod-opendata.s3.amazonaws.com/dataset"
    credit = "Generation data by ONS, Brazil (CC BY)"
    threads = 1

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        area = self.code(place).upper()
        if area not in _ZONES:
            raise InvalidInputError(f"ons has no subsystem {area!r}; it has {', '.join(_ZONES)}")
        balance = self._rows("balanco_energia_subsistema", start, end)
        rows = {time: row for time, row in balance if row["id_subsistema"] == area}

        def column(name: str) -> Floats:
            return on_axis({time: _number(row[name]) for time, row in rows.items()}, start, end, HOUR)

        amounts = {name: column(name) for name in _FUELS}
        # For months at a time, its files have had hours that lack most of a source.
        imbalance = np.nansum(list(amounts.values()), 0) - column("val_carga") - column("val_intercambio")
        is_wrong = np.abs(imbalance) > _MOST_IMBALANCE * column("val_carga")
        plants = [Plant(fuel, np.where(is_wrong, np.nan, amounts[name])) for name, fuel in _FUELS.items()]
        return Report(plants, self._imports(area, start, end) if with_flows and rows else {})

    def _imports(self, area: str, start: int, end: int) -> dict[str, Floats]:
        found = defaultdict[str, dict[int, float | None]](dict)
        for time, row in self._rows("intercambio_nacional", start, end) if area != "SIN" else ():
            sender, receiver = row["id_subsistema_origem"], row["id_subsistema_destino"]
            if receiver == area:
                found[_ZONES[sender]][time] = _number(row["val_intercambiomwmed"])
            elif sender == area:
                found[_ZONES[receiver]][time] = -_number(row["val_intercambiomwmed"])
        for time, row in self._rows("intercambio_internacional", start, end) if area in ("S", "SIN") else ():
            country = row["nom_paisdestino"]
            found[_ABROAD.get(country, country)][time] = -_number(row["val_intercambiomwmed"])
        return {zone: on_axis(points, start, end, HOUR) for zone, points in found.items()}

    def _rows(self, data_set: str, start: int, end: int) -> Iterator[tuple[int, dict[str, str]]]:
        for rows in self.yearly(f"/{data_set}_ho/{data_set.upper()}_%Y.csv", _read, start + _CLOCK, end + _CLOCK):
            for row in rows:
                if start <= (time := parse_time(row["din_instante"]) - _CLOCK) < end:
                    yield time, row


def _read(file: bytes) -> list[dict[str, str]]:
    """Raises ValueError for any other text, or a file that ends inside a row."""
    header, *lines = csv.reader(file.decode("utf-8-sig").strip().splitlines(), delimiter=";")
    if "din_instante" not in header:
        raise ValueError("it is no table of hours")
    return [dict(zip(header, map(str.strip, line), strict=True)) for line in lines]


def _number(cell: str) -> float:
    return float(cell or "nan")
