"""Simulated sub-hourly detail on real hourly series. No real 5-minute data is trained on."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from lowtide.data.series import Floats


def with_fine_detail(hourly: Floats, per_hour: int, rng: np.random.Generator) -> Floats:
    """`per_hour` values for each of `hourly`, which has no gaps.

    They are a smooth curve through the hours, plus a random blend of the ways in which real feeds are rough.
    """
    count = len(hourly) * per_hour
    knots = np.arange(len(hourly) + 1)
    totals = CubicSpline(knots, np.append(0, hourly.cumsum(dtype=np.float64)))(np.arange(count + 1) / per_hour)
    curve = np.diff(totals) * per_hour
    if rng.random() < 0.4:  # Hourly market schedules: plateaus joined by ramps.
        ramps = gaussian_filter1d(np.repeat(hourly, per_hour), per_hour * rng.uniform(0.05, 0.3))
        curve += (ramps - curve) * rng.random() ** 2
    typical_change = np.abs(np.diff(hourly)).mean()

    def wander(length: int, hours: float, smoothing: float) -> Floats:
        """A random path with mean 0 and variance 1, which forgets its past over about `hours`."""
        shocks = rng.standard_t(rng.uniform(3, 10), length)
        path = lfilter([1], [1, -np.exp(-1 / (hours * per_hour))], shocks)
        path = lfilter([1], [1, -smoothing], path)
        return np.asarray((path - path.mean()) / path.std())

    def size(low: float, high: float) -> float:
        """A random size, from `low` to `high` times the typical change in an hour."""
        return float(typical_change * np.exp(rng.uniform(np.log(low), np.log(high))))

    daily_swing = np.resize(np.exp(rng.uniform(0, 0.6) * wander(24 * per_hour, 6, 0.8)), count)
    drift = size(0.04, 0.7) * wander(count, np.exp(rng.uniform(-2, 1)), rng.uniform(0, 0.75))
    jitter = size(0.002, 0.15) * rng.standard_t(4, count)
    routine = size(0.01, 0.3) * np.resize(wander(24 * per_hour, 0.5, 0.5), count)
    spikes = (rng.random(count) < rng.uniform(-0.003, 0.003)) * rng.normal(0, typical_change, count)
    detailed: Floats = (curve + daily_swing * (drift + jitter) + routine + spikes).clip(0)
    return detailed
