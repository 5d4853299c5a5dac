"""Builds the gateway from its parts, starts them and stops them. Nothing in the gateway imports this."""

from contextlib import AsyncExitStack
from functools import partial

from prometheus_client import REGISTRY

from lowtide.serving.database import Database
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.sweeping import sweep_hourly
from lowtide.serving.tasks import Background
from lowtide.settings import Settings
from lowtide_gateway.api.metrics import GridMetrics
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.backends import Backends
from lowtide_gateway.fetching import Feeds, Fetcher, ZoneHandler
from lowtide_gateway.forecasting import Forecasting
from lowtide_gateway.grids.admin import GridAdminHandler
from lowtide_gateway.grids.backups import BackupHandler
from lowtide_gateway.grids.outlooks import OutlookHandler
from lowtide_gateway.grids.stored_data import GridHandler
from lowtide_gateway.refresh_loop import RefreshLoop
from lowtide_gateway.scheduling import (
    BatchScheduler,
    FootprintHandler,
    JobHandler,
    Pools,
    Replanner,
    SavingsHandler,
    Scheduler,
)
from lowtide_gateway.store import retention
from lowtide_gateway.store.regions import Regions
from lowtide_gateway.store.tables import open_database


class GatewayService(GatewayRpcs):
    database: Database

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._regions = Regions(settings.regions)
        self._background = background = Background()
        self.database = database = open_database(settings.db.get_secret_value())
        backends = Backends(settings)

        forecasting = Forecasting(settings, database, self._regions, backends, background)
        forecasts = forecasting.forecasts
        grids = GridHandler(settings, database, self._regions, background)
        outlooks = OutlookHandler(settings, database, self._regions)
        feeds = Feeds(settings, database)
        fetcher = Fetcher(settings, database, feeds, background)
        zones = ZoneHandler(settings, database, self._regions, fetcher)
        scheduler = Scheduler(settings, database, self._regions, forecasts)
        batch_scheduler = BatchScheduler(scheduler)
        pools = Pools(settings.pools, self._regions)
        jobs = JobHandler(database, self._regions, scheduler, pools, background)
        savings_handler = SavingsHandler(settings, database, self._regions)
        footprints = FootprintHandler(settings, database, self._regions, forecasting.backtests)
        replanner = Replanner(database, scheduler, pools)
        grid_admin = GridAdminHandler(settings, database, self._regions, backends)
        backups = BackupHandler(database, backends, background)
        super().__init__(
            forecasting,
            grids,
            outlooks,
            zones,
            scheduler,
            batch_scheduler,
            jobs,
            savings_handler,
            footprints,
            grid_admin,
            backups,
        )
        self._refresh_loop = RefreshLoop(
            settings, database, self._regions, fetcher, forecasts, background, replanner.replan
        )

        self._cleanups = AsyncExitStack()
        self._cleanups.callback(feeds.close)
        for cleanup in (backends.close, self._refresh_loop.release, background.close):
            self._cleanups.push_async_callback(cleanup)

    async def start(self, interceptor: CallInterceptor) -> None:
        settings = self._settings
        self._background.start("check models", self._forecasting.default_models.report_unknown)
        if settings.http_port is not None:
            from lowtide_gateway.api.web.server import serve_http

            self.http_port = await self._cleanups.enter_async_context(
                serve_http(self, self._regions, interceptor, settings)
            )
        if self.http_port or settings.metrics_port:
            REGISTRY.register(metrics := GridMetrics(self.database, settings))
            self._cleanups.callback(REGISTRY.unregister, metrics)
        if settings.refresh.enabled:
            self._background.start("refresh", self._refresh_loop.run)
        if settings.retention.enabled:
            sweep = partial(retention.sweep, self.database, settings.retention)
            self._background.start("sweep", partial(sweep_hourly, self.database, sweep))

    def drain(self) -> None:
        self._grids.watcher.drain()
        self._jobs.watcher.drain()

    async def close(self) -> None:
        await self._cleanups.aclose()
