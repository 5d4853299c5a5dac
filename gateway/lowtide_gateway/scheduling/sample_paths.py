"""What a job's mean intensity may really turn out to be: whole paths that are drawn around a forecast.

At each step they fill the forecast's own interval, and their errors go together over time as past forecasts' did.
"""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist

import numpy as np

from lowtide import wire
from lowtide.data.series import Floats
from lowtide.data.slots import Slots, seconds_in
from lowtide.data.times import DAY, MINUTE
from lowtide.v1.pipeline_pb2 import Forecast

_PATHS = 1000
_STEP = 15 * MINUTE
_STEPS = 2048  # Just over the longest horizon.
_SPREAD = 1.05  # A plan picks the hours where its forecast errs low, so they are less sure than any others.


def has_paths(forecast: Forecast) -> bool:
    """Whether it has an interval to draw them from."""
    interval = forecast.interval
    return len(forecast.values) == len(interval.lower) == len(interval.upper) and 0.01 < interval.coverage < 1


def sampled_means(forecast: Forecast, plans: Sequence[Slots], *, other_paths: bool = False) -> Floats:
    """[plan, path]: the mean intensity of each plan on the same paths. `other_paths` are independent of those."""
    weights = np.array([_shares_by_step(forecast, slots) for slots in plans], np.float32)
    leads = np.flatnonzero(weights.any(0))
    values, lower, upper = (
        wire.floats(curve)[leads, None] for curve in (forecast.values, forecast.interval.lower, forecast.interval.upper)
    )
    errors = _errors()[leads * forecast.step.seconds // _STEP % _STEPS]
    errors *= _SPREAD / NormalDist().inv_cdf((1 + forecast.interval.coverage) / 2)
    paths = np.maximum(values + errors * np.where(errors > 0, upper - values, values - lower), 0)
    means: Floats = weights[:, leads] @ paths
    return np.roll(means, 1, axis=1) if other_paths else means


def _shares_by_step(forecast: Forecast, slots: Slots) -> Floats:
    edges = forecast.start_time.seconds + forecast.step.seconds * np.arange(len(forecast.values) + 1)
    elapsed = sum(np.minimum(np.maximum(edges, start), end) for start, end in slots)
    shares: Floats = np.diff(elapsed) / seconds_in(slots)
    return shares


def _correlation(days: Floats) -> Floats:
    """Of two scaled residuals this far apart: a part that lasts for days and returns daily, and one that soon fades.

    It is fitted to `auto`'s on 13 grids, up to June 2021. Estimating it for each grid gave no better chances.
    """
    lasting: Floats = np.exp(-days / 2.2) * (0.55 + 0.07 * np.cos(2 * np.pi * days))
    return lasting + 0.38 * np.exp(-((days / 0.24) ** 1.2))


@cache
def _errors() -> Floats:
    """[step, path]: standard normal, in mirrored pairs. They are fixed, so the same plan gets the same answer."""
    days = np.arange(_STEPS + 1) * _STEP / DAY
    amplitudes = np.sqrt(np.fft.hfft(_correlation(days))[: _STEPS + 1].clip(0)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((_PATHS // 2, 2 * _STEPS), np.float32)
    errors = np.fft.irfft(np.fft.rfft(noise) * amplitudes)[:, :_STEPS]
    errors /= np.sqrt((errors**2).mean(0))
    return np.ascontiguousarray(np.vstack([errors, -errors]).T)
