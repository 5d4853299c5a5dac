"""Fetches one grid's observations, and stores them on the basis that the grid is kept under."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.mix import FactorTable, with_intensity
from lowtide.data.series import Accounting
from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, NotReadyError
from lowtide.serving.database import Database, lock
from lowtide.serving.logs import get_logger
from lowtide.settings import GridSettings, Settings
from lowtide_gateway.fetching import flow_tracing
from lowtide_gateway.fetching.downloads import PLAIN_MIX, Download, IntensityMethod
from lowtide_gateway.fetching.feeds import PROVIDERS, Feeds
from lowtide_gateway.fetching.providers.base import MixProvider, Place
from lowtide_gateway.store import blocks, deleting, fetches, observations, refreshes
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.fetches import Feed
from lowtide_gateway.store.resampling import around_stored

BALANCE = Feed("balance")  # A zone's generation and flows, whether for itself or for its neighbours.
_MAX_LOST_SHARE = 0.02  # The share of a grid's values that a switch may fail to replace.
_log = get_logger("fetching")


@dataclass
class Fetch:
    """One grid's fetch: first what is asked for, then how it went, which is filled in as it goes."""

    grid: str
    by_name: bool  # Whether a user has named it, which lets the catalogue supply its provider and its weather.
    at_once: bool = False  # Fetch the history even if it is not due.
    start: int | None = None  # And from this time, instead of from where it ends.
    accounting: Accounting | None = None  # For a new grid, as is the next.
    factor_table: FactorTable | None = None
    switch: bool = False  # Treat a stored grid as new in those two.
    prices: bool = False  # Fetch them from now on.
    in_refresh: bool = False  # The loop waits after a failure, where a user's command tries again at once.

    progress: float = 0.0
    has_source: bool = False  # Whether Lowtide fetches its observations at all.
    has_data: bool = False
    has_new_data: bool = False
    changes: observations.Changes = field(default_factory=observations.Changes)
    problems: dict[str, LowtideError] = field(default_factory=dict)  # By what could not be fetched.
    retry_at: float | None = None  # When the first of those is worth trying again.
    providers: list[str] = field(default_factory=list)  # Those that gave data.
    credits: list[str] = field(default_factory=list)  # Beside theirs.
    hints: list[str] = field(default_factory=list)  # What it goes without, unless the user chose that.


@dataclass(frozen=True)
class StoredState:
    """What the store has of a grid."""

    extent: Extent | None
    fetched: Mapping[Feed, int]
    failures: Mapping[str, fetches.FetchFailure]

    @classmethod
    def read(cls, connection: sa.Connection, grid: str) -> "StoredState":
        marks = fetches.last_times(connection, grid)
        return cls(observations.find(connection, grid), marks, fetches.failures(connection, grid))

    @property
    def origin(self) -> Feed | None:
        """The feed that its history began with, if it was fetched by name. Other sources may have added to it."""
        return next((feed for feed in self.fetched if feed.is_history_by_name), None) if self.extent else None

    @property
    def method(self) -> IntensityMethod | None:
        return IntensityMethod(self.extent.basis.accounting, self.extent.factor_table) if self.extent else None


