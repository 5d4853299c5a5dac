"""Where an import waits for its last part."""

import struct
from collections.abc import Iterator
from tempfile import SpooledTemporaryFile

from lowtide.errors import OverloadedError
from lowtide.v1.common_pb2 import Series
from lowtide.v1.grids_pb2 import ImportObservationsRequest

_IN_MEMORY_BYTES = 1 << 20
_LENGTH = struct.Struct("<Q")


class Spool:
    """Holds the parts in a temporary file, and gives their series back one part at a time."""

    def __init__(self, limit_mb: int) -> None:
        self._limit_mb = limit_mb
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 - `close` does it
        self._size = 0
        self.grids: set[str] = set()

    def add(self, part: ImportObservationsRequest) -> None:
        """Raises OverloadedError past the limit, or if the disk is full."""
        data = part.SerializeToString()
        self._size += len(data)
        if self._size > self._limit_mb << 20:
            raise OverloadedError(f"an import holds at most {self._limit_mb} MB; split it")
        if not part.series:
            return
        self.grids.update(series.grid for series in part.series)
        try:
            self._file.writelines([_LENGTH.pack(len(data)), data])
            self._file.flush()
        except OSError as error:
            raise OverloadedError(f"the gateway's temporary folder cannot take the import: {error.strerror}") from error

    def series(self) -> Iterator[Series]:
        self._file.seek(0)
        while header := self._file.read(_LENGTH.size):
            yield from ImportObservationsRequest.FromString(self._file.read(*_LENGTH.unpack(header))).series

    def close(self) -> None:
        self._file.close()
