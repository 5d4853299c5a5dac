"""Which grids are due for a refresh, and which replica has each.

A lease runs out if its holder dies or freezes. Once another replica has taken it, the first can neither renew it nor
store its result.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from lowtide.serving.database import lock, upsert
from lowtide.v1.grids_pb2 import Accuracy
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.store import forecasts, tables
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import refreshes

LEASE_SECONDS = 15.0
_COLUMNS = refreshes.c


@dataclass(frozen=True)
class RefreshResult:
    """`error` is empty if all went well, and `retry_at` None unless the next round is too long to wait for."""

    grid: str
    holder: str
    forecast: Forecast | None
    accuracy: Accuracy | None
    error: str
    retry_at: float | None


def mark_due(connection: sa.Connection, grids: Collection[str], *, only_new: bool = False) -> None:
    """Have these grids refreshed at once. With `only_new`, just those that the loop does not know yet."""
    if grids:
        lock(connection, "refreshes")
        insert = upsert(connection, refreshes)
        statement = (
            insert.on_conflict_do_nothing()
            if only_new
            else insert.on_conflict_do_update(index_elements=["grid"], set_={"due": 0})
        )
        connection.execute(statement, [{"grid": grid, "due": 0} for grid in set(grids)])


def any_due(connection: sa.Connection, now: float) -> bool:
    """Whether `claim` would find a grid. It takes no lock."""
    return any(connection.scalar(query.limit(1)) is not None for query in _due(now))


def claim(
    connection: sa.Connection, holder: str, now: float, next_due: float, most: int, held: Collection[str]
) -> list[str]:
    """Renew the leases on `held`, and take up to `most` more grids. Data pushed from now on makes them due again."""
    lock(connection, "refreshes")
    connection.execute(refreshes.update().where(_leased(holder, held)).values(leased_until=now + LEASE_SECONDS))
    grids: list[str] = []
    for query in _due(now):
        grids += connection.scalars(query.where(_COLUMNS.grid.not_in(held)).limit(most - len(grids)))
    lease = {"due": next_due, "leased_until": now + LEASE_SECONDS, "holder": holder}
    connection.execute(refreshes.update().where(_COLUMNS.grid.in_(grids)).values(lease))
    return grids


def release(connection: sa.Connection, holder: str, grids: Collection[str]) -> None:
    """Hand unfinished grids to the other replicas at once."""
    lock(connection, "refreshes")
    connection.execute(refreshes.update().where(_leased(holder, grids)).values(leased_until=0))


def finish(connection: sa.Connection, results: Sequence[RefreshResult]) -> None:
    """Give up each grid's lease, and make its forecast the current one. Without the lease, the result is dropped."""
    lock(connection, "refreshes")
    leased = _COLUMNS.grid.in_([result.grid for result in results]) & _COLUMNS.leased_until.is_not(None)
    holders = {
        row.grid: row.holder for row in connection.execute(sa.select(_COLUMNS.grid, _COLUMNS.holder).where(leased))
    }
    results = [result for result in results if holders.get(result.grid) == result.holder]
    saved = forecasts.save(connection, [result.forecast for result in results if result.forecast], scheduled=True)
    for result in results:
        values: dict[str, Any] = {"leased_until": None, "holder": None, "error": result.error}
        retry_at = result.retry_at
        if forecast := result.forecast:
            values["issued"] = forecast.issue_time.seconds
            values["model"] = forecast.model.id
            values["accuracy"] = result.accuracy.SerializeToString() if result.accuracy else None
            if result.grid in saved:
                values["version"] = _COLUMNS.version + 1
            else:
                # Another was issued in the same second, and stands. The newer data gets its forecast in the next.
                retry_at = forecast.issue_time.seconds + 1
        if retry_at is not None:
            values["due"] = sa.case((_COLUMNS.due > retry_at, retry_at), else_=_COLUMNS.due)
        connection.execute(refreshes.update().where(_COLUMNS.grid == result.grid).values(values))


def reset(connection: sa.Connection, grid: str) -> None:
    """After a deletion: have the grid refreshed at once, and drop the refresh that may be under way on its old data."""
    lock(connection, "refreshes")
    values: dict[str, Any] = {"due": 0, "leased_until": None, "error": "", "accuracy": None}
    if not forecasts.current(connection, [grid]):
        values |= {"issued": None, "model": None}
    connection.execute(refreshes.update().where(_COLUMNS.grid == grid).values(values))


def versions(connection: sa.Connection, grids: Collection[str] | None = None) -> dict[str, int]:
    """A number that changes with its current forecast, for each of these grids that has one, or for all."""
    query = sa.select(_COLUMNS.grid, _COLUMNS.version).where(_COLUMNS.issued.is_not(None))
    queries = [query] if grids is None else [query.where(_COLUMNS.grid.in_(some)) for some in pages(grids)]
    return {grid: version for one in queries for grid, version in connection.execute(one)}


def states(connection: sa.Connection) -> dict[str, tuple[str, Accuracy | None]]:
    """Each grid's last error and recent accuracy."""
    rows = connection.execute(sa.select(_COLUMNS.grid, _COLUMNS.error, _COLUMNS.accuracy))
    return {row.grid: (row.error, Accuracy.FromString(row.accuracy) if row.accuracy else None) for row in rows}


def forget(connection: sa.Connection, grids: Sequence[str]) -> None:
    """Stop refreshing these grids, but for any that has just been stored again."""
    lock(connection, "refreshes")
    is_stored = sa.exists().where(tables.grids.c.grid == _COLUMNS.grid)
    connection.execute(refreshes.delete().where(_COLUMNS.grid.in_(grids), ~is_stored))


def _leased(holder: str, grids: Collection[str]) -> sa.ColumnElement[bool]:
    return _COLUMNS.grid.in_(grids) & (_COLUMNS.holder == holder) & _COLUMNS.leased_until.is_not(None)


def _due(now: float) -> list["sa.Select[Any]"]:
    """The grids whose lease has run out, and then the free ones whose time has come. Each is a range of the index."""
    query = sa.select(_COLUMNS.grid).order_by(_COLUMNS.leased_until, _COLUMNS.due)
    return [query.where(_COLUMNS.leased_until < now), query.where(_COLUMNS.leased_until.is_(None), _COLUMNS.due <= now)]
