"""The answers of recent writes that would fail, or do harm, if they were carried out twice."""

import hashlib

import sqlalchemy as sa
from google.protobuf.message import Message

from lowtide.data import times
from lowtide.serving.database import lock, put
from lowtide_gateway.store.tables import idempotency_keys

_KEPT_FOR = times.DAY


def find(connection: sa.Connection, request: Message) -> bytes | None:
    """The answer to this very request, if it has been carried out. In a write, a twin of it waits until that ends."""
    lock(connection, f"receipt {_key(request)}")
    found: bytes | None = connection.scalar(
        sa.select(idempotency_keys.c.response).where(idempotency_keys.c.request == _key(request))
    )
    return found


def save(connection: sa.Connection, request: Message, response: Message) -> None:
    """Keep an answer. Call it in the transaction that carries the request out."""
    now = int(times.now())
    connection.execute(idempotency_keys.delete().where(idempotency_keys.c.stored < now - _KEPT_FOR))
    put(
        connection,
        idempotency_keys,
        [{"request": _key(request), "stored": now, "response": response.SerializeToString()}],
    )


def _key(request: Message) -> str:
    """Of the whole request, so that an id which is used again for another does not hide that one."""
    return f"{request.DESCRIPTOR.name} {hashlib.sha256(request.SerializeToString(deterministic=True)).hexdigest()}"
