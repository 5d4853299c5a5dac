"""Keeps a current forecast for every grid: fetch, forecast, store, re-plan."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.times import WEEK
from lowtide.data.zones import suggestion, zone_with_id
from lowtide.errors import (
    InvalidInputError,
    LowtideError,
    NotFoundError,
    NotReadyError,
    OverloadedError,
    UnavailableError,
)
from lowtide.serving.calls import Call, current_call
from lowtide.serving.database import Database
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.logs import get_logger
from lowtide.serving.tasks import Background
from lowtide.settings import GridSettings, Settings
from lowtide.v1 import pipeline_pb2
from lowtide.v1.grids_pb2 import Accuracy
from lowtide_gateway.fetching import Fetch, Fetcher
from lowtide_gateway.forecasting import BatchingClient, ForecastHandler, OptionsByGrid, accuracy_of, outages_of
from lowtide_gateway.store import blocks, forecasts, observations, refreshes
from lowtide_gateway.store.regions import Regions

_TICK_SECONDS = 0.5
_GRIDS_AT_ONCE = 256
_INTERVAL_WORTH_SECONDS = 6 * 3600  # For so long, an old forecast with an interval beats a new one without.
_RETRY_SECONDS = 60.0  # After an outage, instead of waiting for the next round.
_STORING_SECONDS = 30.0  # Past the deadline of its calls, a refresh has this long to store why they failed.
_ENROL_SECONDS = 60.0  # A deletion, a renaming or a restore may take a configured grid out of the store.
_STUCK_SECONDS = 60.0  # A batch that has finished no grid for this long no longer makes others wait.
_log = get_logger("refresh")


@dataclass(eq=False)
class _Batch:
    """Grids that were claimed together. Each leaves `grids` when it is finished."""

    grids: set[str]
    client: BatchingClient | None = None
    last_finish: float = 0.0

    def is_working_flat_out(self, now: float) -> bool:
        return self.client is not None and self.client.is_saturated and now - self.last_finish < _STUCK_SECONDS


class RefreshLoop:
    """Replicas share the grids out through leases in the store, so that each refresh is done once."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        regions: Regions,
        fetcher: Fetcher,
        forecast_handler: ForecastHandler,
        background: Background,
        on_news: Callable[[Collection[str] | None], Coroutine[Any, Any, None]],
    ) -> None:
        """`on_news` is given the grids that have new forecasts, and once a round None, which stands for all."""
        self._settings = settings
        self._database = database
        self._forecast_handler = forecast_handler
        self._background = background
        self._on_news = on_news
        self._fetcher = fetcher
        self._zones = _zone_ids(settings, regions)
        self._provided = self._zones | {grid for grid, entry in settings.grids.items() if entry.provider}
        self._holder = secrets.token_hex(8)
        self._unfinished: set[_Batch] = set()
        self._is_behind = False  # Whether the last claim filled all the room, so that more grids may be waiting.
        self._interrupted: set[str] = set()
        self._enrolled_at = 0.0
        self._news: set[str] = set()
        self._telling: asyncio.Task[None] | None = None
        self._surveyed_round: float | None = None

    async def run(self) -> None:
        """Refresh whatever is due, until cancelled."""
        while True:
            try:
                await self._tick()
            except Exception as error:
                _log.warning(f"the refresh loop is waiting: {to_public_error(error)}")
                await asyncio.sleep(4 * _TICK_SECONDS)
            await asyncio.sleep(_TICK_SECONDS)

    async def release(self) -> None:
        """Hand the grids that are still being refreshed to the other replicas."""
        if grids := self._interrupted | self._held():
            with suppress(UnavailableError):
                await self._database.write(lambda connection: refreshes.release(connection, self._holder, grids))

    def _held(self) -> set[str]:
        return {grid for batch in self._unfinished for grid in batch.grids}

    async def _tick(self) -> None:
        now = times.now()
        if self._provided and now - self._enrolled_at >= _ENROL_SECONDS:
            await self._database.write(lambda connection: refreshes.mark_due(connection, self._provided, only_new=True))
            self._enrolled_at = now
        every = self._settings.refresh.every
        held = self._held()
        is_busy = bool(held) or await self._database.read(lambda connection: refreshes.any_due(connection, now))
        if is_busy:
            next_due = (now // every + 1) * every
            room = self._room_beside(held, now)
            grids = await self._database.write(lambda c: refreshes.claim(c, self._holder, now, next_due, room, held))
            if room:
                self._is_behind = len(grids) == room
            if grids:
                batch = _Batch(set(grids))
                self._unfinished.add(batch)
                self._background.start(batch, partial(self._refresh_batch, batch))
        self._tell_news(now, is_busy)

    def _room_beside(self, held: Collection[str], now: float) -> int:
        """How many more grids to take on.

        Every batch gets an equal share of the services, whatever its size, so a stream of small ones would starve a
        large one until its deadline. While the services or the store set the pace, a backlog is taken on in bulk.
        """
        room = _GRIDS_AT_ONCE - len(held)
        is_saturated = any(batch.is_working_flat_out(now) for batch in self._unfinished)
        return 0 if self._is_behind and is_saturated and room < _GRIDS_AT_ONCE // 2 else room

    def _tell_news(self, now: float, is_busy: bool) -> None:
        """One telling at a time: what comes in meanwhile shares the next.

        The survey of all grids waits for the round's forecasts, but on a gateway that never rests for half a round.
        """
        if self._telling and not self._telling.done():
            return
        this_round, into_round = divmod(now / self._settings.refresh.every, 1)
        is_survey = this_round != self._surveyed_round and (not is_busy or into_round > 0.5)
        if is_survey or self._news:
            news, self._news = self._news, set()
            self._telling = self._background.start(object(), partial(self._on_news, None if is_survey else news))
        if is_survey:
            self._surveyed_round = this_round

    async def _refresh_batch(self, batch: _Batch) -> None:
        """However it ends, its leases are no longer renewed, so that an unfinished grid soon comes due again."""
        grids = batch.grids
        call_time = self._settings.limits.call_time
        current_call.set(Call(deadline=time.monotonic() + call_time))
        refresh = self._settings.refresh
        options = pipeline_pb2.ForecastOptions(horizon=wire.duration(int(refresh.horizon)), coverage=refresh.coverage)

        async def one(client: BatchingClient, grid: str, options_for: OptionsByGrid) -> None:
            try:
                await self._refresh(client, grid, options_for)
            except Exception as error:
                _log.warning(f"a refresh was not stored: {to_public_error(error)}", extra={"fields": {"grid": grid}})
            grids.discard(grid)
            batch.last_finish = times.now()

        try:
            async with asyncio.timeout(call_time + _STORING_SECONDS):
                options_for = await self._forecast_handler.options_by_grid(options)
                with self._forecast_handler.client() as client:
                    batch.client = client
                    await asyncio.gather(*(one(client, grid, options_for) for grid in sorted(grids)))
        except TimeoutError:
            _log.warning(f"the refresh of {len(grids):,} of the grids outlasted limits.call_time, and starts again")
        except asyncio.CancelledError:
            self._interrupted |= grids
            raise
        finally:
            self._unfinished.remove(batch)

    async def _refresh(self, client: BatchingClient, grid: str, options_for: OptionsByGrid) -> None:
        unfetched, retry_at = await self._fetch(grid)
        problems: list[LowtideError] = []
        forecast = None
        accuracy = None
        try:
            forecast = await self._forecast_handler.for_refresh(client, grid, options_for)
            accuracy = await client.read(_recent_accuracy, grid)
            if outages := outages_of(forecast):
                problems += outages
                if _is_no_worse(await client.read(_current, grid), forecast, self._settings.refresh.every):
                    forecast = None
        except NotFoundError:
            if grid not in self._provided:  # It was configured once, and never got any data.
                await client.write(refreshes.forget, grid)
            unfetched = unfetched or [NotFoundError("it has no data, and none was fetched")]
        except Exception as error:
            problems.append(to_public_error(error))
        if any(isinstance(problem, UnavailableError | OverloadedError) for problem in problems):
            retry_at = times.now() + _RETRY_SECONDS
        problems = unfetched + problems
        error_text = "; ".join(map(str, problems))
        result = refreshes.RefreshResult(grid, self._holder, forecast, accuracy, error_text, retry_at)
        await client.write(refreshes.finish, result)
        if forecast:
            self._news.add(grid)
        level = logging.WARNING if problems else logging.INFO
        _log.log(level, error_text or "refreshed", extra={"fields": {"grid": grid}})

    async def _fetch(self, grid: str) -> tuple[list[LowtideError], float | None]:
        """What failed, and when to try again. Whatever it is, the grid is still forecast from the data that it has."""
        if self._settings.offline:
            return [], None
        fetch = Fetch(grid, by_name=grid in self._zones, in_refresh=True)
        try:
            await self._fetcher.update(fetch)
        except Exception as error:
            return [to_public_error(error)], times.now() + _RETRY_SECONDS
        problems = list(fetch.problems.values())
        if fetch.by_name and not fetch.has_source:
            cure = f"set grids.{grid}.provider to add to it"
            problems.append(NotReadyError(f"it is not fetched, because it holds data from another source; {cure}"))
        return problems, fetch.retry_at


def _zone_ids(settings: Settings, regions: Regions) -> set[str]:
    """The grids that the setting `zones` names. Raises InvalidInputError for a name that nothing could fetch."""
    grids = set()
    for name in settings.zones:
        grid = regions.resolve(name, settings.grids)
        if not zone_with_id(grid) and not settings.grids.get(grid, GridSettings()).provider:
            raise InvalidInputError(f"there is no zone {name!r}{suggestion(name) or '; see `lowtide zones`'}")
        grids.add(grid)
    return grids


def _current(connection: sa.Connection, grid: str) -> pipeline_pb2.Forecast | None:
    return forecasts.current(connection, [grid]).get(grid)


def _is_no_worse(current: pipeline_pb2.Forecast | None, makeshift: pipeline_pb2.Forecast, every: float) -> bool:
    """Whether the current forecast should stand, and not one that was made during an outage."""
    if not current:
        return False
    age = makeshift.issue_time.seconds - current.issue_time.seconds
    if current.interval.upper and not makeshift.interval.upper:
        return age < _INTERVAL_WORTH_SECONDS
    return age < every and current.data_end_time == makeshift.data_end_time


def _recent_accuracy(connection: sa.Connection, grid: str) -> Accuracy | None:
    extent = observations.require(connection, grid)
    recent = forecasts.scheduled_between(connection, grid, extent.stop - WEEK, extent.stop - 1, most=28)
    return accuracy_of(
        recent, blocks.read_series(connection, extent, extent.stop - WEEK - extent.step, extent.stop, mix=False)
    )