class History:
    def __init__(self, settings: Settings, database: Database, feeds: Feeds) -> None:
        self._settings = settings
        self._database = database
        self._feeds = feeds

    def sources(self, grid: str, state: StoredState) -> list[Place]:
        """Those that may add to what is stored, in order. A zone with a user's own data has none."""
        places = self._feeds.sources(grid)
        if self._feeds.is_configured(grid) or not state.extent:
            return places
        if not state.origin:
            return []
        first = [place for place in places if place.provider == state.origin.provider]
        if not (first and gives_mix(first[0])):
            return first
        alike = [place for place in places if gives_mix(place)]
        # One that an older release began stays with its provider, even if another has a key.
        return sorted(alike, key=lambda place: place not in first) if state.method == PLAIN_MIX else alike

    def hint(self, grid: str, state: StoredState) -> str:
        """How to switch a grid that is not kept as it would now be fetched, unless the user chose that."""
        place, *_ = self.sources(grid, state)
        if not state.method:
            return ""
        stored = self._feeds.applied(state.method, place)
        chosen = self._feeds.applied(IntensityMethod.chosen(self._settings, grid), place)
        own, usual = self._settings.grids.get(grid, GridSettings()), self._settings.refresh
        is_configured = own.accounting or own.factor_table or usual.accounting or usual.factor_table
        if stored == chosen or not (is_configured or stored == PLAIN_MIX):
            return ""
        keeping = f'accounting = "{stored.accounting}" and factor_table = "{stored.factor_table}" under [grids.{grid}]'
        return (
            f"it is stored {stored}; `lowtide fetch {grid} --switch` replaces its whole history by one {chosen}, "
            f"and setting {keeping} ends this note"
        )

    async def update(self, fetch: Fetch, state: StoredState) -> None:
        """Fetch and store what is due. Raises if no source gives anything for a new grid, or if all of them fail."""
        grid = fetch.grid
        now = int(times.now())
        places = self.sources(grid, state)
        last = state.fetched.get(self._feed(state, places[0]))
        if state.extent and not fetch.at_once and not is_due(last, now, self._settings.refresh.every):
            return
        method, is_switch = self._method(fetch, state, places[0])
        start = self._feeds.resume_from(state.extent.stop if state.extent and state.extent.observed else None, now)
        start = start if fetch.start is None else fetch.start
        if state.extent and is_switch:
            start = min(start, state.extent.start)
        download = await self._feeds.download(places, method, start, now)
        if not download:
            if is_switch or not state.extent:
                raise self._feeds.no_data(places)
            return
        store = partial(self._store, download=download, state=state, now=now, switch=is_switch)
        changes = await self._database.write(store)
        fetch.has_data = True
        if changes is None:
            await self.update(fetch, await self._database.read(partial(StoredState.read, grid=grid)))
            return
        fetch.changes = changes
        fetch.changes.notes += download.notes
        for note in download.notes if fetch.in_refresh else ():
            _log.warning(note, extra={"fields": {"grid": grid}})
        fetch.providers.append(download.place.provider)
        fetch.has_new_data = bool(changes.added or changes.revised)

    def revise(self, connection: sa.Connection, grid: str) -> None:
        """Trace a grid's imports again, and have it refreshed if that changes it."""
        lock(connection, f"grid {grid}")
        state = StoredState.read(connection, grid)
        if not state.extent or not self.sources(grid, state):
            return
        series, notes = flow_tracing.retrace(connection, self._settings, state.extent, None)
        observations.describe(connection, grid, import_notes="\n".join(notes))
        if len(series.values):
            observations.write(connection, [grid], [around_stored(connection, series, state.extent)], self._settings)
        if len(series.values) or observations.require(connection, grid).notes != state.extent.notes:
            refreshes.mark_due(connection, [grid])

    def _method(self, fetch: Fetch, state: StoredState, place: Place) -> tuple[IntensityMethod, bool]:
        """The method to fetch by, and whether that switches a stored grid. Raises if it is not what was asked."""
        chosen = IntensityMethod.chosen(self._settings, fetch.grid, fetch.accounting, fetch.factor_table)
        applied = self._feeds.applied(chosen, place)
        if fetch.accounting not in (None, applied.accounting):
            raise InvalidInputError(f"{place.provider} gives only {applied.accounting} for {fetch.grid!r}")
        if not state.method:
            return chosen, False
        if fetch.switch:
            return chosen, applied != state.method
        stored = self._feeds.applied(state.method, place)
        is_other_table = gives_mix(place) and fetch.factor_table not in (None, stored.factor_table)
        if fetch.accounting not in (None, stored.accounting) or is_other_table:
            raise InvalidInputError(f"{fetch.grid!r} is stored {stored}; pass --switch to replace its whole history")
        return state.method, False

    def _feed(self, state: StoredState, place: Place) -> Feed:
        is_configured = self._feeds.is_configured(place.grid)
        if state.origin and not is_configured:
            return state.origin
        chooser = "configured" if is_configured else fetches.CATALOGUE
        return Feed(fetches.HISTORY, f"{chooser}/{place.provider}/{place.settings.zone or ''}")

    def _store(
        self, connection: sa.Connection, download: Download, state: StoredState, now: int, switch: bool
    ) -> observations.Changes | None:
        """None if another replica has meanwhile stored a later download, whose revisions this one would undo."""
        grid = download.series.grid
        lock(connection, f"grid {grid}")
        current = StoredState.read(connection, grid)
        if state.extent and not current.extent:  # Its last few days alone would pass for its whole history.
            raise NotFoundError(f"{grid!r} was deleted or renamed while it was being fetched")
        if not self.sources(grid, current):
            return observations.Changes()  # A user's own data arrived during the download.
        feed = self._feed(current, download.place)
        if current.method != state.method or current.fetched.get(feed, 0) > max(now, state.fetched.get(feed, 0)):
            return None
        notes = [self._clear_for_switch(connection, current, download)] if switch else []
        changes = self._add(connection, None if switch else current.extent, download)
        fetches.mark(connection, grid, [feed, BALANCE] if download.balance else [feed], now)
        changes.notes[:0] = notes
        return changes

    def _add(self, connection: sa.Connection, extent: Extent | None, download: Download) -> observations.Changes:
        """To what is stored, if anything is."""
        series, notes = download.series, list[str]()
        if download.balance:
            series, notes = flow_tracing.retrace(connection, self._settings, extent, download)
        if extent:
            series = around_stored(connection, series, extent)
        changes = observations.write(connection, [series.grid], [series], self._settings)
        fallback_note = f"its newest data is from {download.place.provider}, in place of {download.fallback_for}"
        observations.describe(
            connection,
            series.grid,
            factor_table=extent.factor_table if extent else download.method.factor_table,
            import_notes="\n".join(notes),
            source_note=fallback_note if download.fallback_for else "",
        )
        return changes

    def _clear_for_switch(self, connection: sa.Connection, state: StoredState, download: Download) -> str:
        """Delete a grid's history and what was made from it, if the download replaces it. Gives a note."""
        assert state.extent
        grid = state.extent.grid
        stored = blocks.observed_times(connection, state.extent)
        replacement = with_intensity(download.series, self._settings.factors_of(grid))
        lost = stored[np.isnan(replacement.at(stored))]
        # The newest hours may wait for their flows, and then come with a later fetch.
        lost = lost[lost < times.now() - self._settings.refresh.refetch]
        if len(lost) > _MAX_LOST_SHARE * len(stored):
            raise NotReadyError(
                f"nothing was switched, as {download.place.provider} cannot replace {len(lost):,} of its "
                f"{len(stored):,} values, from {format_time(int(lost[0]))} to {format_time(int(lost[-1]))}; "
                f"keep them with `lowtide export {grid}`, and delete that range first"
            )
        everything = deleting.Target(grid, (state.extent.start, state.extent.stored_stop))
        report = deleting.delete(connection, everything, dry_run=False)
        for feed, fetched in state.fetched.items():  # Its covariates stay.
            fetches.mark(connection, grid, [feed], fetched)
        gaps = f", and {len(lost):,} values that could not be replaced are now gaps" if len(lost) else ""
        return (
            f"it is now stored {download.method}; all its {len(stored):,} values were replaced, any of your own too, "
            f"and its {report.forecasts:,} earlier forecasts were deleted{gaps}"
        )


def is_due(last: int | None, now: int, every: float) -> bool:
    """Whether a feed has yet to be fetched in the present period. Periods are those of the refresh loop."""
    return last is None or last // every != now // every


def gives_mix(place: Place) -> bool:
    return issubclass(PROVIDERS[place.provider], MixProvider)
