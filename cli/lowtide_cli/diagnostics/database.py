"""Whether the configured database would serve. It is only read: never created, and never migrated."""

import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeAlias

import sqlalchemy as sa

from lowtide.errors import LowtideError
from lowtide.serving.database_urls import parse_url
from lowtide_cli.diagnostics.findings import Finding, Status
from lowtide_conformal import diagnostics as conformal
from lowtide_gateway import diagnostics as gateway

Reader: TypeAlias = Callable[[sa.Connection], object]

_WAIT_SECONDS = 5
_LEAST_FREE_MB = 100
_URL_CURE = "set `db` to a file, or to postgresql://USER:PASSWORD@HOST/NAME with any @ in the password as %40"


def check_database(db: str, read: Reader = lambda _: None) -> Finding:
    """`db` is the setting as it was given. No part of a password in it reaches the finding.

    `read` is called if the gateway's tables are up to date.
    """
    try:
        url = parse_url(db)
    except LowtideError as error:
        return _finding("fail", str(error), _URL_CURE)
    if _is_misread(db, url):
        return _finding("fail", "part of its password would be taken for a name", _URL_CURE)
    if url.get_backend_name() == "sqlite":
        return _check_file(db, Path(str(url.database)), read)
    return _check_server(db, url, read)


def _is_misread(db: str, url: sa.URL) -> bool:
    if url.get_backend_name() == "sqlite":
        name = str(url.database)
        return "password=" in name.replace(" ", "").lower() or (":" in name and "@" in name)
    return "@" in f"{url.host}{url.database}" or db.count("@") > 1 + f"{url.username}{url.password}".count("@")


def _check_file(db: str, path: Path, read: Reader) -> Finding:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    for needed in (folder, path) if path.exists() else (folder,):
        if not os.access(needed, os.W_OK) or not folder.is_dir():
            return _finding("fail", f"{needed} cannot be written to", "change its permissions, or set `db`")
    if (free := shutil.disk_usage(folder).free >> 20) < _LEAST_FREE_MB:
        return _finding("fail", f"the disk of {path} has {free} MB free", "make room, or set `db`")
    if not path.exists():
        return _finding("ok", f"SQLite at {path} will be created on first use")
    connect = partial(sqlite3.connect, f"{path.absolute().as_uri()}?mode=rw", _WAIT_SECONDS, uri=True)
    try:
        with sa.create_engine("sqlite://", creator=connect, poolclass=sa.NullPool).connect() as connection:
            return _check_schemas(db, connection, f"SQLite at {path}", read)
    except sa.exc.DBAPIError as error:
        return _finding("fail", f"{path}: {error.orig}", "set `db` to another file, and restore a backup into it")


def _check_server(db: str, url: sa.URL, read: Reader) -> Finding:
    name = f"PostgreSQL {url.database or ''} on {url.host or 'this machine'}"
    try:
        arguments = {"connect_timeout": _WAIT_SECONDS, "prepare_threshold": None}  # PgBouncer may lie between.
        with sa.create_engine(url, poolclass=sa.NullPool, connect_args=arguments).connect() as connection:
            connection.exec_driver_sql(f"SET LOCAL statement_timeout = '{_WAIT_SECONDS}s'")
            if connection.scalar(sa.text("SHOW transaction_read_only")) == "on":
                return _finding("fail", f"{name} is read-only", "point `db` at the primary, as a user who may write")
            may_create = connection.scalar(sa.text("SELECT has_schema_privilege(current_schema(), 'CREATE')"))
            return _check_schemas(db, connection, name, read, bool(may_create))
    except ImportError:
        return _finding("fail", "the PostgreSQL driver is missing", "install Lowtide with the `postgres` extra")
    except sa.exc.DBAPIError as error:
        cause = str(error.orig).strip().partition("\n")[0]
        for password in _passwords(url):
            cause = cause.replace(password, "***")
        return _finding("fail", f"{name}: {cause}", "check that it is running, and the address, name and user in `db`")


def _passwords(url: sa.URL) -> Iterator[str]:
    yield from filter(None, (url.password, *url.normalized_query.get("password", ())))


def _check_schemas(db: str, connection: sa.Connection, name: str, read: Reader, may_create: bool = True) -> Finding:
    behind = False
    for service in (gateway, conformal):
        schema = service.schema(db)
        revision, known = schema.revision_of(connection), schema.revisions()
        if revision is not None and revision not in known:
            return _finding("fail", f"{name} was written by a newer Lowtide", "upgrade Lowtide")
        behind |= revision != known[-1]
        if service is gateway and not behind:
            read(connection)
    if behind and not may_create:
        return _finding("fail", f"{name} needs tables that its user may not create", "grant CREATE on its schema")
    return _finding("ok", f"{name} will be migrated on first use" if behind else f"{name} is up to date")


def _finding(status: Status, detail: str, cure: str = "") -> Finding:
    return Finding(status, "database", "", detail, cure)
