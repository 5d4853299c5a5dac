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
    """Each provider has its own threads, so one that hangs holds up no other, nor the store."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        configured: dict[str, ProviderSettings] = {str(name): entry for name, entry in settings.providers.items()}
        self._providers = {name: kind(configured.get(name, ProviderSettings())) for name, kind in PROVIDERS.items()}
        self._fetched: dict[tuple[str, str], int] = {}
        self._threads = {name: ThreadPoolExecutor(_THREADS_EACH, name) for name in PROVIDERS}

    def has_provider(self, grid: str) -> bool:
        return grid in self._settings.grids and self._settings.grids[grid].provider is not None

    def resume_from(self, stored_until: int | None, now: int) -> int:
        """Recent values get revised, so a trailing window is always fetched again."""
        refresh = self._settings.refresh
        return int(max(now - refresh.backfill, min(stored_until, now) - refresh.refetch if stored_until else 0))

    async def observations(self, grid: str, start: int, end: int) -> Series | None:
        entry = self._settings.grids.get(grid, GridSettings())
        if not entry.provider:
            raise InvalidInputError(f"grid {grid!r} has no provider; pass --provider, or configure one under [grids]")
        provider = self._providers[entry.provider]
        return await self._call(provider, lambda: provider.observations(Place(grid, entry), start, end))

    async def covariates(self, grid: str, now: int) -> tuple[list[Run], list[LowtideError]]:
        """The operator's forecasts and the weather that are due, as runs issued now, and any errors."""
        entry = self._settings.grids.get(grid, GridSettings())
        runs = []
        problems = []
        for name in filter(None, (entry.provider, OpenMeteo.name if entry.latitude is not None else None)):
            provider = self._providers[name]
            last = self._fetched.get((grid, name), 0)
            if last // _COVARIATES_EVERY < now // _COVARIATES_EVERY:
                try:
                    runs += await self._call(
                        provider, partial(provider.forecasts, Place(grid, entry), max(last, now - WEEK), now)
                    )
                    self._fetched[grid, name] = now
                except LowtideError as error:
                    problems.append(error)
        return runs, problems

    def close(self) -> None:
        for name, provider in self._providers.items():
            provider.http.close()
            self._threads[name].shutdown(wait=False, cancel_futures=True)

    async def _call(self, provider: Provider, work: Callable[[], Value]) -> Value:
        def guarded() -> Value:
            with provider.http.reading_replies():
                return work()

        return await asyncio.wrap_future(self._threads[provider.name].submit(guarded))
