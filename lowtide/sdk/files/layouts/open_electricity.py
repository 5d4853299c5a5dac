"""Open Electricity's export, for Australia. It keeps market time, which has no summer time."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names

_PLANTS = {
    "coal": "coal( brown| black)?",
    "gas": "gas( ccgt| ocgt| steam| reciprocating| waste coal mine)?",
    "oil": "distillate",
    "biomass": "bioenergy( biomass| biogas)?",
    "solar": "solar( utility| rooftop)?",
}
_WEST = "Australia/Perth"


class OpenElectricity(Layout):
    own_names: ClassVar[Names] = {
        **{source: f"{plants} (mw|gwh)" for source, plants in _PLANTS.items()},
        "ignore": "(pumps|imports|exports|temperature) .*|.*(emissions vol|market value|price|curtailment) .*",
    }
    timezone = "Australia/Brisbane"
    scope = "direct"
    usual_accounting = "generation"

    def recognises(self) -> bool:
        is_own = r"emissions intensity kgco ?2?e mwh|(solar (utility|rooftop)|coal (black|brown)) (mw|gwh)"
        return self.has("date") and self.has(is_own) and any(" - " in name for name in self.header)

    def clock(self, asked: str | None) -> str | None:
        if asked and not asked.startswith("Australia/"):
            return asked
        # Someone in Sydney names that zone for a job's deadline, and the file is in market time all the same.
        return _WEST if asked == _WEST or "western australia" in self.stem.lower() else self.timezone
