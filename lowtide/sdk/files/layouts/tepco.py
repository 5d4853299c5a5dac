"""TEPCO's supply and demand by area. It has only a mix."""

from typing import ClassVar

from lowtide.sdk.files.layouts.base import Layout, Names


class Tepco(Layout):
    own_names: ClassVar[Names] = {
        "nuclear": "原子力",
        "gas": "火力 lng",
        "coal": "火力 石炭",
        "oil": "火力 石油",
        "hydro": "水力|揚水",
        "geothermal": "地熱",
        "biomass": "バイオマス",
        "solar": "太陽光発電実績",
        "wind": "風力発電実績",
        "other": "(火力 )?その他",
        "ignore": "エリア需要|.*出力制御量|蓄電池|連系線|合計",  # Demand, curtailment, batteries, trade and the total.
    }
    timezone = "Asia/Tokyo"

    def recognises(self) -> bool:
        return self.has("エリア需要") and self.has("火力 lng")
