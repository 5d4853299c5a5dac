"""Every forecast issued for a stored grid, and which one is current."""

from collections.abc import Collection, Sequence

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.store.tables import forecasts, refreshes

_CURRENT = sa.select(forecasts.c.grid, forecasts.c.forecast).join_from(
    refreshes,
    forecasts,
    sa.and_(
        forecasts.c.grid == refreshes.c.grid,
        forecasts.c.scheduled == sa.true(),
        forecasts.c.issued == refreshes.c.issued,
        forecasts.c.model == refreshes.c.model,
    ),
)
_CURRENT_OF = _CURRENT.where(refreshes.c.grid.in_(sa.bindparam("grids", expanding=True)))


def save(connection: sa.Connection, issued: Sequence[Forecast], *, scheduled: bool = False) -> None:
    keyed = {(one.grid, one.issue_time.seconds, one.model.id): one for one in issued}
    rows = [
        {"grid": grid, "scheduled": scheduled, "issued": time, "model": model, "forecast": one.SerializeToString()}
        for (grid, time, model), one in sorted(keyed.items(), key=lambda item: item[0])
    ]
    put(connection, forecasts, rows)


def current(connection: sa.Connection, grids: Collection[str] | None = None) -> dict[str, Forecast]:
    rows = connection.execute(_CURRENT) if grids is None else connection.execute(_CURRENT_OF, {"grids": list(grids)})
    return {grid: Forecast.FromString(stored) for grid, stored in rows}


def latest(connection: sa.Connection, grid: str, first_issue: int, last_issue: int, model: str = "") -> Forecast | None:
    """The refresh loop's last forecast in the range, or failing that anybody's. With `model`, that model's last."""
    columns = forecasts.c
    query = sa.select(columns.forecast).where(columns.grid == grid, columns.issued.between(first_issue, last_issue))
    if model:
        query = query.where(columns.model == model).order_by(columns.issued.desc())
    else:
        query = query.order_by(columns.scheduled.desc(), columns.issued.desc())
    stored = connection.scalar(query.limit(1))
    return Forecast.FromString(stored) if stored else None


def scheduled_between(
    connection: sa.Connection, grid: str, first_issue: int, last_issue: int, most: int
) -> list[Forecast]:
    """Up to `most` of the refresh loop's forecasts, evenly spread, oldest first."""
    columns = forecasts.c
    own = sa.and_(columns.grid == grid, columns.scheduled == sa.true())
    query = sa.select(columns.issued).where(own, columns.issued.between(first_issue, last_issue))
    times = connection.scalars(query.order_by(columns.issued)).all()
    chosen = sa.select(columns.forecast).where(own, columns.issued.in_(times[:: len(times) // most + 1]))
    return [Forecast.FromString(stored) for stored in connection.scalars(chosen.order_by(columns.issued))]
