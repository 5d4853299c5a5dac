"""What the refresh loop has failed to fetch for a grid, and when it may try again."""

from dataclasses import dataclass

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide_gateway.store.tables import fetch_failures


@dataclass(frozen=True)
class FetchFailure:
    failures: int  # In a row.
    retry: float
    error: str


def of_grid(connection: sa.Connection, grid: str) -> dict[str, FetchFailure]:
    """By what could not be fetched."""
    rows = connection.execute(fetch_failures.select().where(fetch_failures.c.grid == grid))
    return {row.subject: FetchFailure(row.failures, row.retry, row.error) for row in rows}


def save(connection: sa.Connection, grid: str, subject: str, failure: FetchFailure) -> None:
    put(connection, fetch_failures, [{"grid": grid, "subject": subject, **vars(failure)}])


def clear(connection: sa.Connection, grid: str, subject: str) -> None:
    connection.execute(
        fetch_failures.delete().where(fetch_failures.c.grid == grid, fetch_failures.c.subject == subject)
    )
