"""The Bundesnetzagentur's SMARD: actual generation, in German or English. A file does not name its area."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names

_PLANTS = {
    "biomass": "biomasse?",
    "hydro": "wasserkraft|pumpspeicher|hydropower|hydro pumped storage",
    "wind": "wind o(n|ff)shore",
    "solar": "photovoltaik|photovoltaics",
    "nuclear": "kernenergie|nuclear",
    "coal": "braunkohle|steinkohle|lignite|hard coal",
    "gas": "erdgas|fossil gas",
    "other": "sonstige (erneuerbare|konventionelle)|other (renewable|conventional)",
}
_UNIT = r"( mwh?( \w*aufl\w+( \w+)?| \w+ (aufl\w+( \w+)?|resolutions?))?)?"  # Newer files add the resolution.


class Smard(Layout):
    names: ClassVar[Names] = {source: f"({plants}){_UNIT}" for source, plants in _PLANTS.items()}
    own_names: ClassVar[Names] = {
        "date": "datum",
        "time": "uhrzeit|anfang|datum von|time of day|start( date)?",
        "ignore": "ende|datum bis|end( date)?",
    }
    timezone = "Europe/Berlin"

    def recognises(self) -> bool:
        has_its_time = self.has(f"{self.own_names['time']}|datum")
        return has_its_time and self.has("(photovoltai(k|cs)|erdgas|fossil gas|braunkohle|lignite) mwh.*")

    def groups_thousands(self) -> bool:
        return True
