"""Places on the globe. A set of places is an array with a row of latitude and longitude, in degrees, for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_EARTH_RADIUS_KM = 6371.0
_KM_PER_DEGREE = np.radians(_EARTH_RADIUS_KM)


@dataclass(frozen=True)
class Outline:
    """A zone's land: its country's two-letter code, and polygons, each an outer ring followed by its holes."""

    country: str
    polygons: Sequence[Sequence[Floats]]

    def contains(self, places: Floats) -> Mask:
        """Gives, for each place, whether it is inside."""
        inside = np.zeros(len(places), dtype=bool)
        for outer, *holes in self.polygons:
            in_polygon = _in_ring(places, outer)
            for hole in holes:
                in_polygon &= ~_in_ring(places, hole)
            inside |= in_polygon
        return inside

    def distance_km(self, place: Floats) -> float:
        """Gives the distance from one place to the nearest edge, on a flat map centred on that place."""
        rings = [ring for polygon in self.polygons for ring in polygon]
        scale = _KM_PER_DEGREE * np.array([1, np.cos(np.radians(place[0]))])
        starts = (np.concatenate([ring[:-1] for ring in rings]) - place) * scale
        edges = (np.concatenate([ring[1:] for ring in rings]) - place) * scale - starts
        squared_lengths = np.maximum((edges**2).sum(axis=1), 1e-12)
        along = np.clip(-(starts * edges).sum(axis=1) / squared_lengths, 0, 1)
        return float(np.linalg.norm(starts + along[:, None] * edges, axis=1).min())


def in_space(places: Floats) -> Floats:
    """Gives each place as x, y and z in km, where means and distances hold across the date line too."""
    latitude, longitude = np.radians(places).T
    axes = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    positions: Floats = _EARTH_RADIUS_KM * np.stack(axes, axis=1)
    return positions


def distances_km(places: Floats, others: Floats) -> Floats:
    """Gives the straight distance from each place, a row, to each of the others, a column."""
    distances: Floats = np.linalg.norm(in_space(places)[:, None] - in_space(others)[None], axis=2)
    return distances


def _in_ring(places: Floats, ring: Floats) -> Mask:
    """A place is inside a closed ring if a line due east from it crosses an odd number of edges."""
    latitude, longitude = places.T
    inside = np.zeros(len(places), dtype=bool)
    for (latitude0, longitude0), (latitude1, longitude1) in pairwise(ring):
        if latitude0 == latitude1:
            continue
        level = (latitude0 > latitude) != (latitude1 > latitude)
        crossing = longitude0 + (latitude - latitude0) * (longitude1 - longitude0) / (latitude1 - latitude0)
        inside ^= level & (longitude < crossing)
    return inside
