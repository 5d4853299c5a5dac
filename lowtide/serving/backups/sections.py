"""Exporting one service's tables as a section of a backup, and restoring them. SQLite and PostgreSQL give the same."""

import asyncio
import tempfile
from collections.abc import AsyncGenerator, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import sqlalchemy as sa
from google.protobuf.message import DecodeError

from lowtide.errors import NotReadyError
from lowtide.serving.backups.framing import PIECE_BYTES, damaged, read_section, write_section
from lowtide.serving.database import Database
from lowtide.serving.schema import Schema
from lowtide.v1.backup_pb2 import BackupCell, BackupHeader, BackupRows

_ROWS_FETCHED_AT_ONCE = 64  # A fit can take megabytes.
_FIELDS = {int: "integer", float: "real", str: "text", bytes: "blob", bool: "flag"}


async def export(database: Database) -> AsyncGenerator[bytes, None]:
    """The section for a database as it stands at one moment, read only as fast as it is asked for."""
    pieces = _section_of(database)
    thread = ThreadPoolExecutor(1, "backup")  # Just one, so that closing waits for a read that is under way.
    try:
        while piece := await asyncio.wrap_future(thread.submit(next, pieces, b"")):
            yield piece
    finally:
        thread.submit(pieces.close)
        thread.shutdown(wait=False)


def check_restorable(database: Database, file: IO[bytes], replace: bool) -> None:
    """Raise what `restore` would for the section's header or for a store that holds data, and change nothing."""
    file.seek(0)
    with _decoding():
        _revision(database.schema, read_section(file))
    database.run(lambda connection: _check_empty(connection, database.schema, replace), writing=False)


def restore(database: Database, file: IO[bytes], replace: bool) -> None:
    """Make a database hold just what the file's first section does, in one transaction. Blocks."""
    schema = database.schema
    file.seek(0)
    messages = read_section(file)
    with _decoding():
        revision = _revision(schema, messages)
        rows = map(BackupRows.FromString, messages)
        with _migrated(schema, revision, rows) as current_rows, database.sole_writer() as connection:
            _check_empty(connection, schema, replace)
            replace_rows(connection, schema.metadata, current_rows)


def _section_of(database: Database) -> Generator[bytes, None, None]:
    schema = database.schema
    with database.snapshot() as connection:
        revision = schema.revision_of(connection)
        if revision != schema.revisions()[-1]:  # This replica would leave out the tables that it does not know.
            raise NotReadyError(f"a newer Lowtide has upgraded the {schema.owner} database; take the backup with that")
        header = BackupHeader(service=schema.owner, schema_revision=revision)
        with closing(read_rows(connection, schema.metadata)) as rows:
            yield from write_section(chain([header.SerializeToString()], (one.SerializeToString() for one in rows)))


def _revision(schema: Schema, messages: Iterator[bytes]) -> str:
    """The revision in a section's header, if this release can restore it."""
    header = BackupHeader.FromString(next(messages, b""))
    if header.service != schema.owner:
        raise damaged(f"the {schema.owner} section is missing")
    if header.schema_revision not in schema.revisions():
        made_by = f"a newer Lowtide ({schema.owner} schema {header.schema_revision})"
        raise NotReadyError(f"the backup was made by {made_by}; nothing was restored")
    return header.schema_revision


def _check_empty(connection: sa.Connection, schema: Schema, replace: bool) -> None:
    if not replace and schema.holds_data(connection):
        raise NotReadyError(
            f"the {schema.owner} database holds data, so nothing was restored; "
            "restore into an empty one, or discard that data with `replace` (--replace)"
        )


@contextmanager
def _migrated(schema: Schema, revision: str, rows: Iterable[BackupRows]) -> Iterator[Iterable[BackupRows]]:
    """The rows under the present schema. Older ones go through the migrations themselves, in a scratch database."""
    if revision == schema.revisions()[-1]:
        yield rows
        return
    with tempfile.TemporaryDirectory() as folder:
        url = sa.URL.create("sqlite", database=str(Path(folder) / "migrating.db"))
        with sa.create_engine(url, poolclass=sa.NullPool).begin() as scratch:
            schema.migrate(scratch, until=revision)
            tables_then = sa.MetaData()
            tables_then.reflect(scratch, only=lambda name, _: name != schema.version_table)
            replace_rows(scratch, tables_then, rows)
            schema.migrate(scratch)
            with closing(read_rows(scratch, schema.metadata)) as current_rows:
                yield current_rows


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except DecodeError:
        raise damaged("a part of it cannot be read") from None


def read_rows(connection: sa.Connection, metadata: sa.MetaData) -> Generator[BackupRows, None, None]:
    """Every row of these tables, in messages of about a megabyte."""
    for table in metadata.sorted_tables:
        message = BackupRows(table=table.name, columns=table.c.keys())
        size = 0
        with connection.execute(table.select().execution_options(yield_per=_ROWS_FETCHED_AT_ONCE)) as rows:
            for row in rows:
                cells = [_cell(value) for value in row]
                message.cells.extend(cells)
                size += sum(cell.ByteSize() for cell in cells)
                if size >= PIECE_BYTES:
                    yield message
                    message = BackupRows(table=table.name, columns=table.c.keys())
                    size = 0
        if message.cells:
            yield message


def replace_rows(connection: sa.Connection, metadata: sa.MetaData, messages: Iterable[BackupRows]) -> None:
    """Make these tables hold just the rows in the messages."""
    for table in metadata.sorted_tables:
        connection.execute(table.delete())
    for message in messages:
        if message.table not in metadata.tables:
            raise damaged(f"it has an unknown table {message.table!r}")
        table = metadata.tables[message.table]
        names = list(message.columns)
        values = [_value(cell) for cell in message.cells]
        if sorted(names) != sorted(table.c.keys()) or not values or len(values) % len(names):
            raise damaged(f"its rows of {table.name} have the wrong columns")
        rows = [dict(zip(names, values[n : n + len(names)], strict=True)) for n in range(0, len(values), len(names))]
        try:
            connection.execute(table.insert(), rows)
        except (sa.exc.IntegrityError, sa.exc.DataError):
            raise damaged(f"the database refuses its rows of {table.name}") from None


def _cell(value: Any) -> BackupCell:
    return BackupCell() if value is None else BackupCell(**{_FIELDS[type(value)]: value})


def _value(cell: BackupCell) -> Any:
    field = cell.WhichOneof("value")
    return getattr(cell, field) if field else None
