"""Models fitted per grid."""

from typing import NamedTuple

import sqlalchemy as sa

from lowtide.serving.database import lock, put
from lowtide_gateway.store.tables import artefacts


class Key(NamedTuple):
    record: str
    model: str
    cutoff: int


def newest(connection: sa.Connection, key: Key) -> tuple[int, bytes] | None:
    """The latest fit that saw nothing after the key's cutoff, with its own cutoff."""
    columns = artefacts.c
    query = sa.select(columns.cutoff, columns.artefact).where(
        columns.record == key.record, columns.model == key.model, columns.cutoff <= key.cutoff
    )
    row = connection.execute(query.order_by(columns.cutoff.desc()).limit(1)).first()
    return (row.cutoff, row.artefact) if row else None


def save(connection: sa.Connection, key: Key, artefact: bytes, oldest_kept: int) -> None:
    lock(connection, f"artefacts of {key.record}")
    put(connection, artefacts, [key._asdict() | {"artefact": artefact}])
    connection.execute(artefacts.delete().where(artefacts.c.record == key.record, artefacts.c.cutoff < oldest_kept))
