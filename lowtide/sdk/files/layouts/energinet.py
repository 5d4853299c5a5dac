"""Energinet's Energi Data Service: the CO2 of Danish consumption and its forecast, as CSV or JSON."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class Energinet(Layout):
    own_names: ClassVar[Names] = {
        "time": "minutes5 ?(utc|dk)",
        "grid": "price ?area",
        "carbon_intensity": "co2 ?emission",
        "ignore": "total|filters|limit|dataset|sort",
    }
    json_lists = ("records",)
    timezone = "Europe/Copenhagen"
    forecasts_as_intensity = True
    scope = "direct"
    usual_accounting = "consumption"

    def recognises(self) -> bool:
        return self.has(self.own_names["time"]) and self.has(self.own_names["carbon_intensity"])

    def own_role(self, words: str) -> str | None:
        return "ignore" if words == "minutes5dk" and self.has("minutes5utc") else super().own_role(words)
