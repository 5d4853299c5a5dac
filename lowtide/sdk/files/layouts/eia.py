"""The US Energy Information Administration: the Grid Monitor's export, and the six-month balance files."""

import re
from typing import ClassVar

import numpy as np

from lowtide.data.eia_clock import hour_starts
from lowtide.data.series import Ints
from lowtide.data.times import HOUR
from lowtide.sdk.files.headers import role_in
from lowtide.sdk.files.layouts.base import Layout, Names, Numbers

_FUELS = {
    "coal": "coal",
    "gas": "(natural |nat )?gas",
    "oil": "oil|petroleum|all petroleum products",
    "nuclear": "nuclear",
    "hydro": "hydro|hydropower.*|(hydroelectric )?pumped storage",
    "wind": "wind|wind with.*",
    "solar": "solar|solar with.*",
    "biomass": "biomass",
    "geothermal": "geothermal",
    "other": "(other|unknown)( fuel sources)?",
}
FUEL_CODES = {
    "col": "coal", "ng": "gas", "nuc": "nuclear", "wat": "hydro", "wnd": "wind", "sun": "solar", "geo": "geothermal",
    "oth": "other",
}  # fmt: skip
_GENERATION = {
    source: rf"(?!.*(imputed|adjusted)$)"
    rf"(({fuel})( [mg]wh?)?|(\w+ )?({fuel}) generation mwh?|net generation mw from ({fuel}))"
    for source, fuel in _FUELS.items()
}
_HOUR_ENDING = "timestamp hour ending|utc time at end of hour"
_ADJUSTED = " adjusted"


class Eia(Layout):
    names: ClassVar[Names] = {
        **_GENERATION,
        "time": _HOUR_ENDING,
        "grid": "region code|ba code|balancing authority",
        "ignore": r".*\b(demand|interchange|net generation$|total generation|net generation mwh?$).*"
        r"|.*\b(battery|energy) storage.*|.*\b(imputed|adjusted)"
        r"|data date|hour number|local time at end of hour|sum valid dibas mw",
    }
    date_order = "mdy"

    def recognises(self) -> bool:
        return self.has(f"{_HOUR_ENDING}|balancing authority|region code")

    def own_role(self, words: str) -> str | None:
        if words == "region" and self.has("balancing authority"):
            return "ignore"
        return role_in(_GENERATION, words.removesuffix(_ADJUSTED)) if words.endswith(_ADJUSTED) else None

    def groups_thousands(self) -> bool:
        return self.has("utc time at end of hour")

    def grid_id(self, label: str | None) -> str:
        # The Grid Monitor can say US48 on every row of a region that only its header names.
        matches = [re.match(r"([A-Z0-9]{2,4}) \w[\w ]* Generation \(", name) for name in self.header]
        regions = {match[1] for match in matches if match}
        return regions.pop() if len(regions) == 1 and label == "US48" else super().grid_id(label)

    def rearranged(self, grid: str, times: Ints, numbers: Numbers) -> tuple[Ints, Numbers]:
        numbers = _adjusted(numbers)
        if not self.has(_HOUR_ENDING):
            return times, numbers
        latest_first = np.argsort(times)[::-1]
        stamps = times[latest_first] + HOUR  # The reader has taken each stamp for the end of its hour.
        starts, kept = np.unique(hour_starts(grid, stamps), return_index=True)
        return starts, {column: values[latest_first[kept]] for column, values in numbers.items()}


def _adjusted(numbers: Numbers) -> Numbers:
    """Each fuel once: as EIA adjusted it, and as reported where that is blank."""
    reported = {column.words: column for column in numbers}
    merged = dict(numbers)
    for column, values in numbers.items():
        fuel = column.words.removesuffix(_ADJUSTED).replace(" witho ", " with ")  # EIA's header has this typo.
        if column.words.endswith(_ADJUSTED) and fuel in reported:
            merged[column] = np.where(np.isnan(values), numbers[reported[fuel]], values)
            merged.pop(reported[fuel], None)
    return merged
