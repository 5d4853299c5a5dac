"""Fetching the zones that a command or a function names, before its work."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lowtide.data.locations import LocationResolver
from lowtide.data.times import DAY, format_time
from lowtide.data.zones import find_zone, suggestion
from lowtide.errors import LowtideError, NotFoundError, NotReadyError, PermissionDeniedError, Reason, summarised
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.footprints import periods_of
from lowtide.sdk.notices import give_credit, progress_bar, tell
from lowtide.settings import GridSettings, Settings

# Where advice goes in a message, which may tell of several grids. Only the wording depends on it.
_NOT_STORED = re.compile(r"no grid '([^']+)' is stored; import or fetch it first")


@dataclass
class Fetched:
    """How the fetch for some names went."""

    settings: Settings
    names: Sequence[str]
    failures: dict[str, LowtideError] = field(default_factory=dict)  # Of the names that are left without any data.
    why_not_fetched: str = ""  # Why nothing at all could be fetched.

    def explained(self, errors: Mapping[str, LowtideError]) -> dict[str, LowtideError]:
        """An answer's errors by name, with why each has no data. The gateway knows only that it is not stored."""
        return {name: self.failures.get(name) or self.explain(error) for name, error in errors.items()}

    def explain(self, error: LowtideError) -> LowtideError:
        """An error that says that a grid is not stored, with why it was not fetched or what may have been meant.

        This is left to the client, because a search for each unknown name of a large batch would hold up a gateway.
        """
        if not isinstance(error, NotFoundError):
            return error
        return error.with_message(_NOT_STORED.sub(self._with_advice, str(error)))

    def _with_advice(self, sentence: re.Match[str]) -> str:
        grid = sentence[1]
        if not self._is_fetchable(grid):
            return sentence[0] + (suggestion(grid) if grid in self.names else "")
        if self.why_not_fetched:
            return f"no grid {grid!r} is stored, and it cannot be fetched because {self.why_not_fetched}"
        return sentence[0]

    def _is_fetchable(self, name: str) -> bool:
        return bool(find_zone(name) or self.settings.grids.get(name, GridSettings()).provider)


@contextmanager
def fetching_due(
    client: Client, settings: Settings, names: Sequence[str], *, has_other_data: bool = False, **options: Any
) -> Iterator[Fetched]:
    """Have the gateway fetch what is due for these names, and `explain` an error that is raised inside.

    A failure that leaves a name with data becomes a note. If every name is left without any, their failures are
    raised, unless the caller `has_other_data`. The `options` are those of `Client.fetch`.
    """
    fetched = Fetched(settings, names)
    rows: list[dict[Hashable, Any]] = []
    if settings.offline:
        fetched.why_not_fetched = "Lowtide is set to be offline (by --offline, LOWTIDE_OFFLINE or the configuration)"
    elif names:
        rows, fetched.why_not_fetched = ask_to_fetch(client, names, **options)
    for row in rows:
        if row["error"] and row["has_data"]:
            tell(f"note: {row['grid']}: going on with the stored history: {row['error']}")
        elif row["error"]:
            fetched.failures[row["name"]] = row["error"].with_message(
                f"{row['grid']} cannot be fetched: {row['error']}"
            )
    try:
        if names and not has_other_data and fetched.failures.keys() >= set(names):
            raise summarised(list(fetched.failures.values()))
        yield fetched
    except NotFoundError as error:
        raise fetched.explain(error) from None


def fetching_for_meter(
    client: Client, settings: Settings, names: Sequence[str], meter: pd.DataFrame
) -> AbstractContextManager[Fetched]:
    """`fetching_due`, back to before the meter's first year began, unless that is stored."""
    first = int(periods_of(meter)[0][0])
    start = pd.Timestamp(f"{format_time(first + DAY)[:4]}-01-01", tz="UTC") - pd.Timedelta(days=28)
    stored = client.grids().dropna(subset="start_time").set_index("grid")["start_time"] if names else pd.Series()
    grids = [LocationResolver(settings.regions).resolve(name, set(stored.index)) for name in names]
    is_stored = all(grid in stored.index and stored[grid] <= start for grid in grids)
    return fetching_due(client, settings, names, start=None if is_stored else start)


def ask_to_fetch(client: Client, names: Sequence[str], **options: Any) -> tuple[list[dict[Hashable, Any]], str]:
    """`Client.fetch` with a progress bar, and its credits and notes told.

    Gives its rows for the names that have a provider, or no rows and the reason if the gateway will not fetch.
    """
    with progress_bar("fetching") as progress:
        try:
            table = client.fetch(names, progress=progress, **options)
        except PermissionDeniedError:
            return [], "the token is read-only"
        except NotReadyError as error:
            is_too_old = error.reason == Reason.GATEWAY_TOO_OLD
            return [], "the gateway is too old" if is_too_old else "the gateway is set to be offline"
        if table["has_data"].any():
            progress(1.0)
    rows = table.to_dict("records")
    give_credit(credit for row in rows for credit in row["credits"])
    for grid, note in dict.fromkeys((row["grid"], note) for row in rows if row["has_data"] for note in row["notes"]):
        tell(f"note: {grid}: {note}")
    return [row for row in rows if row["has_provider"]], ""
