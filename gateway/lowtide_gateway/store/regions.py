"""Cloud regions as names for grids."""

from collections.abc import Container, Mapping

import sqlalchemy as sa

from lowtide.data.clouds import cloud_regions, plain_region
from lowtide_gateway.store import observations


class Regions:
    """A region is named in any case, with or without its cloud: `us-east-1` or `AWS:us-east-1`."""

    def __init__(self, overrides: Mapping[str, str]) -> None:
        self.grids = cloud_regions()
        self.grids |= {plain_region(region): grid for region, grid in overrides.items()}

    def resolve(self, location: str, stored: Container[str]) -> str:
        """A stored grid's id wins over a region of the same name."""
        return location if location in stored else self.grids.get(plain_region(location), location)

    def require(self, connection: sa.Connection, location: str) -> observations.Extent:
        """The stored grid that an id or a region names. Raises `NotFoundError` if there is none."""
        return observations.find(connection, location) or observations.require(connection, self.resolve(location, ()))
