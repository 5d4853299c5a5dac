"""What `lowtide doctor` may read of the gateway's store. An RPC would not do, as a gateway migrates its store."""

import sqlalchemy as sa

from lowtide.data import times
from lowtide.serving.schema import Schema
from lowtide.settings import Settings
from lowtide_gateway.store import observations, tables


def schema(db: str) -> Schema:
    """The gateway's tables and migrations. Nothing connects to `db`."""
    return tables.open_database(db).schema


def stale_grids(connection: sa.Connection, settings: Settings) -> dict[str, int]:
    """The age in seconds of each stale grid's last trusted value. The tables must be up to date."""
    ages = {}
    for grid, extent in observations.extents(connection).items():
        age = int(times.now()) - (extent.trusted_stop if settings.screens(grid) else extent.stop)
        if extent.observed and settings.refresh.is_stale(age, extent.step):
            ages[grid] = age
    return ages
