"""For step 5: when the models that learn per grid are fitted, and where the fits come from."""

import asyncio
from dataclasses import dataclass
from functools import partial

from lowtide import wire
from lowtide.data.times import DAY
from lowtide.errors import UnavailableError
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide.serving.calls import this_call
from lowtide.serving.database import Database
from lowtide.serving.tasks import Background
from lowtide.v1 import common_pb2, forecasting_pb2
from lowtide_gateway.backends import Backends
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.pipeline.fingerprints import Fingerprints, model_key
from lowtide_gateway.forecasting.pipeline.task import ForecastTask
from lowtide_gateway.store import artefacts
from lowtide_gateway.store.artefacts import ArtefactKey

_REFIT_DAYS = (64, 32, 16, 8, 4, 2, 1)
_SETTLING = 3 * DAY  # Publishers revise their newest values, so a fit leaves those out and outlives the revisions.
_KEPT_FOR = (WINDOW_CYCLES + 2 * _REFIT_DAYS[0]) * DAY  # A hindcast that is made again needs the fit of its time.
_FITS_AT_ONCE = 8
_FIT_EFFORT = 50  # In forecasts, for the progress bar.


def fit_cutoff(task: ForecastTask, model: common_pb2.Model, start: int) -> int | None:
    """The time up to which the fit for a forecast from `start` has seen. None for a model that is not fitted.

    Cutoffs lie on a fixed calendar, so a backtest refits exactly when a running gateway would.
    """
    if not model.HasField("fit_window"):
        return None
    interval = _refit_interval(task, model, start)
    if not interval:
        return start
    return (start - _settling(interval)) // interval * interval


def _refit_interval(task: ForecastTask, model: common_pb2.Model, start: int) -> int:
    """The seconds between refits. They are shorter for a young series, and 0 if it needs a fit on all that it has."""
    age = start - task.series.start
    spare = age - task.span(model.min_history.seconds + DAY)
    for days in _REFIT_DAYS:
        interval = task.span(days * DAY)
        small_beside_the_history = interval <= age / 4 or days == _REFIT_DAYS[-1]
        leaves_enough_to_fit_on = interval + _settling(interval) <= spare
        if small_beside_the_history and leaves_enough_to_fit_on:
            return interval
    return 0


def _settling(interval: int) -> int:
    return min(_SETTLING, interval // 2)


@dataclass(frozen=True)
class FitInUse:
    artefact: bytes
    is_previous: bool = False  # It stands in for one that is still being made.


class Fits:
    """The fits of one task. Each is read or made once, however many origins use it."""

    def __init__(
        self, task: ForecastTask, fingerprints: Fingerprints, client: BatchingClient, fitter: "BackgroundFitter"
    ) -> None:
        self._task = task
        self._fingerprints = fingerprints
        self._client = client
        self._fitter = fitter
        self._obtained: dict[tuple[str, int | None, bool], asyncio.Future[FitInUse]] = {}

    def get(self, model: common_pb2.Model, start: int, *, previous_will_do: bool) -> "asyncio.Future[FitInUse]":
        """The fit for a forecast from `start`. With `previous_will_do`, the one before it serves while it is made."""
        cutoff = fit_cutoff(self._task, model, start)
        assert cutoff is not None
        interval = _refit_interval(self._task, model, start)
        previous = cutoff - interval if interval and previous_will_do and self._task.cache else None
        slot = (model.id, cutoff, previous is not None)
        if slot not in self._obtained:
            self._obtained[slot] = asyncio.ensure_future(self._counted(model, cutoff, previous))
        return self._obtained[slot]

    async def _counted(self, model: common_pb2.Model, cutoff: int, previous: int | None) -> FitInUse:
        self._task.progress.planned += _FIT_EFFORT
        try:
            return await self._obtain(model, cutoff, previous)
        finally:
            self._task.progress.done += _FIT_EFFORT

    async def _obtain(self, model: common_pb2.Model, cutoff: int, previous: int | None) -> FitInUse:
        task = self._task
        if not task.cache:
            return FitInUse(await _fit(self._client, task, model, cutoff))
        key = await self._key(model, cutoff)
        if held := await self._client.read(artefacts.find, key):
            return FitInUse(held)
        if not task.cache.writable:
            return FitInUse(await _fit(self._client, task, model, cutoff))

        fitting = self._fitter.start(task, model, key)
        if previous is not None and (held := await self._client.read(artefacts.find, await self._key(model, previous))):
            return FitInUse(held, is_previous=True)
        ended, _ = await asyncio.wait([fitting], timeout=this_call().time_left(DAY))
        if not ended:
            raise UnavailableError(f"{model.id} is unavailable until its fit ends; call again soon")
        return FitInUse(fitting.result())

    async def _key(self, model: common_pb2.Model, cutoff: int) -> ArtefactKey:
        task = self._task
        assert task.cache
        fingerprint = await self._client.compute(self._fingerprints.of_fit, model, cutoff)
        return ArtefactKey(task.cache.key, model_key(task, model), cutoff, fingerprint)


class BackgroundFitter:
    """Fits and stores apart from the call, so that a caller who gives up does not waste the work."""

    def __init__(self, backends: Backends, database: Database, background: Background) -> None:
        self._backends = backends
        self._database = database
        self._background = background
        self._slots = asyncio.Semaphore(_FITS_AT_ONCE)

    def start(self, task: ForecastTask, model: common_pb2.Model, key: ArtefactKey) -> "asyncio.Task[bytes]":
        """The task that makes and stores this artefact. Callers that want the same one share it."""
        return self._background.start(key, partial(self._fit_and_store, task, model, key))

    async def _fit_and_store(self, task: ForecastTask, model: common_pb2.Model, key: ArtefactKey) -> bytes:
        # Another call's fit may have ended since this caller looked.
        if held := await self._database.read(lambda connection: artefacts.find(connection, key)):
            return held
        async with self._slots:
            with BatchingClient(self._backends, self._database) as client:
                artefact = await _fit(client, task, model, key.cutoff)
        oldest_kept = key.cutoff - task.span(_KEPT_FOR)
        await self._database.write(lambda connection: artefacts.save(connection, key, artefact, oldest_kept))
        return artefact


async def _fit(client: BatchingClient, task: ForecastTask, model: common_pb2.Model, cutoff: int) -> bytes:
    result = await client.fit(model.service, await client.compute(_message, task, model, cutoff))
    task.progress.usage.add_message(result.usage)
    return result.artefact


def _message(task: ForecastTask, model: common_pb2.Model, cutoff: int) -> forecasting_pb2.FitTask:
    window = task.span(model.fit_window.seconds)
    series, runs = task.excerpt(model, first=cutoff, last=cutoff, issued=cutoff, context=window)
    return forecasting_pb2.FitTask(
        series=series,
        covariates=runs,
        model=model.id,
        options=task.options.model_options,
        cutoff_time=wire.timestamp(cutoff),
    )
