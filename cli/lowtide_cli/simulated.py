"""Simulated grids for the demo. They resemble real ones, and are no evidence of anything."""

import numpy as np

from lowtide.data.mix import emission_factors, intensity
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR

# Solar and wind capacity, and steady clean output, each relative to mean demand; then coal's part of the rest.
_GRIDS = {
    "simulated-hydro": (0.1, 0.2, 0.55, 0.0),
    "simulated-solar": (0.75, 0.15, 0.15, 0.05),
    "simulated-wind": (0.15, 0.8, 0.1, 0.3),
    "simulated-coal": (0.2, 0.15, 0.1, 0.75),
}


def simulated_grids(end: int, days: int = 40) -> list[Series]:
    """Hourly series for the `days` up to `end`, each with an outage of some hours in its last days."""
    rng = np.random.default_rng(7)
    hours = np.arange(end // HOUR - 24 * days, end // HOUR)

    def weather(memory_hours: float) -> Floats:
        """Smooth noise of unit variance, with a value for each hour."""
        lags = np.arange(8 * memory_hours)
        kernel = np.exp(-lags / memory_hours) * lags**0.5
        return np.convolve(rng.normal(size=len(hours) + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")

    grids = []
    for grid, (solar, wind, steady, coal) in _GRIDS.items():
        weekday = (hours * HOUR // DAY + 3) % 7  # Monday is 0, and the epoch fell on a Thursday.
        weekend = weekday >= 5
        demand = (1 + 0.16 * np.cos(2 * np.pi * (hours - 17) / 24) + 0.02 * weather(3)) * (1 - 0.08 * weekend)
        sun = np.cos(2 * np.pi * (hours - 12) / 24).clip(0) * (0.85 + 0.1 * weather(14)).clip(0.2, 1)
        mix = {
            "solar": solar * sun,
            "wind": wind / (1 + np.exp(0.5 - 0.6 * weather(16))),
            "hydro": np.full(len(hours), steady),
        }
        fossil = (demand - sum(mix.values())).clip(0.06)
        values = intensity(mix | {"coal": coal * fossil, "gas": (1 - coal) * fossil}, emission_factors("lifecycle", {}))
        outage = len(hours) - int(rng.integers(30, 90))
        values[outage : outage + 9] = np.nan
        grids.append(Series(grid, int(hours[0]) * HOUR, HOUR, values))
    return grids
