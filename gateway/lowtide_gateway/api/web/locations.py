"""The grids that the Carbon Aware SDK's locations stand for, and their observations."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import sqlalchemy as sa

from lowtide.data.series import Series
from lowtide.errors import Reason
from lowtide.serving.database import Database
from lowtide.settings import Settings
from lowtide_gateway.api.web.fields import FieldError
from lowtide_gateway.store import observations, refreshes, suspects
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.regions import Regions

_SHORT_STEPS = 20_000  # A longer history is read in bulk.


@dataclass(frozen=True)
class Location:
    """A grid under the name that the caller gave it. One that awaits its first fetch has no `extent`."""

    name: str
    grid: str
    extent: Extent | None
    data_end: int  # When its last usable observation ends, or 0.

    def steps_between(self, start: int, end: int) -> int:
        """How many stored steps overlap [start, end), gaps included."""
        if not self.extent:
            return 0
        start, end = max(start, self.extent.start), min(end, self.extent.stored_stop)
        return self.extent.index(end - 1) + 1 - self.extent.index(start) if start < end else 0


class Locations:
    """A location is a stored grid, a cloud region or a zone, in any case."""

    def __init__(self, database: Database, regions: Regions, settings: Settings) -> None:
        self._database = database
        self._regions = regions
        self._settings = settings

    async def find(self, names: Iterable[str]) -> list[Location]:
        """One for each name. Raises FieldError for an unknown one."""
        return await self._database.read(lambda connection: self._find(connection, list(names)))

    async def names(self) -> dict[str, str]:
        """The grid of each region that has one, and each grid under its own id."""
        known = await self._database.read(_known)
        return {region: grid for region, grid in self._regions.grids.items() if grid in known} | known

    async def history(self, location: Location, start: int, end: int) -> Series | None:
        """The steps that overlap [start, end), with gaps for suspect ones, or None if all are gaps."""
        extent = location.extent
        if not extent or not location.steps_between(start, end):
            return None

        def read(connection: sa.Connection) -> Series | None:
            series, screened = suspects.read(connection, extent, max(start, extent.start), min(end, extent.stored_stop))
            values = series.values
            if self._settings.screens(extent.grid):
                values = np.where(screened.suspect, np.float32(np.nan), values)
            return None if np.isnan(values).all() else replace(series, values=values.copy(), mix={}, estimated=None)

        return await self._database.read(read, bulk=location.steps_between(start, end) > _SHORT_STEPS)

    def _find(self, connection: sa.Connection, names: list[str]) -> list[Location]:
        stored = self._regions.stored_for(connection, set(names))
        grids = {name: self._regions.resolve(name, stored) for name in dict.fromkeys(names)}
        if unstored := [name for name, grid in grids.items() if grid not in stored]:
            known = _known(connection)  # Only now is it worth reading every id.
            any_case = {grid.lower(): grid for grid in known}
            for name in unstored:
                grid = self._regions.resolve(name, known)
                if not (found := known.get(grid) or any_case.get(grid.lower())):
                    raise FieldError("location", f"Unknown Location: {name!r} not found", reason=Reason.GRID_NOT_FOUND)
                grids[name] = found
        extents = observations.some(connection, set(grids.values()))
        ends = {
            grid: suspects.with_summary(connection, extent, screening=self._settings.screens(grid)).trusted_stop
            for grid, extent in extents.items()
            if extent.observed
        }
        return [Location(name, grids[name], extents.get(grids[name]), ends.get(grids[name], 0)) for name in names]


def _known(connection: sa.Connection) -> dict[str, str]:
    return {grid: grid for grid in sorted(observations.ids(connection).union(refreshes.states(connection)))}
