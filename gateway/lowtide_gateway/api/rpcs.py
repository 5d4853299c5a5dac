"""One line for each of the gateway's RPCs. The gRPC server and the HTTP routes both call these methods."""

from collections.abc import AsyncIterator
from dataclasses import dataclass

from lowtide.serving.server import Service
from lowtide.v1 import batches_pb2 as batches
from lowtide.v1 import footprint_pb2 as footprint
from lowtide.v1 import gateway_pb2
from lowtide.v1 import grids_pb2 as grids
from lowtide.v1 import outlooks_pb2 as outlooks
from lowtide.v1 import pipeline_pb2 as pipeline
from lowtide.v1 import savings_pb2 as savings
from lowtide.v1 import scheduling_pb2 as scheduling
from lowtide.v1 import upkeep_pb2 as upkeep
from lowtide_gateway.fetching import ZoneHandler
from lowtide_gateway.forecasting import Forecasting
from lowtide_gateway.grids.admin import GridAdminHandler
from lowtide_gateway.grids.backups import BackupHandler
from lowtide_gateway.grids.outlooks import OutlookHandler
from lowtide_gateway.grids.stored_data import GridHandler
from lowtide_gateway.scheduling import BatchScheduler, FootprintHandler, JobHandler, SavingsHandler, Scheduler


@dataclass(eq=False, repr=False)
class GatewayRpcs(Service):
    """`gateway.proto` says what each method takes and gives."""

    name = "gateway"
    descriptor = gateway_pb2.DESCRIPTOR.services_by_name["GatewayService"]
    reading = frozenset(
        {"Forecast", "Backtest", "Impute", "Schedule", "ScheduleJobs", "ComputeFootprint"}
        | {"ListModels", "ListGrids", "ListJobs", "ListSavings", "ListOutlooks", "ListForecasts"}
        | {"GetHistory", "GetForecast", "GetAccuracy", "GetJob", "WatchForecasts", "WatchJob"}
    )

    _forecasting: Forecasting
    _grids: GridHandler
    _outlooks: OutlookHandler
    _zones: ZoneHandler
    _scheduler: Scheduler
    _batch_scheduler: BatchScheduler
    _jobs: JobHandler
    _savings: SavingsHandler
    _footprints: FootprintHandler
    _admin: GridAdminHandler
    _backups: BackupHandler

    async def Forecast(self, request: pipeline.ForecastRequest) -> pipeline.ForecastResponse:
        return await self._forecasting.forecasts.forecast(request)

    def Backtest(self, request: pipeline.BacktestRequest) -> AsyncIterator[pipeline.BacktestResponse]:
        return self._forecasting.backtests.backtest(request)

    async def Impute(self, request: pipeline.ImputeRequest) -> pipeline.ImputeResponse:
        return await self._forecasting.imputations.impute(request)

    async def ListModels(self, request: pipeline.ListModelsRequest) -> pipeline.ListModelsResponse:
        return await self._forecasting.default_models.list_models()

    async def SetDefaultModel(self, request: pipeline.SetDefaultModelRequest) -> pipeline.SetDefaultModelResponse:
        await self._forecasting.default_models.choose(request.default_model)
        return pipeline.SetDefaultModelResponse()

    async def ListGrids(self, request: grids.ListGridsRequest) -> grids.ListGridsResponse:
        return await self._grids.describe()

    async def GetHistory(self, request: grids.GetHistoryRequest) -> grids.GetHistoryResponse:
        return await self._grids.history(request)

    async def GetForecast(self, request: grids.GetForecastRequest) -> grids.GetForecastResponse:
        return await self._grids.forecast(request)

    async def GetAccuracy(self, request: grids.GetAccuracyRequest) -> grids.GetAccuracyResponse:
        return await self._grids.accuracy(request)

    async def ListOutlooks(self, request: outlooks.ListOutlooksRequest) -> outlooks.ListOutlooksResponse:
        return await self._outlooks.coming(request)

    async def ListForecasts(self, request: outlooks.ListForecastsRequest) -> outlooks.ListForecastsResponse:
        return await self._outlooks.past(request)

    async def PushObservations(self, request: grids.PushObservationsRequest) -> grids.PushObservationsResponse:
        return await self._grids.push(request)

    async def ImportObservations(
        self, requests: AsyncIterator[grids.ImportObservationsRequest]
    ) -> grids.ImportObservationsResponse:
        return await self._grids.import_all(requests)

    async def PushCovariates(self, request: grids.PushCovariatesRequest) -> grids.PushCovariatesResponse:
        return await self._grids.push_covariates(request)

    async def PushPrices(self, request: scheduling.PushPricesRequest) -> scheduling.PushPricesResponse:
        await self._grids.push_prices(request)
        return scheduling.PushPricesResponse()

    def FetchZones(self, request: grids.FetchZonesRequest) -> AsyncIterator[grids.FetchZonesResponse]:
        return self._zones.fetch(request)

    def WatchForecasts(self, request: grids.WatchForecastsRequest) -> AsyncIterator[grids.WatchForecastsResponse]:
        return self._grids.watch(request)

    async def Schedule(self, request: scheduling.ScheduleRequest) -> scheduling.ScheduleResponse:
        return scheduling.ScheduleResponse(schedule=await self._scheduler.schedule(request))

    async def ScheduleJobs(self, request: batches.ScheduleJobsRequest) -> batches.ScheduleJobsResponse:
        return await self._batch_scheduler.schedule(request)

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

    async def RecordRun(self, request: scheduling.RecordRunRequest) -> scheduling.RecordRunResponse:
        return scheduling.RecordRunResponse(job=await self._jobs.record(request))

    async def ListSavings(self, request: savings.ListSavingsRequest) -> savings.ListSavingsResponse:
        return await self._savings.page(request)

    async def ComputeFootprint(self, request: footprint.ComputeFootprintRequest) -> footprint.ComputeFootprintResponse:
        return await self._footprints.compute(request)

    async def DeleteGrid(self, request: upkeep.DeleteGridRequest) -> upkeep.DeleteGridResponse:
        return await self._admin.delete(request)

    async def RenameGrid(self, request: upkeep.RenameGridRequest) -> upkeep.RenameGridResponse:
        return await self._admin.rename(request)

    def ExportCovariates(
        self, request: upkeep.ExportCovariatesRequest
    ) -> AsyncIterator[upkeep.ExportCovariatesResponse]:
        return self._grids.export_covariates(request)

    def CreateBackup(self, request: upkeep.CreateBackupRequest) -> AsyncIterator[upkeep.CreateBackupResponse]:
        return self._backups.create()

    async def RestoreBackup(self, requests: AsyncIterator[upkeep.RestoreBackupRequest]) -> upkeep.RestoreBackupResponse:
        return await self._backups.restore(requests)
