"""From many weighted sites to the few points whose weather stands for them all."""

import numpy as np

from scripts.catalogue.geometry import Floats, in_space

Point = tuple[float, float, float]  # Latitude, longitude and weight.

MOST_POINTS = 4
_NEAR_ENOUGH_KM = 40  # Weather differs little within this, and each further point costs a provider's quota.
_MIN_WEIGHT = 0.03
_STARTS = 8
_MAX_ROUNDS = 100


def weather_points(places: Floats, weights: Floats) -> list[Point]:
    """Takes sites and their positive weights, and gives up to four points, heaviest first, whose weights sum to 1.

    Each point is the site nearest to the middle of a cluster: the middle itself may be at sea or up a mountain.
    The order of the sites does not matter.
    """
    order = np.lexsort((weights, places[:, 1], places[:, 0]))
    places = places[order]
    shares = weights[order] / weights.sum()
    positions = in_space(places)
    for count in range(1, MOST_POINTS + 1):
        centres = _best_centres(positions, shares, count)
        if _spread_km(positions, shares, centres) <= _NEAR_ENOUGH_KM:
            break

    squared = _squared_distances(positions, centres)
    totals = np.bincount(squared.argmin(axis=1), shares, len(centres))
    kept = [cluster for cluster in np.argsort(-totals, kind="stable") if totals[cluster] >= _MIN_WEIGHT]
    rounded = np.round(totals[kept] / totals[kept].sum(), 2)
    rounded[0] += 1 - rounded.sum()
    sites = places[squared.argmin(axis=0)[kept]]
    points = [
        (round(float(latitude), 2), round(float(longitude), 2), round(float(weight), 2))
        for (latitude, longitude), weight in zip(sites, rounded, strict=True)
    ]
    return sorted(points, key=lambda point: -point[2])


def _best_centres(positions: Floats, shares: Floats, count: int) -> Floats:
    """Weighted k-means, started from sites spread evenly through the total weight. Nothing is random."""
    firsts = np.searchsorted(np.cumsum(shares), (np.arange(_STARTS) + 0.5) / _STARTS)
    trials = [_settled(positions, shares, _seeds(positions, shares, first, count)) for first in np.unique(firsts)]
    return min(trials, key=lambda centres: round(_spread_km(positions, shares, centres), 6))


def _seeds(positions: Floats, shares: Floats, first: int, count: int) -> Floats:
    """After the first, each seed is the site that those before it serve worst."""
    chosen = [first]
    while len(chosen) < count:
        costs = shares * _squared_distances(positions, positions[chosen]).min(axis=1)
        chosen.append(int(costs.argmax()))
    return positions[chosen]


def _settled(positions: Floats, shares: Floats, centres: Floats) -> Floats:
    for _ in range(_MAX_ROUNDS):
        nearest = _squared_distances(positions, centres).argmin(axis=1)
        members = [nearest == cluster for cluster in np.unique(nearest)]
        moved = np.array([np.average(positions[own], axis=0, weights=shares[own]) for own in members])
        if np.array_equal(moved, centres):
            break
        centres = moved
    return centres


def _spread_km(positions: Floats, shares: Floats, centres: Floats) -> float:
    """The weighted root mean square of the distance from each site to its centre."""
    return float(np.sqrt(shares @ _squared_distances(positions, centres).min(axis=1)))


def _squared_distances(positions: Floats, centres: Floats) -> Floats:
    squared: Floats = np.square(positions[:, None] - centres[None]).sum(axis=2)
    return squared
