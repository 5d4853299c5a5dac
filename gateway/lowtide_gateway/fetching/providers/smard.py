"""SMARD, by the Bundesnetzagentur: Germany's generation by fuel and flows. Needs no key."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from lowtide.data.energy_storage import Plant
from lowtide.data.series import Floats
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Report, on_axis
from lowtide_gateway.fetching.providers.http import RefusedError

_PUMPED_STORAGE = 4070
# By the number of their series.
_FUELS = {
    1223: "lignite", 4069: "coal", 4071: "gas", 1227: "other", 1226: "hydro", _PUMPED_STORAGE: "hydro", 4066: "biomass",
    4067: "wind", 1225: "wind", 4068: "solar", 1228: "other_renewable", 1224: "nuclear",
}  # fmt: skip
_NET_EXPORTS = {
    4931: "AT", 4995: "BE", 4934: "CH", 4935: "CZ", 4927: "DK", 4928: "FR", 4929: "LU", 4930: "NL", 4991: "NO",
    4932: "PL", 4933: "SE",
}  # fmt: skip


class Smard(MixProvider):
    """It has a file for each series and week. Raises InvalidInputError for any zone but Germany."""

    name = "smard"
    url = "https://www.smard.de/app/chart_data"
    credit = "Bundesnetzagentur | SMARD.de (CC BY 4.0)"
    threads = 1

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        if self.code(place).upper() != "DE":
            raise InvalidInputError("smard has only the zone DE")
        plants = [Plant(fuel, self._series(n, start, end), n == _PUMPED_STORAGE) for n, fuel in _FUELS.items()]
        imports = {zone: -self._series(n, start, end) for n, zone in _NET_EXPORTS.items() if with_flows}
        return Report(plants, imports)

    def _series(self, number: int, start: int, end: int) -> Floats:
        """MWh in each hour, which is mean MW."""
        points: dict[int, float | None] = {}
        monday = datetime.fromtimestamp(start, ZoneInfo("Europe/Berlin")).replace(hour=0, fold=0)
        monday -= timedelta(monday.weekday())
        while (week := int(monday.timestamp())) < end:
            try:
                reply = self.http.json(f"/{number}/DE/{number}_DE_hour_{1000 * week}.json")
                points |= {milliseconds // 1000: amount for milliseconds, amount in reply.get("series") or []}
            except RefusedError as error:
                if error.status != 404:  # A week that has only just begun, or nuclear power since 2023.
                    raise
            monday += timedelta(7)
        return on_axis(points, start, end, HOUR)
