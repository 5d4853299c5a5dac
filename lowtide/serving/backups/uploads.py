"""A backup on its way in. It is spooled to a scratch file first, so that a slow sender holds no lock."""

import asyncio
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import IO, Protocol

from lowtide.errors import OverloadedError
from lowtide.serving.backups.framing import PIECE_BYTES, check_sections


class Piece(Protocol):
    @property
    def data(self) -> bytes: ...

    @property
    def replace(self) -> bool: ...


@dataclass(frozen=True)
class Upload:
    """A file whose checksums are right."""

    file: IO[bytes]
    section_offsets: list[int]
    replace: bool


@asynccontextmanager
async def receive_upload(pieces: AsyncIterable[Piece], section_count: int) -> AsyncIterator[Upload]:
    """The whole upload, for the length of this block. Raises if it is cut short or damaged."""
    with tempfile.TemporaryFile() as file:
        replace = None
        async for piece in pieces:
            if replace is None:
                replace = piece.replace
            await append(file, piece.data)
        yield Upload(file, await asyncio.to_thread(check_sections, file, section_count), bool(replace))


async def append(file: IO[bytes], data: bytes) -> None:
    """Add to a scratch file, off the event loop."""
    try:
        await asyncio.to_thread(file.write, data)
    except OSError as error:
        raise OverloadedError(f"the server's temporary folder cannot take the backup: {error.strerror}") from None


def pieces_of(file: IO[bytes]) -> Iterator[bytes]:
    """The rest of a file, in pieces that suit a stream."""
    while piece := file.read(PIECE_BYTES):
        yield piece
