"""Energy-Charts, by Fraunhofer ISE: generation by type, flows and prices, for European countries. Needs no key."""

from collections.abc import Mapping

import numpy as np

from lowtide.data.energy_storage import Plant, also_charges, is_left_out
from lowtide.data.mix import entsoe_fuel
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.data.zones import find_zone
from lowtide.errors import InvalidInputError, NotFoundError, NotReadyError
from lowtide.serving.logs import get_logger
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, hourly_means, on_axis, spans, stamp
from lowtide_gateway.fetching.providers.http import RefusedError
from lowtide_gateway.fetching.providers.rate_limiting import RateLimit
from lowtide_gateway.store.prices import PriceList

_LONGEST_REQUEST = 366 * DAY  # It limits the number of requests, not their size.
_TIME_FORM = "%Y-%m-%dT%H:%MZ"
# Beside generation, a reply lists demand, trade, charging and percentages.
_NOT_GENERATION = ("load", "share", "consumption", "battery", "cross border")
# The neighbours that the catalogue does not know by these names.
_NEIGHBOURS = {
    "Armenia": "AM", "Azerbaijan": "AZ", "Belarus": "BY", "Bosnia-Herzegovina": "BA", "Russia": "RU", "Ukraine": "UA",
    "Slovak Republic": "SK",
}  # fmt: skip
# By zone, the bidding zones whose prices it passes on under CC BY 4.0. Those of the others are for private use only.
BIDDING_ZONES = {
    **{zone: zone for zone in ("AT", "BE", "CH", "CZ", "FR", "HU", "NL", "PL", "SI")},
    "DE": "DE-LU", "LU": "DE-LU", "DK-DK1": "DK1", "DK-DK2": "DK2", "IT-NO": "IT-North",
    "NO-NO2": "NO2", "SE-SE4": "SE4",
}  # fmt: skip
PRICE_CREDIT = "Prices by Bundesnetzagentur | SMARD.de, through Energy-Charts.info (CC BY 4.0)"
_LONGEST_FLOW_LAG = 4 * HOUR
_RUNNING_GW = 0.05
_DEPRECATED = "energycharts says that a route which Lowtide calls will be withdrawn; upgrade Lowtide"
_log = get_logger("energycharts")


class EnergyCharts(MixProvider):
    """Gives the hourly mix of public generation, without batteries."""

    name = "energycharts"
    url = "https://api.energy-charts.info"
    credit = "Generation data by Energy-Charts.info (CC BY 4.0)"
    limits = (RateLimit(burst=4, calls=2, seconds=MINUTE),)  # For each route.
    threads = 2

    def has_flows(self, place: Place) -> bool:
        return _country(place) not in ("all", "eu")

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        notes: list[str] = []
        plants = []
        for name, amounts in self._hourly("public_power", "production_types", place, start, end, notes).items():
            if fuel := _fuel_of(name, place):
                plants.append(Plant(fuel, amounts, also_charges(name)))
        is_island = _country(place) == "cy"
        imports = {}
        if with_flows and plants and not is_island:
            gigawatts = self._hourly("cbpf", "countries", place, start, end, notes)
            imports = {_zone_of(name): 1000 * flow for name, flow in gigawatts.items() if name != "sum"}
        return Report(plants, imports, is_island=is_island, notes=notes[:1])

    def prices(self, zone: str, start: int, end: int) -> PriceList:
        """The day-ahead prices that are known between two times, in EUR/MWh."""
        query = {"bzn": BIDDING_ZONES[zone], "start": stamp(start, _TIME_FORM), "end": stamp(end, _TIME_FORM)}
        reply = self.http.json("/price", query, route="price")
        if "CC BY" not in reply["license_info"] or reply["unit"].replace(" ", "") != "EUR/MWh":
            raise NotReadyError(f"{self.name} no longer gives them under CC BY in EUR/MWh")
        starts = np.array(reply["unix_seconds"] or [], np.int64)
        lengths = np.minimum(np.diff(starts), HOUR)
        if not len(lengths):
            raise NotFoundError(f"{self.name} has returned none")
        return PriceList.of(starts, starts + np.append(lengths, lengths[-1]), np.array(reply["price"], np.float64))

    def _hourly(
        self, route: str, field: str, place: Place, start: int, end: int, notes: list[str]
    ) -> Mapping[str, Floats]:
        """The hourly means of each series that a route lists under `field`. Adds to `notes`."""
        found: dict[str, dict[int, float | None]] = {}
        for first, stop in spans(start, end, _LONGEST_REQUEST):
            # Its ranges include their end.
            query = {"country": _country(place), "start": stamp(first, _TIME_FORM), "end": stamp(stop - 60, _TIME_FORM)}
            try:
                reply = self.http.json(f"/{route}", query, route=route)
            except RefusedError as error:
                if error.status != 404:  # The range begins after the last published value.
                    raise
                continue
            if reply.get("deprecated"):
                notes.append(_DEPRECATED)
            stamps = np.array(reply.get("unix_seconds") or [], np.int64)
            for series in reply.get(field) or []:
                values: Floats = np.array(series["data"], np.float64)
                if route == "cbpf" and stop == end:
                    values = _without_awaited(stamps, values)
                found.setdefault(series["name"], {}).update(hourly_means(stamps, values))
        return {name: on_axis(points, start, end, HOUR) for name, points in found.items()}


def _country(place: Place) -> str:
    return (place.settings.zone or place.grid).lower()


def _without_awaited(stamps: Ints, flow: Floats) -> Floats:
    """A border that has yet to report is given as exactly 0, so a running flow that has just ended so has gaps."""
    moving = np.flatnonzero(np.nan_to_num(flow))
    if len(moving) and abs(flow[moving[-1]]) >= _RUNNING_GW and stamps[-1] - stamps[moving[-1]] <= _LONGEST_FLOW_LAG:
        return np.where(stamps > stamps[moving[-1]], np.nan, flow)
    return flow


def _zone_of(country: str) -> str:
    zone = find_zone(country)
    return zone.id if zone else _NEIGHBOURS.get(country, country)


def _fuel_of(name: str, place: Place) -> str | None:
    """The fuel of one of a reply's series, or None if it is not generation. Its names follow ENTSO-E's."""
    if is_left_out(name) or any(word in name.lower() for word in _NOT_GENERATION):
        return None
    try:
        return entsoe_fuel(name)
    except InvalidInputError:
        # It may be a total or a price, which would swamp the mix if it were counted as `other`.
        _log.warning("an unknown series is left out", extra={"fields": {"grid": place.grid, "series": name}})
        return None
