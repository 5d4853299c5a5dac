"""RTE's éCO2mix, for France, from its own site or from ODRÉ."""

from typing import ClassVar

from lowtide.data.fuzzy_match import fold
from lowtide.sdk.files.layouts.base import Layout, Names

_STAMP = "date (et )?heure"


class Rte(Layout):
    own_names: ClassVar[Names] = {
        "grid": "perimetre|(libelle )?region",
        "time": f"{_STAMP}|heures?",
        "carbon_intensity": "taux (de )?co2.*",
        "oil": "fioul( mw)?",
        "coal": "charbon( mw)?",
        "gas": "gaz( mw)?",
        "nuclear": "nucleaire( mw)?",
        "wind": "eolien( mw)?",
        "solar": "solaire( mw)?",
        "hydro": "hydraulique( mw)?",
        "biomass": "bioenergies( mw)?",
        # Demand, trade and storage, then the parts of sources whose totals are read.
        "ignore": "nature|code insee.*|(consommation|prevision|ech|tco|tch|pompage|(de)?stockage)( .*)?"
        "|(fioul|gaz|hydraulique|bioenergies|eolien) .+",
    }
    timezone = "Europe/Paris"
    date_order = "dmy"
    pads_days = True
    scope = "direct"
    usual_accounting = "generation"

    def recognises(self) -> bool:
        return self.has(f"{_STAMP}|heures?") and self.has("taux (de )?co2.*|nucl[eé]aire( mw)?")

    def own_role(self, words: str) -> str | None:
        if words in ("date", "heure", "heures") and self.has(_STAMP):
            return "ignore"  # The whole stamp has the offset from UTC too.
        return super().own_role(fold(words))

    def groups_thousands(self) -> bool:
        return True

    def grid_id(self, label: str | None) -> str:
        return "FR" if label is None or label.lower() == "france" else label
