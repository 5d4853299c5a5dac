"""What happens around each function's call to the gateway: reading files, fetching zones and explaining errors."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from lowtide.data.frames import series_from_table
from lowtide.data.series import Basis, Series
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.fetching import Fetched, fetching_due
from lowtide.sdk.client.planning import Schedule
from lowtide.sdk.client.results import Result, with_observed
from lowtide.sdk.local.hosting import connected
from lowtide.sdk.local.sources import covariates_in, series_or_names

Answer = TypeVar("Answer", bound=Result | Schedule)
_PLOTTED_HISTORY = pd.Timedelta(days=7)
_MOST_HISTORIES = 24  # As many as a plot has panels.


@dataclass(frozen=True)
class Call:
    """A client, and a function's arguments in the forms that it takes."""

    client: Client
    data: list[Series | str]
    covariates: list[pd.DataFrame]
    fetched: Fetched

    @property
    def names_only(self) -> bool:
        """Whether the data is all zones and stored grids, of which fits and forecasts may be kept."""
        return all(isinstance(one, str) for one in self.data)

    def explained(self, answer: Answer) -> Answer:
        """The answer with why each failed name has no data."""
        changed = copy.copy(answer)  # Unlike `replace`, this keeps what a result holds for its plot.
        object.__setattr__(changed, "errors", self.fetched.explained(answer.errors))
        return changed

    def with_histories(self, result: Result) -> Result:
        """The forecast with its stored grids' last week, for `plot`."""
        sent = {one.grid for one in self.data if isinstance(one, Series)}
        stored = result.details[~result.details["grid"].isin(sent)].head(_MOST_HISTORIES)
        histories = []
        for grid, end in zip(stored["grid"], stored["data_end_time"], strict=True):
            histories += series_from_table(self.client.history(grid, start=end - _PLOTTED_HISTORY), None)
        return with_observed(result, histories)


@contextmanager
def calling(
    data: object,
    covariates: object,
    basis: Basis | None,
    *,
    timezone: str | None = None,
    needs_data: bool = True,
    has_others: bool = False,
    prices: bool = False,
) -> Iterator[Call]:
    """A call whose files are read and whose zones are up to date.

    If no zone can be fetched that is raised, unless there is other data or the caller `has_others`. `timezone`
    is that of the files' times that state none. With `prices`, the zones' are fetched too.
    """
    found = series_or_names(data, basis, timezone) if needs_data or data is not None else []
    tables = covariates_in(covariates, timezone)
    names = [one for one in found if isinstance(one, str)]
    has_others = has_others or len(names) < len(found)
    with (
        connected() as (client, settings),
        fetching_due(client, settings, names, has_other_data=has_others, prices=prices) as fetched,
    ):
        yield Call(client, found, tables, fetched)
