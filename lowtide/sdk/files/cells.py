"""From a CSV, JSON, Parquet or Excel file to a header and blocks of cells, each row under its line number."""

import codecs
import csv
import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lowtide.data.encodings import marked_encoding, unmarked_utf16
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.json_rows import json_table
from lowtide.sdk.files.layouts import header_for
from lowtide.sdk.files.parquet import Parquet
from lowtide.sdk.files.size_limits import SizeLimits
from lowtide.sdk.files.timestamps import looks_like_time
from lowtide.sdk.files.workbooks import read_sheets

_BLOCK_ROWS = 250_000
_BLOCK_CELLS = 25_000_000
_HEADER_WITHIN = 60  # Lines from the top.
_SPARE_COLUMNS = 3
_DELIMITERS = ",;\t|"
_MAX_HEADER_CHARACTERS = 1 << 16
_SAMPLE_BYTES = 4096
_CHUNK_BYTES = 1 << 20
_GZIP_MARK = b"\x1f\x8b"
_PARQUET_MARK = b"PAR1"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # A zip, as .xlsx is, and the older .xls.
_JSON_START = re.compile(r'\s*(\[\s*)*(\{\s*["}]|\]\s*$)')

HeaderScore = Callable[[Sequence[str], Sequence[str]], int]


@dataclass
class Cells:
    """A file's header, and its rows in blocks that are indexed by line number.

    A block has a column for each position in the header. Its cells are text, except that Parquet keeps its types.
    """

    header: list[str]
    header_line: int
    blocks: Iterator[tuple[pd.DataFrame, float]]  # Each with the share of the file read so far.
    usual_decimal: str = "."
    notices: list[str] = field(default_factory=list)
    titles: Sequence[Sequence[str]] = ()  # The rows above the header.


@contextmanager
def open_cells(path: Path, hints: Hints, header_score: HeaderScore, json_lists: Collection[str]) -> Iterator[Cells]:
    """Open a table, gzipped or not, telling its format from its content. Read the blocks inside the `with`.

    `header_score` says how much a row looks like the header, given the row below, or 0 if it cannot be the header.
    `json_lists` are the keys under which JSON is known to list its rows.
    """
    size_limits = SizeLimits.configured(hints.config)
    with open_bytes(path, size_limits) as file:
        if _starts_with(file, _PARQUET_MARK):
            table = Parquet(file, size_limits)
            yield Cells(table.header, 0, table.blocks(_block_rows(len(table.header))))
        elif _starts_with(file, *_WORKBOOK_MARKS):
            yield _workbook(read_sheets(file, hints.sheet, size_limits), header_score)
        else:
            yield _text(file, hints, size_limits, header_score, json_lists)


@contextmanager
def open_bytes(path: Path, size_limits: SizeLimits) -> Iterator[IO[bytes]]:
    """A file's content, unpacked if it is gzipped, that can be read more than once."""
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = _spooled(file, stack, size_limits)
            if _starts_with(file, _GZIP_MARK):
                file = _spooled(gzip.GzipFile(fileobj=file), stack, size_limits)
            size_limits.check_bytes(file.seek(0, io.SEEK_END))
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            fault = "cut short" if isinstance(error, EOFError) else "damaged"
            raise InvalidInputError(f"the gzip file is {fault}; download or pack it again") from error
        except OSError as error:
            raise InvalidInputError(error.strerror or str(error)) from error
        file.seek(0)
        yield file


