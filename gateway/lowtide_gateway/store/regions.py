"""Cloud regions as names for grids."""

import tomllib
from collections.abc import Container, Mapping
from pathlib import Path

import sqlalchemy as sa

from lowtide_gateway.store import observations


class Regions:
    """A region is named in any case, with or without its cloud: `us-east-1` or `AWS:us-east-1`."""

    def __init__(self, overrides: Mapping[str, str]) -> None:
        clouds = tomllib.loads((Path(__file__).parent / "regions.toml").read_text("utf-8"))
        self._prefixes = tuple(f"{cloud}:" for cloud in clouds)
        self.grids: dict[str, str] = {region: grid for regions in clouds.values() for region, grid in regions.items()}
        self.grids |= {self._plain(region): grid for region, grid in overrides.items()}

    def resolve(self, location: str, stored: Container[str]) -> str:
        """A stored grid's id wins over a region of the same name."""
        return location if location in stored else self.grids.get(self._plain(location), location)

    def require(self, connection: sa.Connection, location: str) -> observations.Extent:
        """The stored grid that an id or a region names. Raises `NotFoundError` if there is none."""
        return observations.find(connection, location) or observations.require(connection, self.resolve(location, ()))

    def _plain(self, region: str) -> str:
        region = region.lower()
        return region.partition(":")[2] if region.startswith(self._prefixes) else region
