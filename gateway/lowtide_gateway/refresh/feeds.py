"""Each configured grid's providers, called off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from lowtide.data.covariates import Run
from lowtide.data.series import Series
from lowtide.data.times import HOUR, WEEK
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.settings import GridSettings, ProviderSettings, Settings
from lowtide_gateway.refresh.providers.base import Place, Provider
from lowtide_gateway.refresh.providers.eia import Eia
from lowtide_gateway.refresh.providers.electricitymaps import ElectricityMaps
from lowtide_gateway.refresh.providers.entsoe import Entsoe
from lowtide_gateway.refresh.providers.neso import Neso
from lowtide_gateway.refresh.providers.openmeteo import OpenMeteo

Value = TypeVar("Value")

PROVIDERS: dict[str, type[Provider]] = {kind.name: kind for kind in (ElectricityMaps, Eia, Entsoe, Neso, OpenMeteo)}
_THREADS_EACH = 8
_COVARIATES_EVERY = 6 * HOUR  # Weather models run no more often, and every run is kept for good.


class Feeds:
    """Fetches each grid's live data. Each provider has its own threads, so one that hangs holds up nothing else."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        configured: dict[str, ProviderSettings] = {str(name): entry for name, entry in settings.providers.items()}
        self._providers = {
            name: kind(configured.get(name, ProviderSettings()), offline=settings.offline)
            for name, kind in PROVIDERS.items()
        }
        self._fetched: dict[tuple[str, str], int] = {}
        self._threads = {name: ThreadPoolExecutor(_THREADS_EACH, name) for name in PROVIDERS}

    def has_provider(self, grid: str) -> bool:
        """Whether the configuration names a source of observations for this grid."""
        return grid in self._settings.grids and self._settings.grids[grid].provider is not None

    def resume_from(self, stored_until: int | None, now: int) -> int:
        """The Unix time to fetch from, given where the stored data ends (None if there is none).

        Recent values get revised, so the last `refresh.refetch` is fetched again. It never goes back further than
        `refresh.backfill`.
        """
        refresh = self._settings.refresh
        wanted = min(stored_until, now) - refresh.refetch if stored_until else 0
        return int(max(now - refresh.backfill, wanted))

    async def observations(self, grid: str, start: int, end: int) -> Series | None:
        """The grid's finished steps in [start, end), or None if its provider has none.

        Raises InvalidInputError if the grid has no provider, and a LowtideError if the provider fails.
        """
        entry = self._settings.grids.get(grid, GridSettings())
        if not entry.provider:
            raise InvalidInputError(f"grid {grid!r} has no provider; pass --provider, or configure one under [grids]")
        provider = self._providers[entry.provider]
        return await self._call(provider, lambda: provider.observations(Place(grid, entry), start, end))

    async def covariates(self, grid: str, now: int) -> tuple[list[Run], list[LowtideError]]:
        """The operator's forecasts and the weather, as runs issued `now`, and the errors of providers that failed.

        A provider that has answered for this grid in the present six-hour period is not asked again.
        """
        entry = self._settings.grids.get(grid, GridSettings())
        runs = []
        problems = []
        names: list[str] = []
        if entry.provider:
            names.append(entry.provider)
        if entry.latitude is not None:
            names.append(OpenMeteo.name)
        for name in names:
            provider = self._providers[name]
            last = self._fetched.get((grid, name), 0)
            if last // _COVARIATES_EVERY < now // _COVARIATES_EVERY:
                since = max(last, now - WEEK)
                try:
                    runs += await self._call(provider, partial(provider.forecasts, Place(grid, entry), since, now))
                    self._fetched[grid, name] = now
                except LowtideError as error:
                    problems.append(error)
        return runs, problems

    def close(self) -> None:
        """Stop retrying and drop the calls that have not begun, without waiting for those under way."""
        for name, provider in self._providers.items():
            provider.http.close()
            self._threads[name].shutdown(wait=False, cancel_futures=True)

    async def _call(self, provider: Provider, work: Callable[[], Value]) -> Value:
        def guarded() -> Value:
            with provider.http.reading_replies():
                return work()

        return await asyncio.wrap_future(self._threads[provider.name].submit(guarded))
