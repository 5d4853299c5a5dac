"""Each grid's providers, called off the event loop."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeVar

from lowtide.data.covariates import Run
from lowtide.data.times import WEEK
from lowtide.data.zones import Zone, zone_with_id
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, NotReadyError, UnavailableError
from lowtide.serving.database import Database
from lowtide.settings import GridSettings, ProviderSettings, Settings
from lowtide_gateway.fetching.downloads import Download, IntensityMethod, download
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Provider
from lowtide_gateway.fetching.providers.eia import Eia
from lowtide_gateway.fetching.providers.eiafiles import EiaFiles
from lowtide_gateway.fetching.providers.eiamonitor import EiaMonitor
from lowtide_gateway.fetching.providers.eirgrid import EirGrid
from lowtide_gateway.fetching.providers.electricitymaps import ElectricityMaps
from lowtide_gateway.fetching.providers.energinet import Energinet
from lowtide_gateway.fetching.providers.energycharts import EnergyCharts
from lowtide_gateway.fetching.providers.entsoe import Entsoe
from lowtide_gateway.fetching.providers.ieso import Ieso
from lowtide_gateway.fetching.providers.japan import Japan
from lowtide_gateway.fetching.providers.neso import Neso
from lowtide_gateway.fetching.providers.ons import Ons
from lowtide_gateway.fetching.providers.openmeteo import OpenMeteo
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, InMemoryBucketStore
from lowtide_gateway.fetching.providers.smard import Smard
from lowtide_gateway.fetching.providers.watttime import WattTime
from lowtide_gateway.fetching.providers.zone_weather import ZoneWeather
from lowtide_gateway.store import rate_limits
from lowtide_gateway.store.prices import PriceList

Value = TypeVar("Value")

PROVIDERS: dict[str, type[Provider]] = {
    kind.name: kind
    for kind in (
        Eia, EiaFiles, EiaMonitor, EirGrid, ElectricityMaps, Energinet, EnergyCharts, Entsoe, Ieso, Japan, Neso, Ons,
        OpenMeteo, Smard, WattTime,
    )
}  # fmt: skip
FORECASTS_BACK = WEEK  # A run also holds the hours since the last one, but no more than this.


def credits_of(providers: Iterable[str]) -> list[str]:
    """The credit that each of these providers asks for, if any, without repeats."""
    return [credit for name in dict.fromkeys(providers) if (credit := PROVIDERS[name].credit)]


class Feeds:
    """Fetches live data, and stores nothing. Each provider has its own threads, so one that hangs holds up no other.

    Times are Unix seconds. A provider's failure is raised as a LowtideError.
    """

    def __init__(self, settings: Settings, database: Database | None = None) -> None:
        """With a `database`, it shares the providers' rate limits with all who use that."""
        bucket_store: BucketStore = partial(rate_limits.update, database) if database else InMemoryBucketStore()
        self._settings = settings
        configured: dict[str, ProviderSettings] = {str(name): entry for name, entry in settings.providers.items()}
        self._providers = {
            name: kind(configured.get(name, ProviderSettings()), bucket_store, offline=settings.offline)
            for name, kind in PROVIDERS.items()
        }
        self._threads = {name: ThreadPoolExecutor(kind.threads, name) for name, kind in PROVIDERS.items()}
        self.used: list[str] = []  # The providers that have given data.

    def is_configured(self, grid: str) -> bool:
        """Whether the configuration names a source of observations for this grid."""
        return grid in self._settings.grids and self._settings.grids[grid].provider is not None

    def sources(self, grid: str) -> list[Place]:
        """Where a grid's observations can be had, in order: its configured provider alone, or else a zone's sources."""
        if self.is_configured(grid):
            return [Place(grid, self._settings.grids[grid])]
        return self.catalogued(grid)

    def catalogued(self, grid: str) -> list[Place]:
        """A zone's sources: first those that were given a key, then those that need none, and last the rest."""
        zone = zone_with_id(grid)
        entry = self._settings.grids.get(grid, GridSettings())
        places = [
            Place(grid, entry.model_copy(update={"provider": source.provider, "zone": source.code}))
            for source in (zone.sources if zone else ())
        ]
        return sorted(places, key=lambda place: (self.lacks_key(place), not PROVIDERS[place.provider].key_advice))

    def lacks_key(self, place: Place) -> bool:
        return self._providers[place.provider].lacks_key

    def applied(self, method: IntensityMethod, place: Place) -> IntensityMethod:
        """As near to a method as this source can come."""
        return method.under(self._providers[place.provider], place)

    def resume_from(self, stored_until: int | None, now: int) -> int:
        """The time to fetch from, given where the stored data ends (None if there is none).

        Recent values get revised, so the last `refresh.refetch` is fetched again. It never goes back further than
        `refresh.backfill`.
        """
        refresh = self._settings.refresh
        wanted = min(stored_until, now) - refresh.refetch if stored_until else 0
        return int(max(now - refresh.backfill, wanted))

    async def download(self, places: Sequence[Place], method: IntensityMethod, start: int, end: int) -> Download | None:
        """The finished steps in [start, end) from the first source that has them, or None if all answer with none.

        One whose data ends days early is kept in reserve. If all fail, the error names a remedy.
        """
        usable = [place for place in places if not self.lacks_key(place)]
        if not usable:
            self._providers[places[0].provider].key()  # Raises.
        failures: list[LowtideError] = []
        reserve = None
        for place in usable:
            provider = self._providers[place.provider]
            try:
                found = await self._call(provider, partial(download, provider, place, method, start, end))
            except LowtideError as error:
                if isinstance(error, InvalidInputError) or self._settings.offline:
                    raise
                failures.append(error)
                continue
            if found and failures:
                note = f"fetched from {place.provider}, because {'; '.join(map(str, failures))}"
                found = replace(found, notes=[note, *found.notes], fallback_for=usable[0].provider)
            if found and end - found.end <= self._settings.refresh.stale_after:
                return found
            reserve = max(filter(None, (reserve, found)), key=lambda one: one.end, default=None)
            failures.append(NotFoundError(f"{place.provider} has no {'recent ' * bool(found)}data"))
        if reserve or all(isinstance(error, NotFoundError) for error in failures):
            return reserve
        kind = UnavailableError if any(isinstance(error, UnavailableError) for error in failures) else NotReadyError
        remedies = [self._remedy(places)]
        if isinstance(provider, MixProvider) and method.accounting == "consumption":
            remedies.append("if only the flows fail, `lowtide fetch` with `--accounting generation` goes without them")
        reason = next((error.reason for error in failures if isinstance(error, kind)), "")
        raise kind("; ".join([*map(str, failures), *remedies]), reason=reason)

    def no_data(self, places: Sequence[Place]) -> NotFoundError:
        """The error for a grid of which `download` has found nothing."""
        asked = " and ".join(place.provider for place in places if not self.lacks_key(place))
        return NotFoundError(f"{asked} returned no data for {places[0].grid!r}; {self._remedy(places)}")

    async def forecasts(self, provider_name: str, place: Place, since: int, now: int) -> list[Run]:
        """One provider's present forecasts for a place from `since` on, as runs issued `now`."""
        provider = self._providers[provider_name]
        return await self._call(provider, partial(provider.forecasts, place, since, now))

    async def covariates(self, place: Place, now: int) -> tuple[list[Run], list[LowtideError]]:
        """The operator's forecasts and the weather at the grid's coordinates, and the errors of those that failed."""
        names = [place.provider]
        if place.settings.latitude is not None and self._settings.allows_weather(place.grid):
            names.append(OpenMeteo.name)
        runs = []
        problems = []
        for name in names:
            try:
                runs += await self.forecasts(name, place, now - FORECASTS_BACK, now)
            except LowtideError as error:
                problems.append(error)
        return runs, problems

    async def present_weather(self, zone: Zone, since: int, now: int) -> list[Run]:
        """The zone's latest weather forecast from `since` on, as runs issued `now`."""
        return await self._call(self._open_meteo, partial(ZoneWeather(self._open_meteo, zone).present_runs, since, now))

    async def past_weather(self, zone: Zone, issue_times: Sequence[int]) -> list[Run]:
        """The zone's weather forecasts as they were known at these past whole hours, where there are any."""
        return await self._call(self._open_meteo, partial(ZoneWeather(self._open_meteo, zone).past_runs, issue_times))

    async def prices(self, zone: str, start: int, end: int) -> PriceList:
        """The day-ahead prices of one of `BIDDING_ZONES`."""
        provider = self._providers[EnergyCharts.name]
        assert isinstance(provider, EnergyCharts)
        return await self._call(provider, partial(provider.prices, zone, start, end))

    def close(self) -> None:
        """Stop retrying and drop the calls that have not begun, without waiting for those under way."""
        for name, provider in self._providers.items():
            provider.http.close()
            self._threads[name].shutdown(wait=False, cancel_futures=True)

    def _remedy(self, places: Sequence[Place]) -> str:
        grid = places[0].grid
        if keyed := next(filter(self.lacks_key, places), None):
            return f"try again later, or to use {keyed.provider} too, {self._providers[keyed.provider].how_to_set_key}"
        if self.is_configured(grid):
            return f"try again later, or check [grids.{grid}]"
        return f"try again later, or store a file of its history with `lowtide import FILE --grid {grid}`"

    @property
    def _open_meteo(self) -> OpenMeteo:
        provider = self._providers[OpenMeteo.name]
        assert isinstance(provider, OpenMeteo)
        return provider

    async def _call(self, provider: Provider, work: Callable[[], Value]) -> Value:
        def guarded() -> Value:
            with provider.http.sanitising_errors():
                return work()

        value = await asyncio.wrap_future(self._threads[provider.name].submit(guarded))
        if value and provider.name not in self.used:
            self.used.append(provider.name)
        return value
