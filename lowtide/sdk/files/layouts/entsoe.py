"""ENTSO-E's generation by production type: wide under its old or new names, long, or as entsoe-py saves it."""

import re
from typing import ClassVar

from lowtide.data.energy_storage import is_left_out
from lowtide.data.mix import entsoe_source
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.layouts.base import Layout, Names

_TYPES = {
    "coal": "fossil (brown coal lignite|coal derived gas|hard coal|peat)",
    "gas": "fossil gas",
    "oil": "fossil oil( shale)?",
    "nuclear": "nuclear",
    "hydro": "hydro (pumped storage|run of river( and pou?ndage)?|water reservoir)|marine",
    "wind": "wind o(n|ff)shore",
    "solar": "solar",
    "biomass": "biomass|waste",
    "geothermal": "geothermal",
    "other": "other( renewable)?",
}


class Entsoe(Layout):
    names: ClassVar[Names] = {
        **{source: f"({types})( actual aggregated)?( mw)?" for source, types in _TYPES.items()},
        "time": "(utc )?mtu( .*)?",
        "grid": "area|area display name",
        "production_type": "production type",
        "production": "generation mw|actual generation output( mw)?",
        "ignore": ".*actual consumption.*|resolution code|area (type )?code|(area )?map code|update time.*",
    }

    def recognises(self) -> bool:
        return self.has("area|mtu( .*)?|production type|.* actual aggregated mw")

    def own_role(self, words: str) -> str | None:
        return self.plant_source(words) if words.endswith("actual aggregated mw") else None

    def grid_id(self, label: str | None) -> str:
        if label is None or not self.has("area"):
            return super().grid_id(label)
        return re.sub(r"^[A-Z]{3}\||^.*\((.+)\)$", r"\1", label)  # `BZN|FI` and `Switzerland (CH)`.

    @staticmethod
    def plant_source(kind: str) -> str | None:
        try:
            return "ignore" if is_left_out(kind) else entsoe_source(kind) or "ignore"
        except InvalidInputError:
            return None
