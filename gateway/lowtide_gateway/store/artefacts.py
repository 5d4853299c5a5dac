"""Models fitted per grid."""

from typing import NamedTuple

import sqlalchemy as sa

from lowtide.serving.database import lock, put
from lowtide_gateway.store.tables import artefacts


class ArtefactKey(NamedTuple):
    """Only one artefact is kept per cache key, model and cutoff. The fingerprint names its training data."""

    record: str  # The cache key. Each field has the name of its column.
    model: str
    cutoff: int
    fingerprint: int


def find(connection: sa.Connection, key: ArtefactKey) -> bytes | None:
    """The artefact with exactly this key, if it is held."""
    artefact: bytes | None = connection.scalar(sa.select(artefacts.c.artefact).filter_by(**key._asdict()))
    return artefact


def save(connection: sa.Connection, key: ArtefactKey, artefact: bytes, oldest_kept: int) -> None:
    """Keep an artefact, and drop those of its cache key whose cutoffs lie before `oldest_kept`."""
    lock(connection, f"artefacts of {key.record}")
    put(connection, artefacts, [key._asdict() | {"artefact": artefact}])
    connection.execute(artefacts.delete().where(artefacts.c.record == key.record, artefacts.c.cutoff < oldest_kept))
