"""Finding the stored grid that a location stands for."""

from collections.abc import Iterable

import sqlalchemy as sa

from lowtide.data.locations import LocationResolver
from lowtide_gateway.store import observations
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import grids


class Regions(LocationResolver):
    """A resolver that can also look in the store."""

    def candidate_ids(self, location: str) -> list[str]:
        """The ids that `location` may stand for. The first that is stored is meant."""
        ids = dict.fromkeys((location, self.grid_of_region(location), self.resolve(location)))
        return [grid for grid in ids if observations.could_be_grid_id(grid)]

    def stored_for(self, connection: sa.Connection, locations: Iterable[str]) -> set[str]:
        """The stored grids that these locations may stand for, which is all that `resolve` needs of the store."""
        wanted = {grid for location in locations for grid in self.candidate_ids(location)}
        queries = (sa.select(grids.c.grid).where(grids.c.grid.in_(page)) for page in pages(wanted))
        return {grid for query in queries for grid in connection.scalars(query)}

    def require(self, connection: sa.Connection, location: str) -> Extent:
        """The stored grid that `location` stands for. Raises `NotFoundError` if there is none."""
        for grid in (location, self.grid_of_region(location)):
            if extent := observations.find(connection, grid):
                return extent
        return observations.require(connection, self.resolve(location))
