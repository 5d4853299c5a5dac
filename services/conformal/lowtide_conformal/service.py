"""The conformal servicer. `conformal.proto` says what each method takes and gives."""

import asyncio

from lowtide.serving.database import Database
from lowtide.serving.server import Service
from lowtide.settings import Settings
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.handlers.fills import calibrate_fills
from lowtide_conformal.handlers.replays import blend_all, find_replays
from lowtide_conformal.handlers.track_records import calibrate, get_track_records
from lowtide_conformal.store.tables import open_database


class ConformalService(Service):
    name = "conformal"
    descriptor = pb.DESCRIPTOR.services_by_name["ConformalService"]
    reading = frozenset({"FindReplays", "GetTrackRecords", "CalibrateFills"})
    database: Database

    def __init__(self, settings: Settings) -> None:
        self.database = open_database(settings.db.get_secret_value())

    async def FindReplays(self, request: pb.FindReplaysRequest) -> pb.FindReplaysResponse:
        return await asyncio.to_thread(find_replays, self.database, request)

    async def Blend(self, request: pb.BlendRequest) -> pb.BlendResponse:
        return await asyncio.to_thread(blend_all, self.database, request)

    async def GetTrackRecords(self, request: pb.GetTrackRecordsRequest) -> pb.GetTrackRecordsResponse:
        return await self.database.read(lambda connection: get_track_records(connection, request))

    async def Calibrate(self, request: pb.CalibrateRequest) -> pb.CalibrateResponse:
        return await asyncio.to_thread(calibrate, self.database, request)

    async def CalibrateFills(self, request: pb.CalibrateFillsRequest) -> pb.CalibrateFillsResponse:
        return await asyncio.to_thread(calibrate_fills, request)
