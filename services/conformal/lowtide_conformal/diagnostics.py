"""What `lowtide doctor` may read of the conformal store. An RPC would not do, as the service migrates its store."""

from lowtide.serving.schema import Schema
from lowtide_conformal.store import tables


def schema(db: str) -> Schema:
    """The service's tables and migrations. Nothing connects to `db`."""
    return tables.open_database(db).schema
