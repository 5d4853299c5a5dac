"""CarbonCast's data sets, which state their grid and basis only in the file's name."""

import re

from lowtide.data.series import Accounting, Basis
from lowtide.sdk.files.headers import Column, words_of
from lowtide.sdk.files.layouts.base import Layout

_SUFFIX = re.compile(r"_(direct|lifecycle)_emissions$")


class CarbonCast(Layout):
    def recognises(self) -> bool:
        return (self.has("utc time") and not self.has("area")) or bool(_SUFFIX.search(self.stem))

    def grid_id(self, label: str | None) -> str:
        return label or _SUFFIX.sub("", self.stem)

    def basis(self, intensity: Column | None) -> Basis | None:
        return Basis("direct") if self.has("utc time") and "direct" in words_of(self.stem).split() else None

    def accounting(self, intensity: Column) -> Accounting | None:
        return "generation" if _SUFFIX.search(self.stem) else None
