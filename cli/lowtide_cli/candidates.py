"""The places where a command's jobs may run: files, names and the user's own forecasts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from lowtide.data.series import Series
from lowtide.errors import LowtideError
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.fetching import Fetched, fetching_due
from lowtide.sdk.client.jobs import stale_among
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import is_file, read_covariates, read_forecasts, read_series
from lowtide.settings import BACKENDS
from lowtide_cli.connection import Connection
from lowtide_cli.zone_weather import weather_for_file


@dataclass
class Candidates:
    """`data`, `covariates` and `forecasts` are as the client takes them."""

    connection: Connection
    data: list[Any] = field(default_factory=list)
    covariates: list[pd.DataFrame] = field(default_factory=list)
    forecasts: pd.DataFrame | None = None
    stale: dict[str, LowtideError] = field(default_factory=dict)
    _fetched: Fetched = field(init=False, repr=False)  # Set by `open`.

    @property
    def names(self) -> list[str]:
        """Those that stand for stored grids."""
        return [one for one in self.data if isinstance(one, str)]

    @property
    def are_all_stored(self) -> bool:
        """Whether no file is among them."""
        return self.forecasts is None and len(self.names) == len(self.data)

    @contextmanager
    def open(self, further_names: Sequence[str] = (), *, prices: bool = False) -> Iterator[Client]:
        """A client, once what is due for the names has been fetched. Raises if that leaves nothing to plan on."""
        names = list(dict.fromkeys([*self.names, *further_names]))
        has_only_forecasts = self.forecasts is not None and not self.forecasts.empty and not (self.data or names)
        has_other_data = not (self.names and self.are_all_stored)
        with (
            self.connection.open(() if has_only_forecasts else BACKENDS) as client,
            fetching_due(
                client, self.connection.settings, names, has_other_data=has_other_data, prices=prices
            ) as self._fetched,
        ):
            yield client

    def explained(self, errors: Mapping[str, LowtideError]) -> dict[str, LowtideError]:
        """Why each location was left out."""
        return self._fetched.explained(errors) | self.stale


def read_candidates(
    connection: Connection,
    sources: Sequence[str],
    hints: Hints,
    start: datetime | None,
    *,
    own: Path | None = None,
    covariates: Sequence[Path] = (),
    zone: str | None = None,
    grids: Sequence[str] = (),
) -> Candidates:
    """Read the files among a command's arguments. `start` is the earliest start, if one was given."""
    found = Candidates(connection)
    hints = replace(hints, config=connection.config)
    for source in sources:
        if not is_file(source):
            found.data.append(source)
            continue
        series = read_series(Path(source), hints, grids)
        stale = {} if grids else stale_among(series, connection.settings.refresh, start)
        found.data += [one for one in series if one.grid not in stale]
        found.stale |= stale
    if own:
        table = read_forecasts(own, hints)
        found.forecasts = table[table["grid"].isin(grids)] if grids else table
    found.covariates = [read_covariates(path, hints) for path in covariates]
    if zone:
        series = [one for one in found.data if isinstance(one, Series)]
        found.covariates += weather_for_file(connection.settings, zone, series, start, None, planning=True)
    return found
