"""The Carbon Aware SDK's JSON: its observations, its forecasts, and the files of its JSON data source."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class CarbonAware(Layout):
    own_names: ClassVar[Names] = {
        "grid": "location",
        "carbon_intensity": "rating|value",
        "ignore": "duration|(generated|requested|data start|data end) at|window size",
    }
    json_lists = ("emissions", "emissionsdata", "forecastdata")
    note = "the SDK states no basis; if its source was WattTime, pass --basis direct --signal marginal"
    forecasts_as_intensity = True

    def recognises(self) -> bool:
        if self.has("carbon intensity.*") or not self.has("location"):
            return False
        return self.has("rating") or (self.has("value") and self.has("duration"))
