"""The catalogue of zones: what each is called, who publishes its data, its cloud regions and its weather points."""

import json
import tomllib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from lowtide.data.fuzzy_match import Match, MatchKind, compare, fold

_CLOUD_REGIONS = Path(__file__).parent / "catalogue" / "regions.toml"
_CATALOGUE = Path(__file__).parent / "catalogue" / "zones.json"
_FORMAT = 2
_LONGEST_QUERY = 200  # No name comes near it, and callers choose what is searched for.
_SHORTEST_START = 3  # Fewer letters start too many names for any one to be meant.
_MAX_SUGGESTIONS = 3
RETIRED = ("DK-BHM",)  # Ids that were once zones, and that a configuration may still hold.
_BUILT_ON_ENTSOE = ("entsoe", "energycharts")
_NETHERLANDS = ("NL", "10YNL----------L")


@dataclass(frozen=True)
class WeatherPoint:
    """A place, in degrees, and the share of a zone's capacity or people that its weather stands for."""

    latitude: float
    longitude: float
    weight: float


@dataclass(frozen=True)
class Source:
    """A provider that has a zone's data, and what it calls the zone."""

    provider: str
    code: str


@dataclass(frozen=True)
class Zone:
    """A grid that Lowtide knows by name.

    `names` starts with the English name. `sources` are in order of preference, and `regions` are the cloud regions
    in it. Each kind of weather point has one to four, heaviest first, whose weights sum to 1.
    """

    id: str
    names: tuple[str, ...]
    timezone: str
    sources: tuple[Source, ...]
    regions: tuple[str, ...]
    wind: tuple[WeatherPoint, ...]
    solar: tuple[WeatherPoint, ...]
    population: tuple[WeatherPoint, ...]

    def code_at(self, provider: str) -> str | None:
        """What a provider calls it, or None if that is none of its sources."""
        return next((source.code for source in self.sources if source.provider == provider), None)


@cache
def all_zones() -> Sequence[Zone]:
    """Gives every zone, in the order of their ids. The catalogue is read at the first call."""
    catalogue = json.loads(_CATALOGUE.read_text("utf-8"))
    if catalogue["format"] != _FORMAT:
        raise RuntimeError(f"the zone catalogue has format {catalogue['format']}, not {_FORMAT}; reinstall Lowtide")
    regions = defaultdict(list)
    for region, zone_id in cloud_regions().items():
        regions[zone_id].append(region)
    return tuple(
        Zone(
            id=record["id"],
            names=tuple(record["names"]),
            timezone=record["timezone"],
            sources=tuple(Source(*source) for source in record["sources"].items()),
            regions=tuple(regions[record["id"]]),
            wind=tuple(WeatherPoint(*point) for point in record["wind"]),
            solar=tuple(WeatherPoint(*point) for point in record["solar"]),
            population=tuple(WeatherPoint(*point) for point in record["population"]),
        )
        for record in catalogue["zones"]
    )


def find_zone(name: str) -> Zone | None:
    """Takes an id, a name, an alias or a cloud region, and gives its zone, or None if it is unknown or ambiguous.

    Case and accents do not count. A region may start with `aws:`, `azure:` or `gcp:`.
    """
    typed = fold(name)
    zones = _by_name().get(typed) or _by_region().get(plain_region(typed), ())
    return zones[0] if len(zones) == 1 else None


def zone_with_id(grid: str) -> Zone | None:
    """The catalogue's zone of exactly this id. A grid that is merely called like one, such as `de`, has none."""
    zone = find_zone(grid)
    return zone if zone and zone.id == grid else None


def zone_with_source(provider: str, code: str) -> Zone | None:
    """The zone that a provider calls so, in any case."""
    for zone in all_zones():
        if (own := zone.code_at(provider)) and own.upper() == code.upper():
            return zone
    return None


def caveat(provider: str | None, provider_zone: str) -> str:
    """What users must know about a provider's data for the zone that it calls so, or nothing."""
    if provider in _BUILT_ON_ENTSOE and provider_zone.upper() in _NETHERLANDS:
        return (
            f"{provider} lacks most Dutch solar and onshore wind, so this reads too high in sun and wind; "
            'provider = "electricitymaps" counts more of them, and needs a key'
        )
    return ""


def search_zones(query: str) -> list[Zone]:
    """Takes all or part of anything that `find_zone` takes, even misspelt, and gives the zones, best match first.

    Near spellings are offered only where nothing matches as typed. A blank query gives nothing.
    """
    return [hit.zone for hit in _hits(query)]


def suggestion(name: str) -> str:
    """Takes a name that found no zone, and gives an ending for the error: "; did you mean DE (Germany)?", or ""."""
    hits = _hits(name)
    if not hits:
        return ""
    best = hits[0].match
    if best.kind == MatchKind.TYPO:
        nearest = [hit for hit in hits if hit.match == best]
    elif best.kind == MatchKind.START and len(name.strip()) < _SHORTEST_START:
        return ""
    else:
        nearest = [hit for hit in hits if hit.match.kind == best.kind]
    *others, last = (f"{hit.region or hit.zone.id} ({hit.zone.names[0]})" for hit in nearest[:_MAX_SUGGESTIONS])
    choices = f"{', '.join(others)} or {last}" if others else last
    return f"; did you mean {choices}?"


class _Hit(NamedTuple):
    zone: Zone
    match: Match
    region: str  # The cloud region that matched, or "" for an id or a name.


def _hits(query: str) -> list[_Hit]:
    """Each matching zone once, best first."""
    if len(query) > _LONGEST_QUERY:
        return []
    typed = plain_region(fold(query))
    hits = []
    for name, zones in _by_name().items():
        if match := compare(typed, name):
            hits += [_Hit(zone, match, "") for zone in zones]
    for region, zones in _by_region().items():
        if match := compare(typed, region):
            hits += [_Hit(zone, match, region) for zone in zones]
    as_typed = [hit for hit in hits if hit.match.kind != MatchKind.TYPO]
    best: dict[str, _Hit] = {}
    for hit in sorted(as_typed or hits, key=_rank):
        best.setdefault(hit.zone.id, hit)
    return list(best.values())


def _rank(hit: _Hit) -> tuple[MatchKind, bool, float, str, str]:
    """Part of a name counts for more than part of a region: "north" means North Italy before `cn-north-1`."""
    is_part_of_region = bool(hit.region) and hit.match.kind in (MatchKind.WORDS, MatchKind.START)
    return hit.match.kind, is_part_of_region, hit.match.difference, hit.region, hit.zone.id


@cache
def _by_name() -> Mapping[str, Sequence[Zone]]:
    """The zones that each folded id, name and alias stands for."""
    found = defaultdict(list)
    for zone in all_zones():
        for name in {fold(text) for text in (zone.id, *zone.names)}:
            found[name].append(zone)
    return dict(found)


@cache
def _by_region() -> Mapping[str, Sequence[Zone]]:
    return {region: [zone] for zone in all_zones() for region in zone.regions}


def cloud_regions() -> dict[str, str]:
    """Gives the id of each region's zone, by the region's plain name, such as `us-east-1`."""
    return {region: zone for regions in _clouds().values() for region, zone in regions.items()}


def plain_region(region: str) -> str:
    """Takes a region as typed, such as `AWS:us-east-1`, and gives it in lower case and without its cloud."""
    region = region.lower()
    cloud, colon, rest = region.partition(":")
    return rest if colon and cloud in _clouds() else region


@cache
def _clouds() -> Mapping[str, Mapping[str, str]]:
    return tomllib.loads(_CLOUD_REGIONS.read_text("utf-8"))
