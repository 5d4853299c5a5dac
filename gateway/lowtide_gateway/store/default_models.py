"""The models chosen for grids and for the deployment."""

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import DefaultModel
from lowtide_gateway.store.tables import default_models


def read(connection: sa.Connection) -> dict[str, DefaultModel]:
    """By grid. The deployment's choice is under the empty id."""
    rows = connection.execute(default_models.select().order_by(default_models.c.grid))
    return {row.grid: DefaultModel(grid=row.grid, model=row.model, mode=row.mode) for row in rows}


def write(connection: sa.Connection, choice: DefaultModel) -> None:
    """A choice without a model removes the one before."""
    if choice.model:
        put(connection, default_models, [{"grid": choice.grid, "model": choice.model, "mode": choice.mode}])
    else:
        connection.execute(default_models.delete().where(default_models.c.grid == choice.grid))
