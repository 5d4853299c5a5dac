"""From a location, which is a grid's id, a cloud region or a zone's name, to the grid that it stands for."""

from collections.abc import Container, Mapping

from lowtide.data.zones import cloud_regions, find_zone, plain_region


class LocationResolver:
    """A stored grid's id comes first, then a region with its overrides, then a zone's name such as `Germany`.

    A region is named in any case, with or without its cloud: `us-east-1` or `AWS:us-east-1`.
    """

    def __init__(self, overrides: Mapping[str, str]) -> None:
        self.grids = cloud_regions()
        self.grids |= {plain_region(region): grid for region, grid in overrides.items()}

    def resolve(self, location: str, stored: Container[str] = ()) -> str:
        """The id of the grid that `location` stands for, which need not be among the `stored` ones."""
        grid = location if location in stored else self.grid_of_region(location)
        if grid not in stored and (zone := find_zone(grid)):
            return zone.id
        return grid

    def grid_of_region(self, location: str) -> str:
        """A location that is no region stays as it is."""
        return self.grids.get(plain_region(location), location)
