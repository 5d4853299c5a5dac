"""Electricity Maps: the portal's CSV under either header, and the API's JSON."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class ElectricityMaps(Layout):
    names: ClassVar[Names] = {
        "estimated": "data estimated",
        "basis": "emission factor type",
        "ignore": "country|zone name|data source|(data )?estimation method|(updated|created) at|temporal granularity"
        "|(low carbon|carbon free energy|renewable( energy)?) percentage.*",
    }
    own_names: ClassVar[Names] = {"ignore": "disclaimer"}
    json_lists = ("history", "data", "forecast")
    forecasts_as_intensity = True
    usual_accounting = "consumption"

    def recognises(self) -> bool:
        is_download = self.has("zone name") and self.has("zone id") and self.has("datetime utc")
        return is_download or ("carbonIntensity" in self.header and self.has("zone"))
