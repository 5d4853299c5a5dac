"""One SQLAlchemy Core code path for SQLite and PostgreSQL, with migrations run on first use."""

import asyncio
import contextvars
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from lowtide.data.series import Floats
from lowtide.errors import NotReadyError, Reason, UnavailableError
from lowtide.serving.database_urls import parse_url
from lowtide.serving.metrics import WRITES_FAILING
from lowtide.serving.schema import Schema
from lowtide.serving.workers import raise_if_cancelled, run_in_pool

Result = TypeVar("Result")
_LOCK_WAIT_SECONDS = 60
_WRITERS_LOCK = 1 << 32  # Above the keys that `lock` takes.
_LONGEST_PAUSE_SECONDS = 20  # Between two statements of a write.
_LONGEST_SOLE_PAUSE_SECONDS = 600
_WAL_RETRIES = 100
_WAL_RETRY_SECONDS = 0.05


def pack(values: Floats) -> bytes:
    """The values as little-endian float32, for a binary column."""
    return values.astype("<f4", copy=False).tobytes()


def unpack(data: bytes) -> Floats:
    """The values that `pack` wrote, as a flat, read-only array."""
    return np.frombuffer(data, "<f4")


def upsert(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that takes ON CONFLICT clauses, which both dialects spell alike."""
    return (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(table)  # type: ignore[no-any-return]


def put(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]]) -> None:
    """Insert rows, replacing the given columns of those that exist."""
    if rows:
        insert = upsert(connection, table)
        keys = table.primary_key.columns.keys()
        changes = {name: insert.excluded[name] for name in rows[0] if name not in keys}
        connection.execute(insert.on_conflict_do_update(index_elements=keys, set_=changes), rows)


def lock(connection: sa.Connection, *names: str) -> None:
    """Hold these names until the transaction ends. SQLite has one writer at a time anyway."""
    if connection.dialect.name == "postgresql":
        # One order for everybody rules out deadlocks.
        keys = sorted({zlib.crc32(name.encode()) for name in names})
        query = "SELECT pg_advisory_xact_lock(key) FROM unnest(CAST(:keys AS bigint[])) AS key"
        connection.execute(sa.text(query), {"keys": keys})


class Database:
    """One service's tables. Services may share a URL: each keeps its own migration history."""

    def __init__(self, url: str, schema: Schema) -> None:
        self._url = parse_url(url)
        self.schema = schema
        self._engine: sa.Engine | None = None
        self._opening = threading.Lock()
        self._sqlite_writer = threading.Lock()
        self._readers = ThreadPoolExecutor(4, "read")
        self._bulk_readers = ThreadPoolExecutor(2, "bulk read")
        self._writers = ThreadPoolExecutor(6, "write")
        self._writes_failing = WRITES_FAILING.labels(schema.owner)

    @property
    def exists(self) -> bool:
        """False for a SQLite file that nothing has made yet. Reading it would only create it."""
        return self._url.get_backend_name() != "sqlite" or bool(self._engine) or Path(str(self._url.database)).exists()

    @property
    def is_open(self) -> bool:
        """Whether anything has connected yet."""
        return self._engine is not None

    async def read(self, work: Callable[[sa.Connection], Result], *, bulk: bool = False) -> Result:
        """Run `work` in one transaction, on a thread. If the caller leaves, it ends before its next statement.

        Reads in `bulk` have threads of their own, as writes do, so that a quick read never waits for either.
        """
        return await run_in_pool(self._bulk_readers if bulk else self._readers, partial(self.run, work, False))

    async def write(self, work: Callable[[sa.Connection], Result]) -> Result:
        """Run `work` in one transaction, which is durable by the time this returns. Once begun, it is finished."""
        in_context = partial(contextvars.copy_context().run, self.run, work, True)
        return await asyncio.get_running_loop().run_in_executor(self._writers, in_context)

    def run(self, work: Callable[[sa.Connection], Result], writing: bool) -> Result:
        """Run `work` in one transaction on this thread. An outage is raised as `UnavailableError`."""
        try:
            with self._reporting_outages(), self._transaction(self.open(), writing) as connection:
                changes = _changes_so_far(connection)
                result = work(connection)
                has_written = writing and (changes is None or changes != _changes_so_far(connection))
        except UnavailableError:
            if writing:
                self._writes_failing.set(1)
            raise
        if has_written:
            self._writes_failing.set(0)
        return result

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        """A transaction that sees the tables as they stood at its first read, and holds up no writer."""
        engine = self.open()
        if engine.dialect.name == "postgresql":
            engine = engine.execution_options(isolation_level="REPEATABLE READ")
        with self._reporting_outages(), self._transaction(engine, writing=False) as connection:
            yield connection

    @contextmanager
    def sole_writer(self) -> Iterator[sa.Connection]:
        """A transaction that waits for the writes of all replicas to end, and holds up new ones."""
        with self._reporting_outages(), self._transaction(self.open(), writing=True, alone=True) as connection:
            yield connection

    def open(self) -> sa.Engine:
        """The engine. The first call connects, and brings the schema up to date."""
        with self._opening, self._reporting_outages():
            if self._engine is None:
                engine = self._create_engine()
                with self._transaction(engine, writing=True) as connection:
                    lock(connection, f"migrate {self.schema.owner}")
                    self.schema.migrate(connection)
                sa.event.listen(engine, "before_cursor_execute", lambda *_: raise_if_cancelled())
                self._engine = engine
            return self._engine

    def close(self) -> None:
        if self._engine:
            self._engine.dispose()

    @contextmanager
    def _transaction(self, engine: sa.Engine, writing: bool, alone: bool = False) -> Iterator[sa.Connection]:
        is_sqlite = engine.dialect.name == "sqlite"
        # Threads queue on a lock here, because SQLite's own waiting polls and so starves some of them.
        turn = self._sqlite_writer if is_sqlite and writing else nullcontext()
        with turn, engine.begin() as connection:
            if is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
            elif writing:
                take = sa.func.pg_advisory_xact_lock if alone else sa.func.pg_advisory_xact_lock_shared
                # A replica that freezes must not keep its locks. The setting is local, as PgBouncer needs.
                patience = str(1000 * (_LONGEST_SOLE_PAUSE_SECONDS if alone else _LONGEST_PAUSE_SECONDS))
                timeout = sa.func.set_config("idle_in_transaction_session_timeout", patience, True)
                connection.execute(sa.select(timeout, take(_WRITERS_LOCK + zlib.crc32(self.schema.owner.encode()))))
            yield connection

    @contextmanager
    def _reporting_outages(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DBAPIError, sa.exc.TimeoutError, OSError) as error:
            if isinstance(error, sa.exc.IntegrityError | sa.exc.ProgrammingError | sa.exc.DataError):
                raise
            cause = str(getattr(error, "orig", error)).strip().splitlines()[0]
            raise UnavailableError(
                f"the {self.schema.owner} database is unavailable: {cause}", reason=Reason.DATABASE_UNAVAILABLE
            ) from error

    def _create_engine(self) -> sa.Engine:
        if self._url.get_backend_name() == "sqlite":
            Path(str(self._url.database)).parent.mkdir(parents=True, exist_ok=True)
            engine = sa.create_engine(self._url, connect_args={"timeout": _LOCK_WAIT_SECONDS, "isolation_level": None})
            sa.event.listen(engine, "connect", _prepare_sqlite)
            return engine
        # Without these timeouts, a database that vanishes silently would hold calls for many minutes.
        timeouts = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 10, "keepalives_interval": 5}
        try:
            # Behind PgBouncer each transaction may get another session, which would not know a prepared statement.
            return sa.create_engine(self._url, pool_pre_ping=True, connect_args={**timeouts, "prepare_threshold": None})
        except ImportError as error:
            raise NotReadyError("PostgreSQL needs Lowtide's `postgres` extra") from error


def _changes_so_far(connection: sa.Connection) -> int | None:
    """SQLite's count of changed rows. A full disk lets a write through that changes none, which proves nothing."""
    changes: int | None = getattr(connection.connection.driver_connection, "total_changes", None)
    return changes


def _prepare_sqlite(connection: Any, _: object) -> None:
    # Switching to WAL does not wait for other processes, which may be creating the same file.
    for attempts_left in range(_WAL_RETRIES, -1, -1):
        try:
            connection.execute("PRAGMA journal_mode=WAL")
            return
        except sqlite3.OperationalError as error:
            if not attempts_left or error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise
            time.sleep(_WAL_RETRY_SECONDS)
