"""Puts each zone's record together, and writes the catalogue as text."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from scripts.catalogue.clustering import Point, weather_points
from scripts.catalogue.geometry import Outline, distances_km
from scripts.catalogue.listing import Entry
from scripts.catalogue.placing import places_of, sites_by_zone
from scripts.catalogue.sources import CREDIT

FORMAT = 2
_MIN_CAPACITY_MW = 50  # With less on record, one or two small plants would stand for all that was built since.
_NEIGHBOURHOOD_KM = 300


def derive(
    entries: Sequence[Entry], outlines: Mapping[str, Outline], plants: pd.DataFrame, towns: pd.DataFrame
) -> list[dict[str, Any]]:
    """Takes the listed zones and what `sources.py` reads, and gives a record for each zone."""
    plants_by_zone = sites_by_zone(plants, entries, outlines, towns)
    towns_by_zone = sites_by_zone(towns, entries, outlines, towns)
    wind_farms = plants[plants["fuel"] == "wind"]
    return [
        _record(entry, plants[plants_by_zone[entry.id]], towns[towns_by_zone[entry.id]], wind_farms)
        for entry in entries
    ]


def as_text(records: Sequence[Mapping[str, Any]]) -> str:
    """Gives the catalogue as JSON, with a line for each zone's facts and one for each kind of its points."""
    kinds = ("wind", "solar", "population")
    zones = []
    for record in records:
        facts = {key: value for key, value in record.items() if key not in kinds}
        lines = [json.dumps(facts, ensure_ascii=False).removesuffix("}")]
        lines += [f'  "{kind}": {json.dumps(record[kind], separators=(",", ":"))}' for kind in kinds]
        zones.append(",\n".join(lines) + "}")
    header = {"format": FORMAT, "made_by": "python -m scripts.catalogue", "credit": CREDIT}
    opening = json.dumps(header, indent=2).removesuffix("\n}")
    return opening + ',\n  "zones": [\n' + ",\n".join(zones) + "\n]}\n"


def _record(entry: Entry, plants: pd.DataFrame, towns: pd.DataFrame, wind_farms: pd.DataFrame) -> dict[str, Any]:
    if towns.empty:
        raise ValueError(f"{entry.id}: no town lies in it")
    population = _points(towns)
    wind = plants[plants["fuel"] == "wind"]
    solar = plants[plants["fuel"] == "solar"]
    return {
        "id": entry.id,
        "names": list(entry.names),
        "timezone": towns.groupby("timezone")["weight"].sum().idxmax(),
        "sources": {entry.provider: entry.code, **entry.also},
        "wind": _points(wind) if _is_enough(wind) else _likely_wind(towns, population, wind_farms),
        "solar": _points(solar) if _is_enough(solar) else population,  # Panels on roofs are where people are.
        "population": population,
    }


def _points(sites: pd.DataFrame) -> list[Point]:
    return weather_points(places_of(sites), sites["weight"].to_numpy(dtype=float))


def _is_enough(plants: pd.DataFrame) -> bool:
    return bool(plants["weight"].sum() >= _MIN_CAPACITY_MW)


def _likely_wind(towns: pd.DataFrame, population: list[Point], wind_farms: pd.DataFrame) -> list[Point]:
    """For a zone with no wind on record: half for its neighbours' farms, if any, and the rest for its own towns.

    The farms stand for what it imports, and the towns for whatever it has built since.
    """
    distances = distances_km(places_of(wind_farms), np.array(population)[:, :2])
    neighbours = wind_farms[distances.min(axis=1) <= _NEIGHBOURHOOD_KM]
    if not _is_enough(neighbours):
        return population
    halves = [sites.assign(weight=sites["weight"] / sites["weight"].sum()) for sites in (neighbours, towns)]
    return _points(pd.concat(halves))
