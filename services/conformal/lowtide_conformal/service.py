"""The conformal servicer. `conformal.proto` says what each method takes and gives."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from lowtide.serving.database import Database
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.server import Service
from lowtide.serving.sweeping import sweep_hourly
from lowtide.serving.tasks import Background
from lowtide.serving.workers import run_in_pool
from lowtide.settings import Settings
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal import admin, deprecated, handlers
from lowtide_conformal.store.tables import cache, open_database

_BLEND_THREADS = 6  # They wait for the database in part.


class ConformalService(Service):
    name = "conformal"
    descriptor = pb.DESCRIPTOR.services_by_name["ConformalService"]
    reading = frozenset({"FindReplays", "GetTrackRecords", "CalibrateFills"})
    database: Database

    def __init__(self, settings: Settings) -> None:
        self.database = open_database(settings.db.get_secret_value())
        self._retention = settings.retention
        self._background = Background()
        self._blenders = ThreadPoolExecutor(_BLEND_THREADS, "blend")

    async def start(self, interceptor: CallInterceptor) -> None:
        if self._retention.enabled:
            expire = partial(cache.expire, self.database, self._retention.unused)
            self._background.start("sweep", partial(sweep_hourly, self.database, expire))

    async def close(self) -> None:
        await self._background.close()

    async def FindReplays(self, request: pb.FindReplaysRequest) -> pb.FindReplaysResponse:
        return await asyncio.to_thread(handlers.find_hindcasts, self.database, request)

    async def Blend(self, request: pb.BlendRequest) -> pb.BlendResponse:
        return await run_in_pool(self._blenders, partial(handlers.blend_all, self.database, request))

    async def CalibrateFills(self, request: pb.CalibrateFillsRequest) -> pb.CalibrateFillsResponse:
        return await asyncio.to_thread(handlers.calibrate_fills, request)

    async def ListRecords(self, request: pb.ListRecordsRequest) -> pb.ListRecordsResponse:
        return await self.database.read(lambda connection: admin.list_records(connection, request))

    async def DeleteRecords(self, request: pb.DeleteRecordsRequest) -> pb.DeleteRecordsResponse:
        return await self.database.write(lambda connection: admin.delete_records(connection, request))

    async def RenameRecords(self, request: pb.RenameRecordsRequest) -> pb.RenameRecordsResponse:
        return await self.database.write(lambda connection: admin.rename_records(connection, request))

    def ExportRecords(self, request: pb.ExportRecordsRequest) -> AsyncIterator[pb.ExportRecordsResponse]:
        return admin.export_records(self.database)

    async def ImportRecords(self, requests: AsyncIterator[pb.ImportRecordsRequest]) -> pb.ImportRecordsResponse:
        return await admin.import_records(self.database, requests)

    # Deprecated: the gateway calls neither.

    async def GetTrackRecords(self, request: pb.GetTrackRecordsRequest) -> pb.GetTrackRecordsResponse:
        return await self.database.read(lambda connection: deprecated.get_track_records(connection, request))

    async def Calibrate(self, request: pb.CalibrateRequest) -> pb.CalibrateResponse:
        return await asyncio.to_thread(deprecated.calibrate, self.database, request)
