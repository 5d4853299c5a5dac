"""The imputation service and its models."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowtide import wire
from lowtide.data.series import MAX_INTENSITY, Floats, Ints, Series, check_series
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError
from lowtide.modelling.checkpoints import MINI, Checkpoint, displaced, load_checkpoints
from lowtide.modelling.interfaces import UnavailableModel
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.model_queue import ModelQueue
from lowtide.serving.registry import Registry
from lowtide.serving.server import Service
from lowtide.serving.usage import Meter
from lowtide.settings import Settings
from lowtide.v1 import imputation_pb2 as pb
from lowtide_imputation.imputer import Imputer
from lowtide_imputation.interpolation import CubicSpline, LinearInterpolation, NearestDay
from lowtide_imputation.mini.model import BUNDLED, MiniImputer


def load_models(settings: Settings) -> dict[str, Imputer | UnavailableModel]:
    """Every imputer by name. One that cannot run is unavailable, with the reason."""
    required = settings.require_checkpoints

    def moment(checkpoint: Checkpoint) -> Imputer:
        from lowtide_imputation.moment import MomentImputer

        imputer = MomentImputer(checkpoint, settings.compute)
        if required:
            imputer.self_test()
        return imputer

    families: dict[str, Callable[[Checkpoint], Imputer]] = {MINI: MiniImputer, "moment": moment}
    loaded = load_checkpoints(settings.checkpoints, "impute", families, {MINI: BUNDLED}, required=required)
    built_in = {"linear": LinearInterpolation(), "cubic-spline": CubicSpline(), "nearest-day": NearestDay()}
    return {**loaded, **built_in, **dict(displaced(name) for name in loaded if name in built_in)}


class _BatchKey(NamedTuple):
    model: Imputer
    step: int
    length: int


class ImputationService(Service):
    """Serves the imputers over gRPC. They are loaded in `start`."""

    name = "imputation"
    descriptor = pb.DESCRIPTOR.services_by_name["ImputationService"]
    reading = frozenset({"ListImputers", "Fill"})

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._models = Registry[Imputer](self.name, {})
        # One worker: imputing is mostly short NumPy calls, and a second thread would only wait for the GIL.
        self._queue = ModelQueue(
            self.name, _fill, workers=1, max_batch=24, max_queued=settings.limits.queued_series, meter=Meter()
        )

    async def start(self, interceptor: CallInterceptor) -> None:
        self._models = Registry(self.name, await asyncio.to_thread(load_models, self._settings))

    def unready_reason(self) -> str:
        return self._models.failures() if self._settings.require_checkpoints else ""

    async def close(self) -> None:
        self._queue.close()

    async def ListImputers(self, request: pb.ListImputersRequest) -> pb.ListImputersResponse:
        """Every imputer, including those that cannot run."""
        return pb.ListImputersResponse(models=self._models.describe())

    async def Fill(self, request: pb.FillRequest) -> pb.FillResponse:
        """One result per task, in order: the values of its wanted gaps, or its own error."""
        response = pb.FillResponse()
        work = []
        accepted = []
        for task in request.tasks:
            result = response.results.add()
            try:
                model = self._models.ready(task.model or MINI)
            except LowtideError as error:
                result.error.CopyFrom(wire.encode_error(error))
                continue
            result.model.id = task.model or MINI
            result.model.version = model.spec.version
            if task.series.grid in model.spec.tuned_grids:
                result.tuned_until_time.seconds = model.spec.tuned_until
            work.append((_BatchKey(model, task.series.step.seconds, len(task.series.values)), task))
            accepted.append(result)
        for result, (fills, _) in zip(accepted, await self._queue.submit(work), strict=True):
            if isinstance(fills, LowtideError):
                result.error.CopyFrom(wire.encode_error(fills))
            else:
                wire.extend(result, "fills", fills)
        return response


def _fill(key: _BatchKey, tasks: list[pb.FillTask]) -> list[Floats]:
    """The values of each task's wanted gaps. A bad task raises, and the queue then runs the others without it."""
    decoded = [_decode(task) for task in tasks]
    with_gaps = [(values, gaps) for values, gaps in decoded if len(gaps)]
    answers = key.model.fill_each(with_gaps, key.step) if with_gaps else []
    if not all(np.isfinite(fills).all() for fills in answers):
        raise NotReadyError("the imputer diverged: its values are not finite")
    filled = iter(answers)
    return [next(filled).clip(0, MAX_INTENSITY) if len(gaps) else values[:0] for values, gaps in decoded]


def _decode(task: pb.FillTask) -> tuple[Floats, Ints]:
    series = wire.decode_series(task.series)
    check_series(series)
    return series.values, _wanted_gaps(series, task.wanted_indices)


def _wanted_gaps(series: Series, indices: Sequence[int]) -> Ints:
    """The positions to fill: `indices`, checked, or every gap if there are none."""
    if not indices:
        return np.flatnonzero(np.isnan(series.values))
    wanted = np.asarray(indices, np.int64)
    is_rising = wanted[0] >= 0 and wanted[-1] < len(series.values) and (wanted[1:] > wanted[:-1]).all()
    if not (is_rising and np.isnan(series.values[wanted]).all()):
        raise InvalidInputError("the wanted indices must be positions of gaps, rising")
    return wanted
