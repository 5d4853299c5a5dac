"""Values dated in the future, which older releases stored."""

import shlex
from contextlib import suppress

import pandas as pd

from lowtide.data import times
from lowtide.data.series import MAX_STEPS
from lowtide.data.times import MINUTE, format_time
from lowtide.errors import NotFoundError
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.notices import tell
from lowtide_cli.connection import Connection

_LAST_TIME = pd.Timestamp("2199-12-31T23:59:59Z")
_PAGE = pd.Timedelta(seconds=(MAX_STEPS - 1) * MINUTE)  # What one call may span at the finest step.


def tell_of_future(grid: str, count: int, connection: Connection) -> None:
    """Print how many a grid has, and the command that deletes them."""
    remedy = shlex.join(["lowtide", "delete", grid, "--start", format_time(times.now()), *connection.as_options()])
    tell(f"note: {grid}: values dated in the future: {count:,}; `{remedy}` removes them")


def future_rows(client: Client, grid: str, after: pd.Timestamp, count: int) -> pd.DataFrame:
    """The `count` rows that a grid has from `after` on. They may lie further apart than one call reaches."""
    pages: list[pd.DataFrame] = []
    while sum(map(len, pages)) < count and after < _LAST_TIME:
        end = min(after + _PAGE, _LAST_TIME)
        with suppress(NotFoundError):
            page = client.history(grid, start=after, end=end).dropna(subset="carbon_intensity")
            pages.append(page[page["time"] >= after])
        after = end
    return pd.concat(pages).tail(count)
