"""The recent past and the known future around any number of origins, as dense arrays.

Fitting cuts many windows from one long past and forecasting cuts one from each, through the same code, so a model
meets its inputs in the same form both times. The origin is every array's last axis: NumPy is quick along that one,
and all that is done here is done alike for every origin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import interpolate, mean_known, zeroed
from lowtide.data.series import Floats, Ints, take
from lowtide.data.times import DAY, HOUR, steps_in
from lowtide.modelling.past import Past

CYCLES = 28  # Of history in a window. A cycle is `period` steps: a day, for hourly data.
BASE_CYCLES = 7  # The most recent ones, which say what is usual.
MAX_COVARIATE_HOURS = 384
_AMPLE_STRIDE_CYCLES = 0.3  # Origins that lie closer together say much the same.
_FEW_ORIGINS = 100  # A short history gets a shorter stride rather than fewer than these.


@dataclass(frozen=True)
class Windows:
    """What was known at each of some origins. `step` is in seconds, and `period` is the steps in a cycle."""

    starts: Ints  # [origin], in seconds.
    step: int
    period: int
    values: Floats  # [CYCLES * period, origin], NaN before the series begins.
    mix: Floats  # [source, BASE_CYCLES * period, origin]
    covariates: Floats  # [variable, BASE_CYCLES * period + steps ahead, origin], as issued.

    @property
    def back(self) -> int:
        """How many steps of `mix` and `covariates` lie before the origin."""
        return BASE_CYCLES * self.period

    def times(self, offsets: Ints) -> Ints:
        """The Unix time [offset, origin] at `offsets` steps after each origin."""
        return self.starts + offsets[:, None] * self.step


def cut_windows(past: Past, origins: Ints, sources: list[str], names: list[str], ahead: int) -> Windows:
    """Windows at the positions `origins` in the past, with the covariates `names` reaching `ahead` hours on.

    Sources and covariates that the past lacks are all NaN.
    """
    back = BASE_CYCLES * past.period
    behind = origins + np.arange(-CYCLES * past.period, 0)[:, None]
    mix = np.full((len(sources), back, len(origins)), np.nan, np.float32)
    for row, source in enumerate(sources):
        if source in past.mix:
            mix[row] = take(interpolate(past.mix[source]).clip(0), behind[-back:])
    starts = past.start + origins * past.step
    issue_times = np.where(starts == past.end, past.issued, starts)
    covariates = past.covariates.as_issued(names, issue_times, starts - back * HOUR, back + ahead)
    values = take(past.values, behind).astype(np.float32)
    return Windows(starts, past.step, past.period, values, mix, np.ascontiguousarray(covariates.T))


def concatenate_windows(several: Sequence[Windows]) -> Windows:
    """The origins of all, in order."""
    return replace(
        several[0],
        starts=np.concatenate([windows.starts for windows in several]),
        values=np.concatenate([windows.values for windows in several], -1),
        mix=np.concatenate([windows.mix for windows in several], -1),
        covariates=np.concatenate([windows.covariates for windows in several], -1),
    )


def training_origins(past: Past, count: int) -> Ints:
    """Up to about `count` evenly spread origins that between them fall on every time of day.

    Every other one is moved back to when the latest covariates arrived. A run reaches furthest just
    then, so only such origins can teach what its last hours are worth.
    """
    first = 2 * past.period
    span = len(past.values) - first
    stride = max(1, round(span / count), round(min(_AMPLE_STRIDE_CYCLES * past.period, span / _FEW_ORIGINS)))
    while math.gcd(stride, past.period) > 1:
        stride -= 1
    origins = np.arange(len(past.values) - 1, first - 1, -stride)[::-1].copy()
    if past.covariates.runs and past.step == HOUR:
        arrivals = np.array([steps_in(run.issued - past.start, HOUR) for run in past.covariates.runs])
        latest = arrivals[np.searchsorted(arrivals, origins[::2], side="right") - 1]
        waited = origins[::2] - latest
        movable = (waited > 0) & (waited < past.period) & (latest >= first)
        origins[::2] -= np.where(movable, waited, 0)
    return np.unique(origins)


def covariate_reach(past: Past) -> dict[str, int]:
    """How many hours past its issue time each variable usually reaches, for those that can be learned from."""
    if past.step != HOUR:
        return {}
    runs: dict[str, list[tuple[int, int]]] = {}  # By variable, each run's issue time and reach in hours.
    for run in past.covariates.runs:
        for name, values in run.variables.items():
            known = np.flatnonzero(~np.isnan(values))
            if len(known):
                end = run.start + (int(known[-1]) + 1) * run.step
                runs.setdefault(name, []).append((run.issued, (end - run.issued) // HOUR))
    # With less, a fit that uses a variable would know less of the grid than one that does without.
    enough = max(5 * DAY, min(45 * DAY, (past.end - past.start) // 4))
    reach = {}
    for name, own in sorted(runs.items()):
        issue_times, hours = zip(*own, strict=True)
        usual = int(np.median(hours))
        if issue_times[-1] - issue_times[0] >= enough and usual > 0:
            reach[name] = min(MAX_COVARIATE_HOURS, usual)
    return reach


def mean_cycle(series: Floats, period: int) -> Floats:
    """The mean [..., phase, origin] over the whole cycles of [..., step, origin]."""
    *leading, steps, origins = series.shape
    return mean_known(series.reshape(*leading, steps // period, period, origins), -3)


def anomalies(series: Floats, back: int, period: int) -> Floats:
    """[variable, step, origin] less each phase's mean over the first `back` steps."""
    return series - mean_cycle(series[:, :back], period).take(np.arange(series.shape[1]) % period, 1)


def harmonics(times: Ints, cycle: int, orders: tuple[int, ...]) -> Floats:
    """The sines, then the cosines, of `times` at each order of a `cycle` in seconds, along a new first axis."""
    angles = np.multiply.outer(np.array(orders, np.float32), (times % cycle / cycle * 2 * np.pi).astype(np.float32))
    return np.concatenate([np.sin(angles), np.cos(angles)])


def products(left: Floats, right: Floats) -> Floats:
    """Every variable of `left` times every variable of `right`. All are [variable, step, origin]."""
    return (left[:, None] * right).reshape(-1, *left.shape[1:])


def moving_means(series: Floats, *spans: tuple[int, int]) -> list[Floats]:
    """Of [variable, step, origin] without gaps. A span is how many steps it reaches back and ahead, where there are."""
    totals = np.zeros((len(series), series.shape[1] + 1, series.shape[2]), np.float32)
    series.cumsum(1, out=totals[:, 1:])
    positions = np.arange(series.shape[1])
    means = []
    for before, after in spans:
        first = np.maximum(positions - before, 0)
        stop = np.minimum(positions + after + 1, len(positions))
        means.append((totals.take(stop, 1) - totals.take(first, 1)) / (stop - first).astype(np.float32)[:, None])
    return means


def smoothed(series: Floats, reach: int) -> Floats:
    """The mean of the known values within `reach` steps of each known one of [variable, step, origin]."""
    known = ~np.isnan(series)
    [values] = moving_means(zeroed(series), (reach, reach))
    [shares] = moving_means(known.astype(np.float32), (reach, reach))
    return values / np.where(known, shares, np.float32(np.nan))
