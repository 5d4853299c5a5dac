"""Energinet: generation by fuel and flows, for Denmark and its two bidding zones. Needs no key."""

from collections.abc import Mapping

import numpy as np

from lowtide.data.energy_storage import Plant
from lowtide.data.series import Floats
from lowtide.data.times import HOUR, parse_time
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, on_axis, stamp
from lowtide_gateway.fetching.providers.rate_limiting import RateLimit

_TIME_FORM = "%Y-%m-%dT%H:%M"
_FUELS = {
    "OffshoreWindPower": "wind", "OnshoreWindPower": "wind", "HydroPower": "hydro", "SolarPower": "solar",
    "SolarPowerSelfCon": "solar", "Biomass": "biomass", "Biogas": "biomass", "Waste": "waste", "FossilGas": "gas",
    "FossilOil": "oil", "FossilHardCoal": "coal",
}  # fmt: skip
# Each zone's neighbours, by the end of their column's name.
_BORDERS = {
    "DK": {"Germany": "DE", "GreatBritain": "GB", "Netherlands": "NL", "Norway": "NO", "Sweden": "SE"},
    "DK1": {"Germany": "DE", "GreatBritain": "GB", "Netherlands": "NL", "Norway": "NO-NO2", "Sweden": "SE-SE3"}
    | {"GreatBelt": "DK-DK2"},
    "DK2": {"Germany": "DE", "Sweden": "SE-SE4", "GreatBelt": "DK-DK1"},
}


class Energinet(MixProvider):
    """Raises InvalidInputError for an unknown zone."""

    name = "energinet"
    url = "https://api.energidataservice.dk"
    credit = "Source: Energinet (www.energidataservice.dk), CC BY 4.0"
    limits = (RateLimit(burst=3, calls=3, seconds=10),)
    threads = 2

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        zone = self.code(place).upper()
        if zone not in _BORDERS:
            raise InvalidInputError(f"energinet has no zone {zone!r}; it has {', '.join(_BORDERS)}")
        query = {"start": stamp(start, _TIME_FORM), "end": stamp(end, _TIME_FORM), "timezone": "UTC", "limit": 0}
        reply = self.http.json("/dataset/GenerationProdTypeExchange", query)
        areas: dict[str, dict[int, Mapping[str, float | None]]] = {"DK1": {}, "DK2": {}} if zone == "DK" else {zone: {}}
        for record in reply.get("records") or []:
            areas.get(record["PriceArea"], {})[parse_time(record["TimeUTC"])] = record

        def summed(column: str) -> Floats:
            """Over the areas that have the column at all."""
            parts = [{time: row.get(column) for time, row in rows.items()} for rows in areas.values()]
            amounts = [on_axis(part, start, end, HOUR) for part in parts if set(part.values()) != {None}]
            return np.asarray(np.sum(amounts or [on_axis({}, start, end, HOUR)], axis=0))

        imports = {neighbour: summed(f"Exchange{name}") for name, neighbour in _BORDERS[zone].items()}
        return Report([Plant(fuel, summed(column)) for column, fuel in _FUELS.items()], imports)
