"""The catalogue's names for grids, on top of the cloud regions."""

from collections.abc import Container

import sqlalchemy as sa

from lowtide.data.zones import find_zone
from lowtide_gateway.store import observations
from lowtide_gateway.store.regions import Regions


class GridNames(Regions):
    """A stored grid's id comes first, then a region with its overrides, then a zone's name such as `Germany`."""

    def resolve(self, location: str, stored: Container[str]) -> str:
        """Gives the id of the grid that `location` stands for, which need not be among the `stored` ones."""
        grid = super().resolve(location, stored)
        if grid not in stored and (zone := find_zone(grid)):
            return zone.id
        return grid

    def require(self, connection: sa.Connection, location: str) -> observations.Extent:
        """The stored grid that `location` stands for. Raises `NotFoundError` if there is none."""
        if extent := observations.find(connection, location):
            return extent
        named = super().resolve(location, ())
        if extent := observations.find(connection, named):
            return extent
        zone = find_zone(named)
        return observations.require(connection, zone.id if zone else named)
