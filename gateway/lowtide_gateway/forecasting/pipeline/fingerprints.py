"""The one rule for what is reused: a fit or a hindcast belongs to the data that it was made from.

Each is kept with a fingerprint, a digest of all that went into it, and is reused only where the data at hand gives the
same fingerprint. Weights and intervals are worked out from the hindcasts on every call, and never kept. So nothing has
to be invalidated, and a fit or a hindcast that is reused is the one that the same data would get afresh.

- New hours change no fingerprint.
- A revision changes only those of what has read it. For the last few days' values that is a few hindcasts, as a fit
  leaves those days out once the history can spare them (see `fitting.py`).
- Another series under the same id, a corrected unit, imported past weather, deleted data or another imputer changes the
  fingerprints of all that it bears on.

Each step and each run has a digest that depends on its time, and a window's is their sum. So the 75 overlapping windows
of the hindcasts cost one pass over the series. That guards against accidents, not against deliberate collisions.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lowtide.data.series import Floats, Ints
from lowtide.v1 import common_pb2
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

Digests: TypeAlias = NDArray[np.uint64]

_DIGEST_BYTES = 8
_SPREAD = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by it spreads times over all 64 bits.


def model_key(task: ForecastTask, model: common_pb2.Model) -> str:
    """Names a model with its version and settings. What is kept under one key never serves another."""
    settings = task.options.model_options.SerializeToString(deterministic=True)
    return f"{model.id}@{model.version}#{_digest(settings, task.options.imputer.encode()).hex()}"


class Fingerprints:
    """Of one task's fits and hindcasts, as 64-bit integers."""

    def __init__(self, task: ForecastTask, imputer_version: str) -> None:
        self._task = task
        self._imputer = _digest_of_name(imputer_version)

    def of_fit(self, model: common_pb2.Model, cutoff: int) -> int:
        """Of the model's fit on the data before `cutoff`."""
        return int(self._fits(model, [cutoff]).view(np.int64)[0])

    def of_hindcasts(self, model: common_pb2.Model, starts: Sequence[int], reach: int, cutoffs: Sequence[int]) -> Ints:
        """Of the model's hindcast from each start, which draws on `reach` seconds of history.

        `cutoffs` are those of the hindcasts' fits, and empty for a model that is not fitted.
        """
        data, has_gaps = self._windows(model, starts, reach)
        data += has_gaps * self._imputer
        if cutoffs:
            data = _mixed(data) + self._fits(model, cutoffs)
        return data.view(np.int64)

    def _fits(self, model: common_pb2.Model, cutoffs: Sequence[int]) -> Digests:
        data, _ = self._windows(model, cutoffs, self._task.span(model.fit_window.seconds))
        return data

    def _windows(self, model: common_pb2.Model, ends: Sequence[int], reach: int) -> tuple[Digests, NDArray[np.bool_]]:
        """A digest of all that the model is shown of the `reach` seconds up to each end, and whether that has gaps."""
        series = self._task.series
        before = np.array(ends, np.int64)
        # As `visible_steps`: each window ends with its last observation.
        observed_count = self._observed.searchsorted((before - series.start) // series.step)
        stops = self._stops[observed_count]
        firsts = np.maximum(0, stops - reach // series.step)
        since = series.start + firsts * series.step

        totals = self._totals_with_mix if model.uses_mix else self._totals
        digests = _mixed(before.view(np.uint64) * _SPREAD + since.view(np.uint64)) + totals[stops] - totals[firsts]
        if model.uses_covariates and (runs := self._task.runs):
            digests += ((runs.issue_times <= before[:, None]) & (runs.ends > since[:, None])) @ self._run_digests
        return digests, observed_count - self._observed.searchsorted(firsts) < stops - firsts

    @cached_property
    def _observed(self) -> Ints:
        return np.flatnonzero(~np.isnan(self._task.series.values))

    @cached_property
    def _stops(self) -> Ints:
        """Where a window ends that follows so many observations."""
        return np.concatenate([[0], self._observed + 1])

    @cached_property
    def _totals(self) -> Digests:
        return self._running_totals({"": self._task.series.values})

    @cached_property
    def _totals_with_mix(self) -> Digests:
        series = self._task.series
        return self._running_totals({"": series.values, **series.mix}) if series.mix else self._totals

    def _running_totals(self, columns: dict[str, Floats]) -> Digests:
        """The sum of the steps' digests before each position, and a last one of them all."""
        steps = self._task.series.times.astype(np.uint64) * _SPREAD
        for name, values in columns.items():
            bits = values.astype(np.float32, copy=False).view(np.uint32)
            steps += (bits + np.uint64(1)) * _digest_of_name(name)  # Plus one, or a source of zeros would not count.
        totals = np.zeros(len(steps) + 1, np.uint64)
        _mixed(steps).cumsum(out=totals[1:])
        return totals

    @cached_property
    def _run_digests(self) -> Digests:
        runs = self._task.runs
        digests = np.frombuffer(b"".join(_digest(run.SerializeToString()) for run in runs.messages), "<u8")
        # Among runs of one issue time the later wins, so their task counts too.
        place = np.arange(len(runs)) - runs.issue_times.searchsorted(runs.issue_times)
        return _mixed(digests + place.astype(np.uint64))


def _mixed(numbers: Digests) -> Digests:
    """SplitMix64's last step, in which each bit of a number bears on all the others."""
    mixed = numbers.copy()
    mixed ^= mixed >> 30
    mixed *= 0xBF58476D1CE4E5B9
    mixed ^= mixed >> 27
    mixed *= 0x94D049BB133111EB
    mixed ^= mixed >> 31
    return mixed


@lru_cache(64)
def _digest_of_name(name: str) -> np.uint64:
    """Odd, so that multiplying by it loses nothing."""
    return np.uint64(int.from_bytes(_digest(name.encode()), "little") | 1)


def _digest(*parts: bytes) -> bytes:
    lengths = repr([len(part) for part in parts]).encode()  # Or bytes could move from one part to the next unseen.
    return hashlib.sha256(b"".join([lengths, *parts])).digest()[:_DIGEST_BYTES]
