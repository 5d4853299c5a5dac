"""The gateway's servicer: wiring, and one line for each RPC. The HTTP routes call these same methods."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack

from prometheus_client import REGISTRY

from lowtide.database import Database
from lowtide.serving.gate import Gate
from lowtide.serving.server import Service
from lowtide.settings import Settings
from lowtide.v1 import gateway_pb2
from lowtide.v1 import grids_pb2 as grids
from lowtide.v1 import pipeline_pb2 as pipeline
from lowtide.v1 import scheduling_pb2 as scheduling
from lowtide_gateway.backends import Backends
from lowtide_gateway.background import Background
from lowtide_gateway.catalog import Catalog
from lowtide_gateway.choices import Choices
from lowtide_gateway.forecasts import Forecasts
from lowtide_gateway.grid_metrics import GridMetrics
from lowtide_gateway.grids import Grids
from lowtide_gateway.inputs import Inputs
from lowtide_gateway.pipeline.forecaster import Forecaster
from lowtide_gateway.refresh import Refresher
from lowtide_gateway.regions import Regions
from lowtide_gateway.scheduling.jobs import Jobs
from lowtide_gateway.scheduling.scheduler import Scheduler
from lowtide_gateway.store.tables import open_database


class GatewayService(Service):
    name = "gateway"
    descriptor = gateway_pb2.DESCRIPTOR.services_by_name["GatewayService"]
    writing = frozenset(
        {"SetDefaultModel", "PushObservations", "ImportObservations", "PushCovariates", "CreateJob", "CancelJob"}
    )
    database: Database

    def __init__(self, settings: Settings) -> None:
        self._settings, self._cleanups = settings, AsyncExitStack()
        database = self.database = open_database(settings.db.get_secret_value())
        backends, background, self.regions = Backends(settings), Background(), Regions(settings.regions)
        catalog = Catalog(backends, background)
        self._background, self._choices = background, Choices(settings, database, catalog)
        forecaster = Forecaster(backends, catalog, database, background)
        self._forecasts = Forecasts(settings, forecaster, self._choices, Inputs(settings, self.regions))
        self._grids = Grids(settings, database, self.regions, background)
        self._scheduler = Scheduler(settings, database, self.regions, self._forecasts)
        self._jobs = Jobs(database, self._scheduler, background)
        self._refresher = Refresher(settings, database, self._forecasts, background, self._jobs.replan)
        for cleanup in (backends.close, self._refresher.release, background.close):
            self._cleanups.push_async_callback(cleanup)

    async def start(self, gate: Gate) -> None:
        settings = self._settings
        if settings.http_port is not None:
            from lowtide_gateway.web.server import serve_http

            self.http_port = await self._cleanups.enter_async_context(serve_http(self, gate, settings))
        if self.http_port or settings.metrics_port:
            REGISTRY.register(metrics := GridMetrics(self.database))
            self._cleanups.callback(REGISTRY.unregister, metrics)
        if settings.refresh.enabled:
            self._background.start("refresh", self._refresher.run)

    def drain(self) -> None:
        self._grids.watcher.drain()
        self._jobs.watcher.drain()

    async def close(self) -> None:
        await self._cleanups.aclose()

    async def Forecast(self, request: pipeline.ForecastRequest) -> pipeline.ForecastResponse:
        return await self._forecasts.forecast(request)

    def Backtest(self, request: pipeline.BacktestRequest) -> AsyncIterator[pipeline.BacktestResponse]:
        return self._forecasts.backtest(request)

    async def Impute(self, request: pipeline.ImputeRequest) -> pipeline.ImputeResponse:
        return await self._forecasts.impute(request)

    async def ListModels(self, request: pipeline.ListModelsRequest) -> pipeline.ListModelsResponse:
        return await self._choices.list_models()

    async def SetDefaultModel(self, request: pipeline.SetDefaultModelRequest) -> pipeline.SetDefaultModelResponse:
        await self._choices.choose(request.default_model)
        return pipeline.SetDefaultModelResponse()

    async def ListGrids(self, request: grids.ListGridsRequest) -> grids.ListGridsResponse:
        return await self._grids.describe()

    async def GetHistory(self, request: grids.GetHistoryRequest) -> grids.GetHistoryResponse:
        return await self._grids.history(request)

    async def GetForecast(self, request: grids.GetForecastRequest) -> grids.GetForecastResponse:
        return await self._grids.forecast(request)

    async def GetAccuracy(self, request: grids.GetAccuracyRequest) -> grids.GetAccuracyResponse:
        return await self._grids.accuracy(request)

    async def PushObservations(self, request: grids.PushObservationsRequest) -> grids.PushObservationsResponse:
        return await self._grids.push(request)

    async def ImportObservations(
        self, requests: AsyncIterator[grids.ImportObservationsRequest]
    ) -> grids.ImportObservationsResponse:
        return await self._grids.import_all(requests)

    async def PushCovariates(self, request: grids.PushCovariatesRequest) -> grids.PushCovariatesResponse:
        return await self._grids.push_covariates(request)

    def WatchForecasts(self, request: grids.WatchForecastsRequest) -> AsyncIterator[grids.WatchForecastsResponse]:
        return self._grids.watch(request)

    async def Schedule(self, request: scheduling.ScheduleRequest) -> scheduling.ScheduleResponse:
        return scheduling.ScheduleResponse(schedule=await self._scheduler.schedule(request))

    async def CreateJob(self, request: scheduling.CreateJobRequest) -> scheduling.CreateJobResponse:
        return scheduling.CreateJobResponse(job=await self._jobs.create(request))

    async def GetJob(self, request: scheduling.GetJobRequest) -> scheduling.GetJobResponse:
        return scheduling.GetJobResponse(job=await self._jobs.get(request.id))

    async def ListJobs(self, request: scheduling.ListJobsRequest) -> scheduling.ListJobsResponse:
        return await self._jobs.page(request)

    async def CancelJob(self, request: scheduling.CancelJobRequest) -> scheduling.CancelJobResponse:
        return scheduling.CancelJobResponse(job=await self._jobs.cancel(request.id))

    def WatchJob(self, request: scheduling.WatchJobRequest) -> AsyncIterator[scheduling.WatchJobResponse]:
        return self._jobs.watch(request.id)
