"""Which sites belong to which zone."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from scripts.catalogue.geometry import Floats, Mask, Outline, distances_km
from scripts.catalogue.listing import Entry

_FARTHEST_OFFSHORE_KM = 250  # Dogger Bank's farms are up to 200 km out.


def places_of(sites: pd.DataFrame) -> Floats:
    """Gives a row of latitude and longitude for each site."""
    return sites[["latitude", "longitude"]].to_numpy(dtype=float)


def sites_by_outline(sites: pd.DataFrame, outlines: Mapping[str, Outline]) -> dict[str, Mask]:
    """Gives, for each outline, which of the sites are its own.

    A site belongs to the outlines of its own country that contain it. One that is in none, such as an offshore farm
    or a port that the simplified coast leaves out, goes to the nearest of them within reach.
    """
    places = places_of(sites)
    members = {name: np.zeros(len(sites), dtype=bool) for name in outlines}
    for country in sorted({outline.country for outline in outlines.values()}):
        names = sorted(name for name, outline in outlines.items() if outline.country == country)
        rows = np.flatnonzero(sites["country"] == country)
        for name in names:
            members[name][rows] = outlines[name].contains(places[rows])
        placed = np.any([members[name][rows] for name in names], axis=0)
        for row in rows[~placed]:
            distance, nearest = min((outlines[name].distance_km(places[row]), name) for name in names)
            members[nearest][row] = distance <= _FARTHEST_OFFSHORE_KM
    return members


def sites_by_zone(
    sites: pd.DataFrame, entries: Sequence[Entry], outlines: Mapping[str, Outline], towns: pd.DataFrame
) -> dict[str, Mask]:
    """Gives, for each listed zone, which of the sites are its own. `towns` locates the towns that entries name."""
    by_outline = sites_by_outline(sites, outlines)
    members = {}
    for entry in entries:
        if not entry.joins:
            members[entry.id] = np.any([by_outline[name] for name in _outline_names(entry, outlines)], axis=0)

    regions = [entry for entry in entries if entry.towns]
    if regions:
        places = places_of(sites)
        distances = [distances_km(places, _anchors(region, towns)).min(axis=1) for region in regions]
        nearest = np.argmin(distances, axis=0)
        for index, region in enumerate(regions):
            members[region.id] &= nearest == index

    for entry in entries:
        if entry.joins:
            members[entry.id] = np.any([members[part] for part in entry.joins], axis=0)
    return members


def _outline_names(entry: Entry, outlines: Mapping[str, Outline]) -> list[str]:
    names = []
    for pattern in entry.outlines or [entry.id]:
        matches = [name for name in outlines if fnmatchcase(name, pattern)]
        if not matches:
            raise ValueError(f"{entry.id}: no outline matches {pattern!r}")
        names += matches
    return names


def _anchors(region: Entry, towns: pd.DataFrame) -> Floats:
    """Where a region's towns are. Of namesakes in its country, the largest is meant."""
    country = region.id.partition("-")[0]
    found = towns[(towns["country"] == country) & towns["name"].isin(region.towns)]
    missing = set(region.towns) - set(found["name"])
    if missing:
        raise ValueError(f"{region.id}: no town is called {', '.join(sorted(missing))}")
    return places_of(found.sort_values("weight", kind="stable").drop_duplicates("name", keep="last"))
