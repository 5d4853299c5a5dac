"""Home Assistant's history download: a row for each change of each sensor."""

import re
from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class HomeAssistant(Layout):
    own_names: ClassVar[Names] = {"grid": "entity id", "carbon_intensity": "state", "time": "last (changed|updated)"}
    note = "Home Assistant's history states no unit; it is read as g/kWh unless --unit names another"

    def recognises(self) -> bool:
        return self.has("entity id") and self.has("state")

    def own_role(self, words: str) -> str | None:
        return "ignore" if words == "last updated" and self.has("last changed") else super().own_role(words)

    def is_grid(self, label: str) -> bool:
        name = label.lower()
        return bool(re.search("co2|carbon|intensity", name)) and not re.search("percent|fossil|ppm|dioxide", name)
