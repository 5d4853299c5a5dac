"""NESO, for Great Britain: the historic generation mix, the Carbon Intensity site's download, and its API's JSON."""

from typing import ClassVar

from lowtide.data.series import Basis
from lowtide.sdk.files.headers import Column
from lowtide.sdk.files.layouts.base import Layout, Names


class Neso(Layout):
    names: ClassVar[Names] = {"wind": "wind emb( [mg]wh?)?", "ignore": ".* perc|imports|generation"}
    own_names: ClassVar[Names] = {"time": "from", "forecast": "intensity forecast", "ignore": "to|intensity index"}
    json_lists = ("data",)
    sums_plants = True
    usual_accounting = "consumption"

    def recognises(self) -> bool:
        is_mix = self.has("zero carbon") and self.has("carbon intensity")
        is_download = all(
            map(self.has, ("actual carbon intensity.*", "forecast carbon intensity.*", "index|datetime utc"))
        )
        return is_mix or is_download or (self.has("from") and self.has("intensity actual"))

    def grid_id(self, label: str | None) -> str:
        return label or "GB"

    def basis(self, intensity: Column | None) -> Basis | None:
        return Basis("direct")
