"""The catalogue of zones: what each is called, who publishes its data, and where its weather matters."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple

from lowtide.data.clouds import cloud_regions, plain_region

_CATALOGUE = Path(__file__).parent / "catalogue" / "zones.json"
_FORMAT = 1
_LEAST_LIKENESS = 0.78  # Admits two swapped letters in a name of five, but no other letter in a name of four.
_SHORTEST_TYPO = 4
_MOST_SUGGESTIONS = 3


@dataclass(frozen=True)
class WeatherPoint:
    """A place, in degrees, and the share of a zone's capacity or people that its weather stands for."""

    latitude: float
    longitude: float
    weight: float


@dataclass(frozen=True)
class Zone:
    """A grid that Lowtide knows by name.

    `names` starts with the English name. `provider_zone` is what `provider` calls the zone, and `regions` are the
    cloud regions in it. Each kind of weather point has one to four, heaviest first, whose weights sum to 1.
    """

    id: str
    names: tuple[str, ...]
    timezone: str
    provider: str
    provider_zone: str
    regions: tuple[str, ...]
    wind: tuple[WeatherPoint, ...]
    solar: tuple[WeatherPoint, ...]
    population: tuple[WeatherPoint, ...]


class _Kind(IntEnum):
    """The ways in which a query can match, best first."""

    EXACT = 0
    WORDS = 1  # Whole words of a name: "carolina".
    START = 2  # The start of a word: "germ".
    TYPO = 3


class _Match(NamedTuple):
    kind: _Kind
    difference: float  # From 0, for the same spelling, to 1.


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
            provider=record["provider"],
            provider_zone=record["provider_zone"],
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
    zones = _by_label().get(_fold(name), ())
    if not zones:
        region = plain_region(_fold(name))
        zones = [zone for zone in all_zones() if region in zone.regions]
    return zones[0] if len(zones) == 1 else None


def search_zones(query: str) -> list[Zone]:
    """Takes all or part of anything that `find_zone` takes, even misspelt, and gives the zones, best match first.

    Near spellings are offered only where nothing matches as typed. A blank query gives nothing.
    """
    return [zone for _, zone in _ranked(query)]


def suggestion(name: str) -> str:
    """Takes a name that found no zone, and gives an ending for the error: "; did you mean DE (Germany)?", or ""."""
    ranked = _ranked(name)
    if not ranked:
        return ""
    best = ranked[0][0]
    if best.kind == _Kind.TYPO:
        nearest = [zone for match, zone in ranked if match == best]
    else:
        nearest = [zone for match, zone in ranked if match.kind == best.kind]
    *others, last = (f"{zone.id} ({zone.names[0]})" for zone in nearest[:_MOST_SUGGESTIONS])
    choices = f"{', '.join(others)} or {last}" if others else last
    return f"; did you mean {choices}?"


def _ranked(query: str) -> list[tuple[_Match, Zone]]:
    typed = plain_region(_fold(query))
    if not _words(typed):
        return []
    best: dict[Zone, _Match] = {}
    for label, zones in _by_label().items():
        if match := _match(typed, label):
            for zone in zones:
                best[zone] = min(match, best.get(zone, match))
    ranked = sorted(((match, zone) for zone, match in best.items()), key=lambda pair: (pair[0], pair[1].id))
    as_typed = [(match, zone) for match, zone in ranked if match.kind != _Kind.TYPO]
    return as_typed or ranked


def _match(typed: str, label: str) -> _Match | None:
    """How well one folded text matches another, if at all."""
    if typed == label:
        return _Match(_Kind.EXACT, 0)
    wanted = _words(typed)
    words = _words(label)
    if all(word in words for word in wanted):
        return _Match(_Kind.WORDS, 1 - len(typed) / len(label))
    if all(any(word.startswith(start) for word in words) for start in wanted):
        return _Match(_Kind.START, 1 - len(typed) / len(label))
    if len(typed) < _SHORTEST_TYPO:
        return None
    matcher = SequenceMatcher(None, typed, label)
    if matcher.real_quick_ratio() >= _LEAST_LIKENESS and matcher.ratio() >= _LEAST_LIKENESS:
        return _Match(_Kind.TYPO, 1 - matcher.ratio())
    return None


@cache
def _by_label() -> Mapping[str, Sequence[Zone]]:
    """The zones that each folded id, name and cloud region stands for."""
    found = defaultdict(list)
    for zone in all_zones():
        for label in {_fold(text) for text in (zone.id, *zone.names, *zone.regions)}:
            found[label].append(zone)
    return dict(found)


def _fold(text: str) -> str:
    """Without case, accents or spare spaces. Hyphens stay: `us-east-1` and `us-east1` are on different grids."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)
