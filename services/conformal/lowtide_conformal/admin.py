"""The RPCs with which the gateway deletes, renames, backs up and restores what this service holds.

The contract calls a cache key, with what is kept under it, a *record*.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing

import sqlalchemy as sa

from lowtide.errors import InvalidInputError
from lowtide.serving.backups import sections
from lowtide.serving.backups.uploads import receive_upload
from lowtide.serving.database import Database
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.store.tables import cache, hindcasts, track_forecasts


def list_records(connection: sa.Connection, request: pb.ListRecordsRequest) -> pb.ListRecordsResponse:
    _check_keys([request.key_suffix])
    response = pb.ListRecordsResponse()
    for key in cache.ending_with(connection, request.key_suffix):
        counts = (sa.select(sa.func.count()).where(table.c.record == key) for table in (hindcasts, track_forecasts))
        response.replay_counts[key] = sum(connection.execute(count).scalar_one() for count in counts)
    return response


def delete_records(connection: sa.Connection, request: pb.DeleteRecordsRequest) -> pb.DeleteRecordsResponse:
    _check_keys(request.records)
    cache.delete(connection, list(request.records))
    return pb.DeleteRecordsResponse()


def rename_records(connection: sa.Connection, request: pb.RenameRecordsRequest) -> pb.RenameRecordsResponse:
    _check_keys([*request.new_keys.keys(), *request.new_keys.values()])
    cache.rename(connection, request.new_keys)
    return pb.RenameRecordsResponse()


async def export_records(database: Database) -> AsyncIterator[pb.ExportRecordsResponse]:
    async with aclosing(sections.export(database)) as pieces:
        async for piece in pieces:
            yield pb.ExportRecordsResponse(data=piece)


async def import_records(
    database: Database, pieces: AsyncIterator[pb.ImportRecordsRequest]
) -> pb.ImportRecordsResponse:
    async with receive_upload(pieces, section_count=1) as upload:
        await asyncio.to_thread(sections.restore, database, upload.file, upload.replace)
    return pb.ImportRecordsResponse()


def _check_keys(keys: Iterable[str]) -> None:
    if not all(key.isprintable() for key in keys):
        raise InvalidInputError("the keys of records must be printable")
