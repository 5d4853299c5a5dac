"""CreateBackup and RestoreBackup. A backup is the gateway's section, and then the conformal service's."""

import asyncio
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from functools import partial
from typing import IO

from lowtide.errors import LowtideError, NotFoundError
from lowtide.serving.backups import sections
from lowtide.serving.backups.uploads import Upload, append, pieces_of, receive_upload
from lowtide.serving.database import Database
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.tasks import Background
from lowtide.v1 import conformal_pb2
from lowtide.v1 import upkeep_pb2 as pb
from lowtide_gateway.backends import Backends


class BackupHandler:
    """`upkeep.proto` says what each method takes and gives.

    The two sections are of slightly different moments. That is harmless, because a hindcast counts only for the data
    that its fingerprint names.
    """

    def __init__(self, database: Database, backends: Backends, background: Background) -> None:
        self._database = database
        self._conformal = backends.conformal
        self._background = background
        self._restoring = asyncio.Lock()

    async def create(self) -> AsyncIterator[pb.CreateBackupResponse]:
        if not self._database.exists:  # A mistyped path must not put an empty backup in a good one's place.
            raise NotFoundError("there is no store to back up: the database file does not exist")
        if not await self._database.read(self._database.schema.holds_data):
            raise NotFoundError("there is no store to back up: the database holds no data; is it the right one?")
        for section in (sections.export(self._database), self._conformal_section()):
            async with aclosing(section) as pieces:
                async for piece in pieces:
                    yield pb.CreateBackupResponse(data=piece)

    async def restore(self, pieces: AsyncIterator[pb.RestoreBackupRequest]) -> pb.RestoreBackupResponse:
        async with receive_upload(pieces, section_count=2) as upload, self._restoring:
            await asyncio.to_thread(sections.check_restorable, self._database, upload.file, upload.replace)
            # A caller who leaves now must not leave one service restored and the other not.
            work = self._background.start(object(), partial(self._restore_both, upload))
            try:
                await asyncio.shield(work)
            finally:
                await asyncio.wait([work])
        return pb.RestoreBackupResponse()

    async def _restore_both(self, upload: Upload) -> None:
        """The services may share one SQLite file, so they take turns, and the first is undone if the second fails."""
        with tempfile.TemporaryFile() as rollback_copy:
            async with aclosing(self._conformal_section()) as pieces:
                async for piece in pieces:
                    await append(rollback_copy, piece)
            await self._restore_conformal(upload.file, upload.section_offsets[1], upload.replace)
            try:
                await asyncio.to_thread(sections.restore, self._database, upload.file, upload.replace)
            except Exception as failure:
                try:
                    await self._restore_conformal(rollback_copy, offset=0, replace=True)
                except LowtideError as error:
                    raise error.with_message(
                        f"{to_public_error(failure)}; "
                        "the conformal service's part was restored and could not be undone "
                        f"({error}), so restore again with `replace` (--replace)"
                    ) from None
                raise

    async def _conformal_section(self) -> AsyncGenerator[bytes, None]:
        request = conformal_pb2.ExportRecordsRequest()
        async with aclosing(self._conformal.stream(self._conformal.stub.ExportRecords, request)) as responses:
            async for response in responses:
                yield response.data

    async def _restore_conformal(self, file: IO[bytes], offset: int, replace: bool) -> None:
        file.seek(offset)
        requests = (conformal_pb2.ImportRecordsRequest(data=piece, replace=replace) for piece in pieces_of(file))
        await self._conformal.upload(self._conformal.stub.ImportRecords, requests)
