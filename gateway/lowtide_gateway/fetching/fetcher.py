"""Brings one grid's stored data up to date: what may be fetched, what is due, and storing it."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.arrays import round_up
from lowtide.data.covariates import Run
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.data.zones import Zone, zone_with_id
from lowtide.errors import LowtideError, NotFoundError, UnavailableError
from lowtide.serving.database import Database, lock
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.logs import get_logger
from lowtide.serving.tasks import Background
from lowtide.settings import GridSettings, Settings
from lowtide_gateway.fetching import flow_tracing
from lowtide_gateway.fetching.downloads import Download, IntensityMethod
from lowtide_gateway.fetching.feeds import FORECASTS_BACK, Feeds
from lowtide_gateway.fetching.history import BALANCE, Fetch, History, StoredState, gives_mix, is_due
from lowtide_gateway.fetching.providers.base import Place
from lowtide_gateway.fetching.providers.energycharts import BIDDING_ZONES, PRICE_CREDIT, EnergyCharts
from lowtide_gateway.fetching.providers.openmeteo import OpenMeteo
from lowtide_gateway.store import balances, covariates, fetches, observations, prices
from lowtide_gateway.store.fetches import Feed, FetchFailure

_COVARIATES_EVERY = 6 * HOUR  # Weather models run no more often, and every run is kept.
_OPERATOR = "operator"  # Its source is the provider.
_PRESENT_WEATHER = Feed("zone weather")
_PAST_WEATHER = Feed("past zone weather")  # Its time is that up to which no day lacks a run.
_PRICES = Feed(fetches.PRICES, EnergyCharts.name)
_PRICES_AHEAD = 12 * HOUR  # The next day's come out at about noon.
_FIRST_BACKOFF = MINUTE  # After a failure in the refresh loop. Each next wait is twice as long.
_MAX_BACKOFFS = {fetches.HISTORY: 30 * MINUTE}  # For anything else, `_COVARIATES_EVERY`.
_log = get_logger("fetching")


class Fetcher:
    """Fetches what is due, by marks in the store, so that commands, restarts and replicas do not repeat each other."""

    def __init__(self, settings: Settings, database: Database, feeds: Feeds, background: Background) -> None:
        self._settings = settings
        self._database = database
        self._feeds = feeds
        self._background = background
        self._history = History(settings, database, feeds)
        self._grid_locks = defaultdict[str, asyncio.Lock](asyncio.Lock)
        # By provider. Neighbours queue here, so that a grid's own fetch waits for one of them at the most.
        self._neighbour_locks = defaultdict[str, asyncio.Lock](asyncio.Lock)

    async def update(self, fetch: Fetch) -> None:
        """Carries out `fetch`, and records the outcome in it. A provider's failure is recorded, not raised.

        A grid that lives on pushed data gets weather if it is set to, and `in_refresh` also if it has coordinates.
        """
        grid = fetch.grid
        zone = zone_with_id(grid) if fetch.by_name else None
        is_configured = self._feeds.is_configured(grid)
        if not zone and grid not in self._settings.grids:
            return
        async with self._grid_locks[grid]:
            state = await self._database.read(partial(StoredState.read, grid=grid))
            sources = self._history.sources(grid, state) if zone or is_configured else []
            fetch.has_source = bool(sources)
            fetch.has_data = state.extent is not None
            if sources:
                await self._attempt(fetch, state, fetches.HISTORY, partial(self._history.update, fetch, state))
            if sources and not fetch.has_data and not is_configured:
                return
            if sources or fetch.in_refresh or self._entry(grid).weather:
                fetch.progress = 0.4 if fetch.has_data else 0.0
                await self._covariates(fetch, state, sources)
            if fetch.has_data and (fetch.prices or _PRICES in state.fetched):
                await self._attempt(fetch, state, "prices", partial(self._prices, fetch, state))
            if sources and not (fetch.switch or fetch.problems.get(fetches.HISTORY)):
                fetch.hints.append(self._history.hint(grid, state))
            if zone and fetch.has_data:
                fetch.hints.append(self._weather_hint(fetch, zone))
        if sources and fetch.in_refresh:
            self._background.start(("neighbours", grid), partial(self._fill_in_neighbours, grid))

    def _entry(self, grid: str) -> GridSettings:
        return self._settings.grids.get(grid, GridSettings())

    async def _attempt(
        self, fetch: Fetch, state: StoredState, subject: str, work: Callable[[], Awaitable[None]]
    ) -> None:
        """Do `work`, and record its failure. The refresh loop waits longer after each outage in a row."""
        failure = state.failures.get(subject)
        if failure and fetch.in_refresh and times.now() < failure.retry:
            fetch.problems[subject] = UnavailableError(failure.error)
        else:
            try:
                await work()
            except Exception as error:
                fetch.problems[subject] = problem = to_public_error(error)
                if not (fetch.in_refresh and isinstance(problem, UnavailableError)):
                    return
                count = failure.failures if failure else 0
                wait = min(_FIRST_BACKOFF * 2**count, _MAX_BACKOFFS.get(subject, _COVARIATES_EVERY))
                failure = FetchFailure(count + 1, times.now() + wait, str(problem))
                save = partial(fetches.save_failure, grid=fetch.grid, subject=subject, failure=failure)
                await self._database.write(save)
            else:
                if failure:
                    await self._database.write(partial(fetches.clear_failure, grid=fetch.grid, subject=subject))
                return
        fetch.retry_at = min(failure.retry, fetch.retry_at or failure.retry)

    async def _fill_in_neighbours(self, grid: str) -> None:
        """Fetch the generation and flows that are due for those a grid imports from, and trace it through them."""
        suppliers = await self._database.read(partial(flow_tracing.suppliers, grid=grid))
        for zone in suppliers:
            # Whoever configured a provider has chosen whom Lowtide calls.
            places = [
                place
                for place in self._feeds.catalogued(zone)
                if gives_mix(place) and self._entry(grid).provider in (None, place.provider)
            ]
            if places and not self._feeds.lacks_key(places[0]):
                async with self._neighbour_locks[places[0].provider], self._grid_locks[zone]:
                    await self._fetch_neighbour(places)
        if suppliers:
            await self._database.write(partial(self._history.revise, grid=grid))

    async def _fetch_neighbour(self, places: Sequence[Place]) -> None:
        """Once in each period, by whichever replica comes first, however that goes."""
        zone = places[0].grid
        now = int(times.now())

        def claim(connection: sa.Connection) -> bool:
            lock(connection, f"grid {zone}")
            if due := is_due(fetches.last_times(connection, zone).get(BALANCE), now, self._settings.refresh.every):
                fetches.mark(connection, zone, [BALANCE], now)
            return due

        def store(connection: sa.Connection, download: Download) -> None:
            lock(connection, f"grid {zone}")
            assert download.balance
            balances.write(connection, zone, download.series.start, download.balance, download.for_neighbours)

        if not await self._database.write(claim):
            return
        start = self._feeds.resume_from(await self._database.read(partial(balances.end, zone=zone)), now)
        try:
            if download := await self._feeds.download(places, IntensityMethod("consumption", "zone"), start, now):
                await self._database.write(partial(store, download=download))
        except LowtideError as error:
            _log.warning(f"a neighbour was not fetched: {error}", extra={"fields": {"grid": zone}})

    async def _prices(self, fetch: Fetch, state: StoredState) -> None:
        """Asks once an hour, while the next day's are awaited. A user's own end that, until `fetch --prices`."""
        grid, now = fetch.grid, int(times.now())
        known_until = await self._database.read(partial(prices.known_until, grid=grid)) or 0
        last = state.fetched.get(_PRICES)
        is_awaited = last is not None and known_until <= now + _PRICES_AHEAD and is_due(last, now, HOUR)
        if known_until and not (is_awaited or (fetch.prices and fetch.at_once)):
            return
        if grid not in BIDDING_ZONES:
            raise NotFoundError(f"they are free to use only for {', '.join(sorted(BIDDING_ZONES))}")
        since = min(now, max(known_until, now - prices.USUAL_SPAN)) - DAY
        found = await self._feeds.prices(grid, since, now + 2 * DAY)
        new = prices.PriceList.of(found.starts, found.ends, np.where(found.starts < known_until, np.nan, found.values))

        def write(connection: sa.Connection) -> None:
            prices.write(connection, grid, new)
            fetches.mark(connection, grid, [_PRICES], now)

        await self._database.write(write)
        fetch.has_new_data = True
        fetch.credits.append(PRICE_CREDIT)

    def _weather_hint(self, fetch: Fetch, zone: Zone) -> str:
        entry = self._entry(zone.id)
        if entry.weather is not None or entry.latitude is not None or not self._settings.refresh.weather:
            return ""
        if not fetch.has_source:
            return _own_data_note(zone)
        return _no_weather_note(zone) if self._feeds.is_configured(zone.id) else ""

    async def _covariates(self, fetch: Fetch, state: StoredState, sources: Sequence[Place]) -> None:
        entry = self._entry(fetch.grid)
        # The source that has just answered, if any has.
        source = next((place for place in sources if place.provider in fetch.providers), next(iter(sources), None))
        if source:
            download = partial(self._feeds.forecasts, source.provider, source)
            work = partial(self._present_runs, fetch, state, [Feed(_OPERATOR, source.provider)], download)
            await self._attempt(fetch, state, "operator's forecasts", work)
        if not self._settings.allows_weather(fetch.grid):
            return
        # Whoever configured a provider has chosen whom Lowtide calls, and Open-Meteo's terms may not suit them.
        wants_zone_weather = entry.weather or (fetch.has_source and not self._feeds.is_configured(fetch.grid))
        if entry.latitude is not None:
            download = partial(self._feeds.forecasts, OpenMeteo.name, Place(fetch.grid, entry))
            feed = Feed("weather", f"{entry.latitude},{entry.longitude}")
            await self._attempt(fetch, state, "weather", partial(self._present_runs, fetch, state, [feed], download))
        elif wants_zone_weather and fetch.has_data and (zone := zone_with_id(fetch.grid)):
            await self._zone_weather(fetch, state, zone)

    async def _zone_weather(self, fetch: Fetch, state: StoredState, zone: Zone) -> None:
        now = int(times.now())
        missing = await self._days_without_a_run(fetch, state, now)
        # Present runs that follow each other within a day leave nothing for the archive to fill.
        feeds = [_PRESENT_WEATHER] if missing else [_PRESENT_WEATHER, _PAST_WEATHER]
        present = partial(self._present_runs, fetch, state, feeds, partial(self._feeds.present_weather, zone))
        await self._attempt(fetch, state, "weather", present)
        fetch.progress = 0.6

        async def past() -> None:
            await self._store_runs(fetch, await self._feeds.past_weather(zone, missing), [_PAST_WEATHER], now)

        if missing:
            await self._attempt(fetch, state, "past weather", past)

    async def _days_without_a_run(self, fetch: Fetch, state: StoredState, now: int) -> list[int]:
        """The midnights in the history at which the zone's last weather run was more than a day old."""
        extent = await self._database.read(partial(observations.require, grid=fetch.grid))
        covered_until = state.fetched.get(_PAST_WEATHER)
        first = extent.start if covered_until is None else covered_until + DAY
        first = max(first, now - int(self._settings.refresh.backfill))
        days = set(range(round_up(first, DAY), now, DAY))
        if fetch.start is not None:  # The history may now begin earlier than it did.
            days.update(range(round_up(extent.start, DAY), state.extent.start if state.extent else now, DAY))
        return sorted(days)

    async def _present_runs(
        self,
        fetch: Fetch,
        state: StoredState,
        feeds: Sequence[Feed],
        download: Callable[[int, int], Awaitable[list[Run]]],
    ) -> None:
        """If the first of `feeds` is due, stores what `download(since, now)` gives, and marks them all."""
        now = int(times.now())
        last = state.fetched.get(feeds[0])
        if is_due(last, now, _COVARIATES_EVERY):
            since = min(now, max(last or 0, now - FORECASTS_BACK))
            await self._store_runs(fetch, await download(since, now), feeds, now)

    async def _store_runs(self, fetch: Fetch, runs: Sequence[Run], feeds: Sequence[Feed], now: int) -> None:
        def write(connection: sa.Connection) -> None:
            covariates.write(connection, {fetch.grid: runs})
            fetches.mark(connection, fetch.grid, feeds, now)

        if not runs and feeds[0] in (_PRESENT_WEATHER, _PAST_WEATHER):  # Other providers may well have no forecasts.
            raise NotFoundError(f"{OpenMeteo.name} has returned no data")
        await self._database.write(write)
        if runs:
            fetch.has_new_data = True
            fetch.providers.append(feeds[0].source if feeds[0].name == _OPERATOR else OpenMeteo.name)


