"""Energy-Charts' export of generation, in English. It has only a mix, and does not name its country."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class EnergyCharts(Layout):
    own_names: ClassVar[Names] = {
        "ignore": "cross border electricity trading|(residual )?load( .*)?|renewable share of .*|day ahead auction.*"
    }
    timezone = "Europe/Berlin"  # For an export that spans a change of the clocks. Its header has just one offset.

    def recognises(self) -> bool:
        return self.has(r"date (gmt|utc) \d+") and self.has(f"{self.own_names['ignore']}|hydro run of river")
