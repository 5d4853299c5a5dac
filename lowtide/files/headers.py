"""What each column of a file is, told from its name. This is all that is particular to each publisher."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from lowtide.data.mix import SOURCES, entsoe_source
from lowtide.data.series import Scope, Signal
from lowtide.errors import InvalidInputError

ROLES = (
    "time",
    "issue_time",
    "grid",
    "carbon_intensity",
    "forecast",
    "lower",
    "upper",
    "estimated",
    "ignore",
    *SOURCES,
)
# What one of each unit is in g/kWh.
UNITS = {"g/kWh": 1.0, "kg/MWh": 1.0, "lb/MWh": 0.45359237, "kg/kWh": 1000.0, "t/MWh": 1000.0, "lb/kWh": 453.59237}

_WATTTIME_SIGNALS: dict[str, Signal | None] = {"value": None, "moer": "marginal", "aoer": "average"}
_UNIT = re.compile(r"\b(g|kg|lbs?|t|tonnes?) ?(?:co ?2? ?(?:eq?)?)? ?(?:per )?(kwh|mwh)\b")
_NAMES = {
    "time": r"(utc )?(time|timestamp|time stamp|datetime|date time|point time|valid time|period|mtu|hour)"
    r"( utc| gmt| local)?|mtu .*|timestamp hour ending|utc time at end of hour",
    "date": r"date( utc)?",
    "issue_time": r"issue time( utc)?",
    "grid": r"grid( id)?|zone( id)?|region( code)?|ba code|balancing authority|area|area display name",
    "estimated": r"(data |is )?estimated",
    "imputed": r"imputed",
    "total": r"low carbon|zero carbon|renewable|fossil",
    "basis": r"basis",
    "forecast": r"forecast",
    "lower": r"lower",
    "upper": r"upper",
    "production_type": r"production type",
    "production": r"generation mw|actual generation output( mw)?",
    "ignore": r"|unnamed.*|index( level \d+)?|country|zone name|data source|data estimation method"
    r"|(low carbon|carbon free energy|renewable( energy)?) percentage.*|.* perc|.*actual consumption.*"
    r"|imports|storage|generation|moer version|frequency|version"
    r"|.*\b(demand|interchange|net generation$|total generation|net generation mwh?$|(battery|energy) storage).*"
    r"|.*\b(imputed|adjusted)|data date|hour number|local time at end of hour|resolution code|area (type )?code"
    r"|(area )?map code|update time.*",
}
_FUELS = {
    "coal": "coal",
    "gas": "gas|natural gas|nat gas",
    "oil": "oil|petroleum|all petroleum products",
    "nuclear": "nuclear",
    "hydro": "hydro|hydropower.*|pumped storage",
    "wind": "wind|wind emb|wind with.*",
    "solar": "solar|solar with.*",
    "biomass": "biomass",
    "geothermal": "geothermal",
    "other": "(other|unknown)( fuel sources)?",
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

    @property
    def words(self) -> str:
        """The name as lower-case words, without punctuation."""
        return words_of(self.name)


def words_of(name: str) -> str:
    """`Carbon Intensity gCO₂eq/kWh (LCA)` as `carbon intensity gco2eq kwh lca`."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).lower()))


def describe(header: Sequence[str], assigned: dict[str, str]) -> list[Column]:
    """A `Column` for each name in the header. `assigned` holds roles that the user gave by name, which win."""
    by_words = {words_of(name): role for name, role in assigned.items()}
    return [_describe(position, name.strip(), by_words.get(words_of(name))) for position, name in enumerate(header)]


def check_roles(assigned: dict[str, str]) -> None:
    """Raise `InvalidInputError` if the user gave a column a role that is not in `ROLES`."""
    for role in assigned.values():
        if role not in ROLES:
            raise InvalidInputError(f"--column takes NAME=ROLE, and the roles are {', '.join(ROLES)}")


def _describe(position: int, name: str, assigned: str | None) -> Column:
    if assigned:
        return Column(position, name, assigned, unit=_unit(_UNIT.search(words_of(name))))
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    for words in (words_of(name), words_of(camel_case_split)):
        if re.match(r"(carbon|co2|emissions?) ?intensity\b|intensity\b", words):
            return _intensity(position, name, words)
        if words in _WATTTIME_SIGNALS:  # WattTime's files do not state their unit.
            return Column(position, name, "carbon_intensity", None, _WATTTIME_SIGNALS[words], "unknown")
        if role := _source(words) or _role(words):
            return Column(position, name, role)
    return Column(position, name, "unknown")


def _role(words: str) -> str | None:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, words)), None)


def _source(words: str) -> str | None:
    """The source whose generation a column holds, `ignore` for ENTSO-E's batteries, or None."""
    if words.endswith("actual aggregated mw"):
        try:
            return entsoe_source(words) or "ignore"
        except InvalidInputError:
            return None
    for source, fuel in _FUELS.items():
        forms = rf"({fuel})( [mg]wh?)?|(\w+ )?({fuel}) generation mwh?|net generation mw from ({fuel})"
        if re.fullmatch(forms, words) and not words.endswith(("imputed", "adjusted")):
            return source
    return None


def _intensity(position: int, name: str, words: str) -> Column:
    scope: Scope | None = None
    if "direct" in words:
        scope = "direct"
    elif re.search("lca|life ?cycle", words):
        scope = "lifecycle"
    signal: Signal | None = "marginal" if "marginal" in words else None
    rest = re.sub(r"^.*?intensity|direct|lca|life ?cycle|marginal|average|avg", "", words).strip()
    unit = _unit(_UNIT.fullmatch(rest) or _UNIT.fullmatch(rest.replace(" ", "")))
    if rest and not unit:
        unit = "unknown"
    return Column(position, name, "carbon_intensity", scope, signal, unit)


def _unit(stated: re.Match[str] | None) -> str | None:
    if not stated:
        return None
    mass = "t" if stated[1].startswith("t") else stated[1].rstrip("s")
    energy = "kWh" if stated[2] == "kwh" else "MWh"
    unit = f"{mass}/{energy}"
    return unit if unit in UNITS else "unknown"