def taken_over_note(zone: Zone, provider: str) -> str:
    """For a zone that was fetched by name until a user's values were stored in it."""
    return (
        f"{zone.id} was fetched from {provider}; it now mixes that data with yours, and neither its history nor "
        f"its weather is updated any more. To go on fetching, which overwrites recent values, set "
        f"{_fetching(zone, provider)}. To keep sources apart, store yours under another grid id"
    )


def _own_data_note(zone: Zone) -> str:
    """For a named zone whose data was pushed, imported, or fetched from elsewhere."""
    provider = zone.sources[0].provider
    return (
        "its data was not fetched by name, so it gets no weather and no automatic updates. "
        f"If the data is {provider}'s, set {_fetching(zone, provider)}. "
        f"For the weather alone, {_choosing_weather(zone)}"
    )


def _no_weather_note(zone: Zone) -> str:
    """For a named zone that is configured with a provider, and with nothing about the weather."""
    return f"it has a configured provider, so no weather is fetched unless you ask; {_choosing_weather(zone)}"


def _fetching(zone: Zone, provider: str) -> str:
    code = zone.code_at(provider)
    naming = f', zone = "{code}"' if code else ""
    return f'provider = "{provider}"{naming} and weather = true under [grids.{zone.id}]'


def _choosing_weather(zone: Zone) -> str:
    return f"set grids.{zone.id}.weather = true to get it from Open-Meteo, or false to end this note"
