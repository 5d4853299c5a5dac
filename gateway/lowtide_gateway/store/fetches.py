"""When each of a grid's feeds was last fetched, and what the refresh loop has failed to fetch.

A mark is written in the transaction that stores the feed's data.
"""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import fetch_failures, fetches
from lowtide_gateway.store.tables import grids as grids_table

HISTORY = "history"  # The feed of observations.
PRICES = "prices"  # A grid that has prices and not this feed was given them by a user.
CATALOGUE = "catalogue"  # Begins the source of a history that was fetched by name.


@dataclass(frozen=True)
class Feed:
    """A kind of data, and a text that says where it comes from. Their spellings are part of the stored format."""

    name: str
    source: str = ""  # A history's is who chose the provider, the provider and its code, with slashes between.

    @property
    def is_history_by_name(self) -> bool:
        return self.name == HISTORY and self.source.startswith(CATALOGUE)

    @property
    def provider(self) -> str:
        """Of a history."""
        return self.source.split("/")[1]


@dataclass(frozen=True)
class FetchFailure:
    failures: int  # In a row.
    retry: float
    error: str


def last_times(connection: sa.Connection, grid: str) -> dict[Feed, int]:
    """The Unix time of the last fetch of each feed that the grid has had."""
    rows = connection.execute(fetches.select().where(fetches.c.grid == grid))
    return {Feed(row.feed, row.source): row.fetched for row in rows}


def mark(connection: sa.Connection, grid: str, feeds: Collection[Feed], now: int) -> None:
    """Note that these were fetched `now`. Each replaces the grid's feed of that name, whatever its source was."""
    rows = [{"grid": grid, "feed": feed.name, "source": feed.source, "fetched": now} for feed in feeds]
    put(connection, fetches, rows)


def mark_user_owned(connection: sa.Connection, grids: Collection[str]) -> dict[str, str]:
    """Note that these grids now hold a user's own observations, so that naming them fetches nothing.

    Gives those that were fetched by name until now, each with its provider.
    """
    by_name: dict[str, str] = {}
    for some in pages(set(grids)):
        marks = fetches.delete().where(fetches.c.grid.in_(some), fetches.c.feed == HISTORY)
        deleted = connection.execute(marks.returning(fetches.c.grid, fetches.c.source))
        feeds = {grid: Feed(HISTORY, source) for grid, source in deleted}
        by_name |= {grid: feed.provider for grid, feed in feeds.items() if feed.is_history_by_name}
        taken_over = grids_table.update().where(grids_table.c.grid.in_(feeds))
        connection.execute(taken_over.values(import_notes=None, source_note=None))
    return dict(sorted(by_name.items()))


def is_by_name(connection: sa.Connection, grid: str) -> bool:
    """Whether the grid's history was fetched by name."""
    return any(feed.is_history_by_name for feed in last_times(connection, grid))


def make_history_due(connection: sa.Connection, grid: str) -> None:
    """Forget when the history was fetched, but not from where."""
    connection.execute(fetches.update().where(fetches.c.grid == grid, fetches.c.feed == HISTORY).values(fetched=0))


def forget_covariates(connection: sa.Connection, grid: str) -> None:
    """Have every feed of covariates fetched as if for the first time."""
    connection.execute(fetches.delete().where(fetches.c.grid == grid, fetches.c.feed.not_in([HISTORY, PRICES])))


def forget_prices(connection: sa.Connection, grid: str) -> None:
    """Note that its prices are now a user's own."""
    connection.execute(fetches.delete().filter_by(grid=grid, feed=PRICES))


def failures(connection: sa.Connection, grid: str) -> dict[str, FetchFailure]:
    """By what could not be fetched."""
    rows = connection.execute(fetch_failures.select().where(fetch_failures.c.grid == grid))
    return {row.subject: FetchFailure(row.failures, row.retry, row.error) for row in rows}


def save_failure(connection: sa.Connection, grid: str, subject: str, failure: FetchFailure) -> None:
    put(connection, fetch_failures, [{"grid": grid, "subject": subject, **vars(failure)}])


def clear_failure(connection: sa.Connection, grid: str, subject: str) -> None:
    connection.execute(fetch_failures.delete().filter_by(grid=grid, subject=subject))
