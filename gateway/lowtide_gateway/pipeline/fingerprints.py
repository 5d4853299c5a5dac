"""The one rule for what is reused: a fit or a replay belongs to the data that it was made from.

Each is kept with a fingerprint, a digest of all that went into it, and is reused only where the data at hand gives the
same fingerprint. Weights and intervals are worked out from the replays on every call, and never kept. So nothing has to
be invalidated, and a fit or a replay that is reused is the one that the same data would get afresh.

- New hours change no fingerprint.
- A revision changes only those of what has read it. For the last few days' values that is a few replays, as a fit
  leaves those days out once the history can spare them (see `fitting.py`).
- Another series under the same id, a corrected unit, imported past weather, deleted data or another imputer changes the
  fingerprints of all that it bears on.
"""

import hashlib
from functools import cached_property

import numpy as np

from lowtide.data.covariates import Run
from lowtide.data.series import Ints
from lowtide.modelling.past import visible_steps
from lowtide.v1 import common_pb2
from lowtide_gateway.pipeline.order import Order

_DIGEST_BYTES = 8


def model_key(order: Order, model: common_pb2.Model) -> str:
    """Names a model with its version and settings. What is kept under one key never serves another."""
    settings = order.options.model_options.SerializeToString(deterministic=True)
    return f"{model.id}@{model.version}#{_digest(settings, order.options.imputer.encode()).hex()}"


class Fingerprints:
    """Of one order's fits and replays, as 64-bit integers."""

    def __init__(self, order: Order, imputer_version: str) -> None:
        self._order = order
        self._imputer_version = imputer_version.encode()
        self._windows: dict[tuple[int, int, bool, bool], tuple[bytes, bool]] = {}

    def of_fit(self, model: common_pb2.Model, cutoff: int) -> int:
        """Of the model's fit on the data before `cutoff`."""
        return _as_integer(self._fit_data(model, cutoff))

    def of_replay(self, model: common_pb2.Model, start: int, reach: int, cutoff: int | None) -> int:
        """Of the model's replay from `start`, which draws on `reach` seconds of history and on the fit at `cutoff`."""
        data, has_gaps = self._window(model, start, reach)
        imputer = self._imputer_version if has_gaps else b""
        fit = b"" if cutoff is None else self._fit_data(model, cutoff)
        return _as_integer(_digest(data, imputer, fit))

    def _fit_data(self, model: common_pb2.Model, cutoff: int) -> bytes:
        data, _ = self._window(model, cutoff, self._order.span(model.fit_window.seconds))
        return data

    def _window(self, model: common_pb2.Model, before: int, reach: int) -> tuple[bytes, bool]:
        """A digest of all that the model is shown of the `reach` seconds up to `before`, and whether that has gaps."""
        key = (before, reach, model.uses_mix, model.uses_covariates)
        if key not in self._windows:
            series = self._order.series
            steps = visible_steps(series, before, reach)
            since = series.start + steps.start * series.step
            values = series.values[steps]
            parts = [f"{since} {before}".encode(), values.tobytes()]
            if model.uses_mix:
                parts += [source.encode() + amounts[steps].tobytes() for source, amounts in series.mix.items()]
            if model.uses_covariates:
                issue_times, ends, digests = self._runs
                parts.append(digests[(issue_times <= before) & (ends > since)].tobytes())
            self._windows[key] = _digest(*parts), bool(np.isnan(values).any())
        return self._windows[key]

    @cached_property
    def _runs(self) -> tuple[Ints, Ints, Ints]:
        """Each covariate run's issue time, end and digest."""
        runs = self._order.covariates.runs
        digests = np.frombuffer(b"".join(map(_digest_run, runs)), np.int64)
        return np.array([run.issued for run in runs]), np.array([run.end for run in runs]), digests


def _digest_run(run: Run) -> bytes:
    variables = [name.encode() + values.tobytes() for name, values in sorted(run.variables.items())]
    return _digest(f"{run.issued} {run.start} {run.step}".encode(), *variables)


def _digest(*parts: bytes) -> bytes:
    lengths = repr([len(part) for part in parts]).encode()  # Or bytes could move from one part to the next unseen.
    return hashlib.sha256(b"".join([lengths, *parts])).digest()[:_DIGEST_BYTES]


def _as_integer(digest: bytes) -> int:
    return int.from_bytes(digest, "little", signed=True)
