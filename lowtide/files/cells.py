"""From a CSV, Parquet or Excel file to a header and blocks of cells, each row under its line number."""

import codecs
import csv
import gzip
import io
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import date, time
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lowtide.errors import InvalidInputError
from lowtide.files.hints import Hints, at_line

_BLOCK_ROWS = 250_000
_HEADER_WITHIN = 60
_SPARE_COLUMNS = 3
_DELIMITERS = ",;\t|"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

HeaderScore = Callable[[Sequence[str]], int]


@dataclass
class Cells:
    """Blocks have a column for each position in the header. Cells are text, or typed where the format is."""

    header: list[str]
    header_line: int
    blocks: Iterator[tuple[pd.DataFrame, float]]  # Each with the share of the file read so far.
    usual_decimal: str = "."
    notices: list[str] = field(default_factory=list)


@contextmanager
def open_cells(path: Path, hints: Hints, header_score: HeaderScore) -> Iterator[Cells]:
    """The format is told from the content. `header_score` is how much a row looks like the header, or 0."""
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = _spooled(file, stack)
            if _starts_with(file, b"\x1f\x8b"):
                file = _spooled(gzip.GzipFile(fileobj=file), stack)
        except (OSError, EOFError) as error:
            raise InvalidInputError(getattr(error, "strerror", None) or str(error)) from error
        if _starts_with(file, b"PAR1"):
            yield _parquet(file)
        elif _starts_with(file, b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            yield _workbook(file, hints, header_score)
        else:
            yield _delimited(file, hints, header_score)


def _spooled(source: Any, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(source, copy)
    return copy


def _starts_with(file: IO[bytes], *marks: bytes) -> bool:
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    return start.startswith(marks)


def _parquet(file: IO[bytes]) -> Cells:
    import pyarrow
    import pyarrow.parquet

    def blocks() -> Iterator[tuple[pd.DataFrame, float]]:
        done = 0
        try:
            for batch in table.iter_batches(_BLOCK_ROWS):
                block = batch.to_pandas(ignore_metadata=True)
                block.index = range(done + 1, done + len(block) + 1)
                block.columns = range(block.shape[1])
                done += len(block)
                yield block, done / table.metadata.num_rows
        except (pyarrow.ArrowException, OSError) as error:
            raise InvalidInputError(f"the Parquet file is damaged: {error}") from error

    try:
        table = pyarrow.parquet.ParquetFile(file)
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidInputError(f"the Parquet file is damaged: {error}") from error
    unnamed_times = {f.name for f in table.schema_arrow if f.name.startswith("__index") and "timestamp" in str(f.type)}
    return Cells(["time" if name in unnamed_times else name for name in table.schema_arrow.names], 0, blocks())


def _workbook(file: IO[bytes], hints: Hints, header_score: HeaderScore) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(file)
        if hints.sheet and hints.sheet not in book.sheet_names:
            raise InvalidInputError(f"there is no sheet {hints.sheet!r}, only {', '.join(map(repr, book.sheet_names))}")
        names = [hints.sheet] if hints.sheet else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InvalidInputError(f"it is no workbook that can be read ({error}); if it is a zip, unpack it") from error
    tables = {name: [[_as_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
    headers = {
        name: found for name, rows in tables.items() if (found := _best(enumerate(rows[:_HEADER_WITHIN]), header_score))
    }
    if len(headers) > 1:
        raise InvalidInputError(f"sheets {', '.join(map(repr, headers))} each hold a table; choose one with --sheet")
    if not headers:
        raise _no_header(next((row for rows in tables.values() for row in rows if any(row)), []))
    [(name, (line, header))] = headers.items()
    rows = tables[name]
    block = pd.DataFrame(
        rows[line + 1 :], index=range(line + 2, len(rows) + 1), columns=range(len(header)), dtype="str"
    )
    return Cells(list(header), line + 1, iter([(block, 1.0)]))


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _delimited(file: IO[bytes], hints: Hints, header_score: HeaderScore) -> Cells:
    encoding, notices = _encoding(file, hints)
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline=None)
    try:
        lines = [text.readline(1 << 16) for _ in range(_HEADER_WITHIN)]
        candidates = (
            ((number, delimiter), row)
            for number, line in enumerate(lines)
            for delimiter in _DELIMITERS
            for row in csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True)
        )
        if not (found := _best(candidates, header_score)):
            raise _no_header(next((re.split(f"[{_DELIMITERS}]", line.strip()) for line in lines if line.strip()), []))
        (number, delimiter), header = found
        text.seek(0)
        for _ in range(number + 1):
            text.readline()
    except UnicodeError as error:
        raise _not_encoded(encoding) from error

    def blocks() -> Iterator[tuple[pd.DataFrame, float]]:
        # A few unnamed columns absorb trailing delimiters, and show up rows that have too many cells.
        names = range(len(header) + _SPARE_COLUMNS)
        try:
            for block in pd.read_csv(
                text,
                sep=delimiter,
                names=list(names),
                dtype="str",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=_BLOCK_ROWS,
            ):
                if not isinstance(block.index, pd.RangeIndex):
                    raise at_line(number + 2, "it has more cells than the header")
                block.index += number + 2
                surplus = block.iloc[:, len(header) :].apply(lambda cells: cells.str.strip().ne("")).any(axis=1)
                if surplus.any():
                    raise at_line(
                        surplus.idxmax(), f"it has more cells than the header; quote any that hold {delimiter!r}"
                    )
                yield block.iloc[:, : len(header)], file.tell() / size
        except pd.errors.EmptyDataError:
            return
        except pd.errors.ParserError as error:
            where = re.search(r"(line|row) (\d+)", str(error))
            line = int(where[2]) + number + 1 + (where[1] == "row") if where else "unknown"
            raise at_line(line, "it has more cells than the header, or a quote that is never closed") from error
        except UnicodeError as error:
            raise _not_encoded(encoding) from error

    return Cells(list(header), number + 1, blocks(), "," if delimiter == ";" else ".", notices)


def _encoding(file: IO[bytes], hints: Hints) -> tuple[str, list[str]]:
    start = file.read(4096)
    for mark, encoding in _BOMS:
        if start.startswith(mark):
            return encoding, []
    if hints.encoding:
        try:
            "".encode(hints.encoding)
            return codecs.lookup(hints.encoding).name, []
        except LookupError:
            raise InvalidInputError(f"unknown encoding {hints.encoding!r}") from None
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), []
    file.seek(0)
    try:
        for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8"):
            pass
    except UnicodeDecodeError as error:
        mostly = error.object.decode(errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", mostly)) > 4 * mostly.count("\ufffd"):
            raise InvalidInputError("it is UTF-8 with stray bytes in it; repair it, or pass --encoding") from None
        return "cp1252", ["it is not UTF-8 and was read as Windows-1252; --encoding names another code page"]
    return "utf-8", []


def _best(rows: Iterable[tuple[Any, Sequence[str]]], score: HeaderScore) -> tuple[Any, Sequence[str]] | None:
    best = max(rows, key=lambda row: score(row[1]), default=None)
    return best if best and score(best[1]) else None


def _no_header(first_row: Sequence[str]) -> InvalidInputError:
    if not first_row:
        return InvalidInputError("it is empty")
    shown = ", ".join(repr(cell[:30]) for cell in first_row[:6])
    return InvalidInputError(f"no header names a time column (it begins {shown}); name one with --column NAME=time")


def _not_encoded(encoding: str) -> InvalidInputError:
    return InvalidInputError(f"it is not {encoding} text; name its code page with --encoding")
