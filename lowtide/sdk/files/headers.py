"""What a column's name says in any table. The names that publishers use are in `layouts`."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lowtide.data.mix import SOURCES
from lowtide.data.series import Scope, Signal
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.zone_names import ABBREVIATIONS

ROLES = (
    "time",
    "issue_time",
    "grid",
    "carbon_intensity",
    "forecast",
    "lower",
    "upper",
    "estimated",
    "to_grid",
    "export_mw",
    "production_type",
    "production",
    "price",
    "energy",
    "ignore",
    *SOURCES,
)
# What one of each unit is in g/kWh.
UNITS = {"g/kWh": 1.0, "kg/MWh": 1.0, "lb/MWh": 0.45359237, "kg/kWh": 1000.0, "t/MWh": 1000.0, "lb/kWh": 453.59237}
UNIT_SPELLINGS = {"lbs/MWh": "lb/MWh", "gCO2eq/kWh": "g/kWh"}  # What else a user may type for one.

_UNIT = re.compile(r"\b(g|grams?|kg|lbs?|pounds?|t|tonnes?) ?(?:of )?(?:co ?2? ?(?:eq?)?)? ?(?:per )?(kwh|mwh)\b")
_UNIT_LABEL = re.compile(
    r"(units?( of measure(ment)?)?|einheit|(all )?(values|figures|data)|((carbon|co2|emissions?) )?intensity)"
    r"( is| are)?( in)? (?=(k?g|grams?|lbs?|pounds?|t|tons?|tonnes?)(co2\w*)? \w)"
)
_INTENSITY = re.compile(r"(actual )?((carbon|co2|emissions?) ?)?intensity\b")
_FUELS = {
    "coal": "(hard |brown )?coal|lignite",
    "gas": "(natural |nat )?gas|dual fuel",
    "oil": "oil|petroleum",
    "nuclear": "nuclear",
    "hydro": "(large |small )?hydro|hydropower|(hydro )?pumped (storage|hydro|hydro storage)",
    "wind": "wind( o(n|ff)shore)?|o(n|ff)shore wind",
    "solar": "solar|solar pv|pv",
    "biomass": "biomass|biofuels?|biogas",
    "geothermal": "geothermal",
    "other": "others?|unknown|other (fossil fuels|renewables)",
}
_ZONE = rf"( ({ABBREVIATIONS})( \d+)*)?"
_NAMES = {
    **{source: rf"({fuel})( generation)?( [kmg]wh?)?" for source, fuel in _FUELS.items()},
    "time": rf"(utc )?(time|timestamp|time stamp|datetime|date time|valid time|period|hour)( local)?{_ZONE}",
    "date": f"date{_ZONE}",
    "time_zone": r"time ?zone|tz|(utc|tz|gmt|time ?zone) offset( (hours|minutes|seconds))?",
    "issue_time": f"issue time{_ZONE}",
    "grid": r"grid( id)?|zone( id)?|region",
    "estimated": r"(is )?estimated",
    "imputed": r"imputed",
    "total": r"low carbon|zero carbon|renewable|fossil",
    "basis": r"basis",
    "accounting": r"accounting|flow traced",
    "unit": r"(meta |value |intensity )?units?( of measure(ment)?)?",
    "forecast": r"forecast( carbon intensity.*| (g|kg|lbs?|t) ?(co2\w* )?(per )?[km]wh)?",
    "lower": r"lower",
    "upper": r"upper",
    "ignore": r"|unnamed.*|index( level \d+)?|suspect",
}


@dataclass(frozen=True)
class Column:
    """One column of a header: where it is, and what its name says that it holds."""

    position: int
    name: str
    role: str  # One of `ROLES` or the keys of `_NAMES`, or "unknown".
    scope: Scope | None = None
    signal: Signal | None = None
    unit: str | None = None  # A key of `UNITS`, "unknown", or None if the name states none and so means g/kWh.
    assigned: bool = False  # Whether the user gave it its role.
    measure: str = ""  # The unit, of any kind, that stands below its name or in its cells.

    @property
    def words(self) -> str:
        """The name as lower-case words, without punctuation."""
        return words_of(self.name)


def words_of(name: str) -> str:
    """`Carbon Intensity gCO₂eq/kWh (LCA)` as `carbon intensity gco2eq kwh lca`."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).lower()))


def spellings(name: str) -> list[str]:
    """The name's words, and if it is in camel case, also those that its capitals begin."""
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return list(dict.fromkeys([words_of(name), words_of(camel_case_split)]))


def role_in(names: Mapping[str, str], words: str) -> str | None:
    """Of patterns by role, the first role whose pattern matches all of the words."""
    return next((role for role, pattern in names.items() if re.fullmatch(pattern, words)), None)


def plain_column(position: int, name: str, words: str) -> Column | None:
    """The column, if `words`, a spelling of its name, mean the same in any table."""
    if _INTENSITY.match(words):
        return _intensity(position, name, words)
    role = role_in(_NAMES, words)
    return Column(position, name, role) if role else None


def unit_in(text: str) -> str | None:
    """The unit of intensity that a text mentions: a key of `UNITS`, None for none, "unknown" for another or several."""
    units = [_unit(found) or "" for found in _UNIT.finditer(words_of(text))]
    return "unknown" if len(set(map(UNITS.get, units))) > 1 else next(iter(units), None)


def units_stated(title: Sequence[str]) -> set[str]:
    """The units that a row above the header gives as those of the values, as `Unit: lb/MWh` does."""
    parts = [words_of(part) for cell in title for part in re.split(r"[,;|]|\. ", cell)]
    rests = [" ".join(parts[start : start + 2]) for start in range(len(parts))]
    labelled = [rest[label.end() :] for rest in rests if (label := _UNIT_LABEL.match(rest))]
    return {_unit(_UNIT.match(rest)) or "unknown" for rest in labelled}


def check_roles(assigned: Mapping[str, str]) -> None:
    """Raise `InvalidInputError` if the user gave a column a role that is not in `ROLES`."""
    for role in assigned.values():
        if role not in ROLES:
            raise InvalidInputError(f"--column takes NAME=ROLE, and the roles are {', '.join(ROLES)}")


def _intensity(position: int, name: str, words: str) -> Column:
    scope: Scope | None = None
    if "direct" in words:
        scope = "direct"
    elif re.search("lca|life ?cycle", words):
        scope = "lifecycle"
    signal: Signal | None = "marginal" if "marginal" in words else None
    rest = re.sub(r"^.*?intensity|direct|lca|life ?cycle|marginal|average|avg|actual", "", words).strip()
    unit = _unit(_UNIT.fullmatch(rest) or _UNIT.fullmatch(rest.replace(" ", "")))
    if rest and not unit:
        unit = "unknown"
    return Column(position, name, "carbon_intensity", scope, signal, unit)


def _unit(stated: re.Match[str] | None) -> str | None:
    if not stated:
        return None
    mass = {"g": "g", "k": "kg", "l": "lb", "p": "lb", "t": "t"}[stated[1][0]]
    energy = "kWh" if stated[2] == "kwh" else "MWh"
    unit = f"{mass}/{energy}"
    return unit if unit in UNITS else "unknown"
