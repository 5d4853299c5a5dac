"""Parquet as blocks of cells. A run or a dictionary packs any amount into a few bytes, so both are measured."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pandas as pd
import pyarrow
from pyarrow import compute, types
from pyarrow.parquet import ParquetFile

from lowtide.errors import InvalidInputError
from lowtide.sdk.files.size_limits import SizeLimits

_CELL_BYTES = 8
_CALENDAR = range(-62_135_596_800, 253_402_300_800)  # In seconds. pandas can hold other times, but not print them.


class Parquet:
    """Raises `InvalidInputError` for a file that is damaged or too large."""

    def __init__(self, file: IO[bytes], size_limits: SizeLimits) -> None:
        self._sizes = size_limits
        with _reporting_damage():
            plain = ParquetFile(file)
            metadata = plain.metadata
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            chunks = [group.column(n) for group in groups for n in range(group.num_columns)]
            cells = max(metadata.num_rows * metadata.num_columns, sum(chunk.num_values for chunk in chunks))
            size_limits.check_cells(cells)
            size_limits.check_bytes(max(cells * _CELL_BYTES, sum(chunk.total_uncompressed_size for chunk in chunks)))
            self.header = [
                "time" if column.name.startswith("__index") and "timestamp" in str(column.type) else column.name
                for column in plain.schema_arrow
            ]
            texts = [column.path for column in plain.schema if column.physical_type == "BYTE_ARRAY"]
            self._table = ParquetFile(file, metadata=metadata, read_dictionary=texts)

    def blocks(self, rows: int) -> Iterator[tuple[pd.DataFrame, float]]:
        """Of this many rows, each with the share of the file read so far."""
        done = text_bytes = 0
        with _reporting_damage():
            for batch in self._table.iter_batches(rows):
                batch.validate(full=True)
                text_bytes += sum(map(_text_bytes, batch.columns))
                self._sizes.check_bytes(text_bytes)
                block = pyarrow.table({str(n): _plain(column) for n, column in enumerate(batch.columns)}).to_pandas()
                block.index = range(done + 1, done + len(block) + 1)
                block.columns = range(block.shape[1])
                done += len(block)
                yield block, done / max(done, self._table.metadata.num_rows, 1)


def _plain(column: Any) -> Any:
    """With text in place of categories, bytes, lists and structures. Numbers and times stay as they are."""
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_timestamp(column.type):
        seconds = column.cast(pyarrow.timestamp("s", "UTC"), safe=False).cast("int64").drop_null().to_numpy()
        if ((seconds < _CALENDAR.start) | (seconds >= _CALENDAR.stop)).any():
            raise InvalidInputError("it holds a time outside the years 1 to 9999; check the unit of its timestamps")
    if types.is_nested(column.type) or "binary" in str(column.type):
        return pyarrow.array(map(_as_text, column.to_pylist()), pyarrow.large_string())
    return column


def _as_text(cell: object) -> str | None:
    if isinstance(cell, list):
        return ",".join(map(str, cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return None if cell is None else str(cell)


def _text_bytes(column: Any) -> int:
    """What a column's texts take once each row has its own."""
    if types.is_dictionary(column.type):
        if not any(word in str(column.type.value_type) for word in ("string", "binary")):
            return 0
        return int(compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    if types.is_struct(column.type):
        return sum(map(_text_bytes, column.flatten()))
    return _text_bytes(column.values) if hasattr(column, "values") else 0


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InvalidInputError(f"the Parquet file is damaged: {error}") from error
