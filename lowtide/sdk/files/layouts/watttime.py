"""WattTime's JSON, and its CSV, which states no unit, and its region and signal only in the file's name."""

import re
from typing import ClassVar

from lowtide.data.series import Accounting, Basis
from lowtide.sdk.files.headers import Column, words_of
from lowtide.sdk.files.layouts.base import Layout, Names

_SUFFIX = re.compile(r"_co2_[am]oer_.*")
_VALUES = "value|moer|aoer"


class WattTime(Layout):
    names: ClassVar[Names] = {
        "time": "point time( utc| gmt| local)?|utc point time",
        "carbon_intensity": _VALUES,
        "ignore": "moer version|frequency|version",
    }
    own_names: ClassVar[Names] = {"grid": "meta region", "ignore": "meta (?!units).*"}
    json_lists = ("data",)
    forecasts_as_intensity = True

    def recognises(self) -> bool:
        return self.has("point time|moer") or bool(_SUFFIX.search(self.stem))

    def grid_id(self, label: str | None) -> str:
        return label or _SUFFIX.sub("", self.stem)

    def basis(self, intensity: Column | None) -> Basis | None:
        if not (intensity and re.fullmatch(_VALUES, intensity.words) and self.has("point time|moer")):
            return None
        signal = self.first_row.get("meta signal type") or self.stem
        said = words_of(signal).split() if intensity.words == "value" else [intensity.words]
        return Basis("direct", "average" if "aoer" in said else "marginal")

    def accounting(self, intensity: Column) -> Accounting | None:
        basis = self.basis(intensity)
        if not basis:
            return None
        return "consumption" if basis.signal == "marginal" else "generation"
