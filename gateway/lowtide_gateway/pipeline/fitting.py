"""When per-grid models are refitted, and where the fits come from."""

import asyncio
from functools import partial

from lowtide import wire
from lowtide.data.times import DAY
from lowtide.errors import UnavailableError
from lowtide.serving.background import Background
from lowtide.serving.calls import this_call
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2, forecasting_pb2
from lowtide_gateway.backends.channels import Backends
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.pipeline.order import Order
from lowtide_gateway.store import artefacts

_LONGEST_PERIOD_DAYS = 32
_FIT_EFFORT = 50  # In forecasts, for the progress bar.


def refit_cutoff(order: Order, model: common_pb2.Model, start: int) -> tuple[int, int]:
    """The time up to which the fit for a forecast from `start` has seen, and the period between refits.

    Cutoffs lie on a fixed calendar, so a backtest refits exactly when a running gateway would. The
    period doubles as the history grows, which keeps what a fit has not seen below a quarter of it.
    """
    age = start - order.series.start
    period = order.span(_LONGEST_PERIOD_DAYS * DAY)
    spare = age - order.span(model.min_history.seconds + DAY)
    while period > order.span(DAY) and (period > age / 4 or period > spare):
        period //= 2
    return (start if period > spare else start // period * period), period


class Fits:
    """The artefacts of one order. Each is fitted or read once, however many origins use it."""

    def __init__(self, order: Order, fanout: Fanout, refitter: "Refitter") -> None:
        self._order = order
        self._fanout = fanout
        self._refitter = refitter
        self._artefacts: dict[tuple[str, int], asyncio.Future[bytes]] = {}

    def artefact(self, model: common_pb2.Model, cutoff: int, period: int) -> "asyncio.Future[bytes]":
        if (model.id, cutoff) not in self._artefacts:
            self._order.ledger.planned += _FIT_EFFORT
            self._artefacts[model.id, cutoff] = asyncio.ensure_future(self._obtain(model, cutoff, period))
        return self._artefacts[model.id, cutoff]

    async def _obtain(self, model: common_pb2.Model, cutoff: int, period: int) -> bytes:
        order = self._order
        try:
            if not order.record:
                return await _fit(self._fanout, order, model, cutoff)
            key = artefacts.Key(order.record, f"{order.key_of(model)}/{period}", cutoff)
            stored = await self._fanout.read(artefacts.newest, key)
            if stored and stored[0] == cutoff:
                return stored[1]
            refit = self._refitter.start(order, model, key, period)
            # The caller waits only for a first fit. Otherwise the last one serves until the next is stored.
            if stored and cutoff - stored[0] <= 2 * period:
                return stored[1]
            if not (await asyncio.wait([refit], timeout=this_call().time_left(DAY)))[0]:
                raise UnavailableError(f"{model.id} is unavailable until its first fit ends; call again soon")
            return refit.result()
        finally:
            order.ledger.done += _FIT_EFFORT


class Refitter:
    """Fits and stores in the background, so that a caller who gives up does not waste the work."""

    def __init__(self, backends: Backends, database: Database, background: Background) -> None:
        self._backends = backends
        self._database = database
        self._background = background
        self._slots = asyncio.Semaphore(8)

    def start(self, order: Order, model: common_pb2.Model, key: artefacts.Key, period: int) -> "asyncio.Task[bytes]":
        return self._background.start(key, partial(self._refit, order, model, key, period))

    async def _refit(self, order: Order, model: common_pb2.Model, key: artefacts.Key, period: int) -> bytes:
        async with self._slots:
            with Fanout(self._backends, self._database) as fanout:
                artefact = await _fit(fanout, order, model, key.cutoff)
        # Replays at a new time of day reach 75 days back, and need the fits of their own time.
        oldest = key.cutoff - order.span(80 * DAY) - period
        await self._database.write(lambda connection: artefacts.save(connection, key, artefact, oldest))
        return artefact


async def _fit(fanout: Fanout, order: Order, model: common_pb2.Model, cutoff: int) -> bytes:
    series, runs = order.excerpt(model, cutoff, cutoff, cutoff, order.span(model.fit_window.seconds))
    task = forecasting_pb2.FitTask(
        series=series,
        covariates=runs,
        model=model.id,
        options=order.options.model_options,
        cutoff_time=wire.timestamp(cutoff),
    )
    result = await fanout.fit(model.service, task)
    order.ledger.usage.add_message(result.usage)
    return result.artefact
