"""The recent past and the known future around any number of origins, as dense arrays.

Fitting cuts many windows from one long past and forecasting cuts one, through the same code, so a
model meets its inputs in the same form both times.
"""

import math
from dataclasses import dataclass

import numpy as np

from lowtide.data.arrays import interpolate, mean_known
from lowtide.data.series import Floats, Ints, take
from lowtide.data.times import DAY, HOUR, steps_in
from lowtide.modelling.past import Past

CYCLES = 28  # Of history in a window. A cycle is `period` steps: a day, for hourly data.
BASE_CYCLES = 7  # The most recent ones, which say what is usual.
MAX_COVARIATE_HOURS = 384


@dataclass(frozen=True)
class Windows:
    """What was known at each of some origins. `step` is in seconds, and `period` is the steps in a cycle."""

    starts: Ints  # [origin], in seconds.
    step: int
    period: int
    values: Floats  # [origin, CYCLES * period], NaN before the series begins.
    mix: Floats  # [origin, BASE_CYCLES * period, source]
    covariates: Floats  # [origin, BASE_CYCLES * period + steps ahead, variable], as issued.

    @property
    def back(self) -> int:
        """How many steps of `mix` and `covariates` lie before the origin."""
        return BASE_CYCLES * self.period

    def times(self, offsets: Ints) -> Ints:
        """The Unix time [origin, offset] at `offsets` steps after each origin."""
        return self.starts[:, None] + offsets * self.step


def cut_windows(past: Past, origins: Ints, sources: list[str], names: list[str], ahead: int) -> Windows:
    """Windows at the positions `origins` in the past, with the covariates `names` reaching `ahead` hours on.

    Sources and covariates that the past lacks are all NaN.
    """
    back = BASE_CYCLES * past.period
    behind = origins[:, None] + np.arange(-CYCLES * past.period, 0)
    mix = np.full((len(origins), back, len(sources)), np.nan, np.float32)
    for column, source in enumerate(sources):
        if source in past.mix:
            mix[:, :, column] = take(interpolate(past.mix[source]).clip(0), behind[:, -back:])
    starts = past.start + origins * past.step
    issue_times = np.where(starts == past.end, past.issued, starts)
    covariates = past.covariates.as_issued(names, issue_times, starts - back * HOUR, back + ahead)
    return Windows(starts, past.step, past.period, take(past.values, behind).astype(np.float32), mix, covariates)


def training_origins(past: Past, count: int) -> Ints:
    """About `count` evenly spread origins that between them fall on every time of day.

    Every other one is moved back to when the latest covariates arrived. A run reaches furthest just
    then, so only such origins can teach what its last hours are worth.
    """
    first = 2 * past.period
    stride = max(1, round((len(past.values) - first) / count))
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


def by_cycle(series: Floats, period: int) -> Floats:
    """[origin, step, ...] as [origin, cycle, phase, ...]."""
    return series.reshape(series.shape[0], series.shape[1] // period, period, *series.shape[2:])


def anomalies(series: Floats, back: int, period: int) -> Floats:
    """[origin, step, variable] less each phase's mean over the first `back` steps."""
    usual = mean_known(by_cycle(series[:, :back], period), 1)
    return series - usual[:, np.arange(series.shape[1]) % period]


def harmonics(times: Ints, cycle: int, orders: tuple[int, ...]) -> Floats:
    """The sines, then the cosines, of `times` at each order of a `cycle` in seconds, along a new last axis."""
    angles = (times % cycle / cycle * 2 * np.pi).astype(np.float32)[..., None] * np.array(orders, np.float32)
    return np.concatenate([np.sin(angles), np.cos(angles)], -1)


def smoothed(series: Floats, before: int, after: int) -> Floats:
    """The moving mean of [origin, step, variable] over the known values from `before` back to `after` ahead."""
    known = ~np.isnan(series)
    positions = np.arange(series.shape[1])
    first = (positions - before).clip(0)
    stop = (positions + after + 1).clip(max=len(positions))

    def moving_sum(values: Floats) -> Floats:
        running = np.pad(values.cumsum(1, dtype=np.float32), ((0, 0), (1, 0), (0, 0)))
        total: Floats = running[:, stop] - running[:, first]
        return total

    counts = moving_sum(known.astype(np.float32))
    return np.where(known, moving_sum(np.nan_to_num(series)) / counts.clip(1), np.float32(np.nan))
