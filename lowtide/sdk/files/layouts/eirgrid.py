"""EirGrid's Smart Grid Dashboard: its download, its API's JSON, and the API's rows saved without a header."""

import re
from collections.abc import Sequence
from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class EirGrid(Layout):
    own_names: ClassVar[Names] = {
        "time": "effective time",
        "ignore": "field name|error message|last updated|status",
    }
    json_lists = ("rows",)
    timezone = "Europe/Dublin"
    date_order = "dmy"
    scope = "direct"
    usual_accounting = "generation"

    def recognises(self) -> bool:
        is_download = "date & time" in map(str.lower, self.header) and self.has("co2 intensity.*")
        return self.has("region") and (is_download or (self.has("effective time") and self.has("field name")))

    def own_role(self, words: str) -> str | None:
        if words == "value":  # The API gives demand and wind in the same form.
            return "carbon_intensity" if self.first_row.get("fieldname") == "CO2_INTENSITY" else "ignore"
        return super().own_role(words)

    @staticmethod
    def header_for(first_row: Sequence[str]) -> list[str] | None:
        is_own = re.fullmatch(r"[^|]+\|[A-Z0-9_]+\|(ROI|NI|ALL)\|[^|]*\|*", "|".join(map(str.strip, first_row)))
        return ["EffectiveTime", "FieldName", "Region", "Value"] if is_own else None