def _spooled(source: Any, stack: ExitStack, size_limits: SizeLimits) -> IO[bytes]:
    """A temporary copy of a stream, which can be read more than once."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while chunk := source.read(_CHUNK_BYTES):
        size_limits.check_bytes(copy.tell() + len(chunk))
        copy.write(chunk)
    return copy


def _starts_with(file: IO[bytes], *marks: bytes) -> bool:
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    return start.startswith(marks)


def _block_rows(columns: int) -> int:
    return max(2, min(_BLOCK_ROWS, _BLOCK_CELLS // max(1, columns)))


def _workbook(tables: dict[str, list[list[str]]], header_score: HeaderScore) -> Cells:
    headers = {}
    for name, rows in tables.items():
        found = _best(_with_next(rows[:_HEADER_WITHIN]), header_score)
        if found:
            headers[name] = found
    if len(headers) > 1:
        raise InvalidInputError(f"sheets {', '.join(map(repr, headers))} each hold a table; choose one with --sheet")
    if not headers:
        filled = ((name, number, row) for name, rows in tables.items() for number, row in enumerate(rows) if any(row))
        name, number, row = next(filled, ("", 0, []))
        headers[name] = number - 1, _missing_header(row)
    [(name, (line, header))] = headers.items()
    rows = tables[name]
    block = pd.DataFrame(
        rows[line + 1 :], index=range(line + 2, len(rows) + 1), columns=range(len(header)), dtype="str"
    )
    return Cells(list(header), line + 1, iter([(block, 1.0)]), titles=rows[: max(0, line)])


def _text(
    file: IO[bytes], hints: Hints, size_limits: SizeLimits, header_score: HeaderScore, json_lists: Collection[str]
) -> Cells:
    encoding, notices = _encoding(file, hints)
    file.seek(0)
    start = file.read(_SAMPLE_BYTES).decode(encoding, errors="ignore")
    if not _JSON_START.match(start):
        return replace(_delimited(file, encoding, size_limits, header_score), notices=notices)
    size_limits.check_cells(
        sum(chunk.count(b",") + chunk.count(b"{") + chunk.count(b"[") for chunk in _chunks(file)), in_memory=True
    )
    file.seek(0)
    try:
        table = json_table(file.read().decode(encoding), json_lists, size_limits)
    except UnicodeError as error:
        raise _not_encoded(encoding) from error
    block = table.set_axis(range(table.shape[1]), axis="columns")
    return Cells(list(table.columns), 1, iter([(block, 1.0)]), notices=notices)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(_CHUNK_BYTES), b"")


def count_lines(file: IO[bytes]) -> int:
    """Raises `InvalidInputError` for a line so long that the file can be no table."""
    count = 0
    for chunk in _chunks(file):
        breaks = chunk.count(b"\n")
        if b"\r" in chunk:
            breaks = max(breaks, chunk.count(b"\r"))
        if not breaks and len(chunk) == _CHUNK_BYTES:
            raise at_line(count + 1, f"it is longer than {_CHUNK_BYTES >> 20} MB")
        count += breaks
    return count


def _delimited(file: IO[bytes], encoding: str, size_limits: SizeLimits, header_score: HeaderScore) -> Cells:
    line_count = count_lines(file)
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline=None)
    try:
        lines = [text.readline(_MAX_HEADER_CHARACTERS) for _ in range(_HEADER_WITHIN)]
        candidates = [
            ((number, delimiter), row, below)
            for delimiter in _DELIMITERS
            for number, row, below in _with_next([_split(line, delimiter) for line in lines])
        ]
        found = _best(sorted(candidates, key=lambda candidate: candidate[0][0]), header_score)
        if not found:
            number, line = next(((number, line) for number, line in enumerate(lines) if line.strip()), (0, ""))
            delimiter = max(reversed(_DELIMITERS), key=line.count)
            found = (number - 1, delimiter), _missing_header(_split(line, delimiter))
        (number, delimiter), header = found
        size_limits.check_table(line_count, len(header), size)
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
                chunksize=_block_rows(len(header)),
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
            line = _line_of(error, header_line=number + 1)
            raise at_line(line, "it has more cells than the header, or a quote that is never closed") from error
        except UnicodeError as error:
            raise _not_encoded(encoding) from error
        finally:
            if not file.closed:
                text.detach()  # The file is not its to close, and it would warn of that.

    titles = [_split(line, delimiter) for line in lines[: max(0, number)]]
    return Cells(list(header), number + 1, blocks(), "," if delimiter == ";" else ".", titles=titles)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])


def _line_of(error: pd.errors.ParserError, header_line: int) -> int | str:
    """The line of the file that pandas complains of. Below the header, it counts lines from 1 and rows from 0."""
    where = re.search(r"(line|row) (\d+)", str(error))
    if not where:
        return "unknown"
    line = header_line + int(where[2])
    return line + 1 if where[1] == "row" else line


def _encoding(file: IO[bytes], hints: Hints) -> tuple[str, list[str]]:
    """The file's encoding, and a notice for the user if it is only a guess."""
    start = file.read(_SAMPLE_BYTES)
    if encoding := marked_encoding(start):
        return encoding, []
    if hints.encoding:
        try:
            "".encode(hints.encoding, errors="ignore")  # Not every codec is one for the text of files.
            return codecs.lookup(hints.encoding).name, []
        except (LookupError, ValueError):
            raise InvalidInputError(f"unknown encoding {hints.encoding!r}") from None
    if encoding := unmarked_utf16(start):
        return encoding, []
    try:
        for _ in codecs.iterdecode(_chunks(file), "utf-8"):
            pass
    except UnicodeDecodeError as error:
        decoded = error.object.decode(errors="replace")
        valid_beyond_ascii = len(re.findall(r"[^\x00-\x7f\ufffd]", decoded))
        invalid = decoded.count("\ufffd")
        if valid_beyond_ascii > 4 * invalid:
            raise InvalidInputError("it is UTF-8 with stray bytes in it; repair it, or pass --encoding") from None
        return "cp1252", ["it is not UTF-8 and was read as Windows-1252; --encoding names another code page"]
    return "utf-8", []


def _with_next(rows: Sequence[Sequence[str]]) -> list[tuple[int, Sequence[str], Sequence[str]]]:
    """Each row that is not empty, between its number and the next row that has a cell beginning with a digit."""
    found = []
    below: Sequence[str] = []
    for number, row in reversed(list(enumerate(rows))):
        if any(row):
            found.append((number, row, below))
        if any(cell.strip()[:1].isdigit() for cell in row):
            below = row
    return found[::-1]


def _best(
    rows: Iterable[tuple[Any, Sequence[str], Sequence[str]]], score: HeaderScore
) -> tuple[Any, Sequence[str]] | None:
    """Of (place, row, row below), the first place and row with the highest score, or None if all score 0."""
    best = max(rows, key=lambda row: score(*row[1:]), default=None)
    return best[:2] if best and score(*best[1:]) else None


def _missing_header(first_row: Sequence[str]) -> list[str]:
    """Names for the columns, if the file begins with its data. Otherwise its header is not understood."""
    if not first_row:
        raise InvalidInputError("it is empty")
    if len(first_row) > 1 and any(map(looks_like_time, first_row)):
        return header_for(first_row)
    shown = ", ".join(repr(cell[:30]) for cell in first_row[:6])
    raise InvalidInputError(f"no header names a time column (it begins {shown}); name one with --column NAME=time")


def _not_encoded(encoding: str) -> InvalidInputError:
    return InvalidInputError(f"it is not {encoding} text; name its code page with --encoding")
