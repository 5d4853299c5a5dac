"""Which zone each AWS, Azure and Google Cloud region draws from."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path

_TABLE = Path(__file__).parent / "catalogue" / "regions.toml"


def cloud_regions() -> dict[str, str]:
    """Gives the id of each region's zone, by the region's plain name, such as `us-east-1`."""
    return {region: zone for regions in _clouds().values() for region, zone in regions.items()}


def plain_region(region: str) -> str:
    """Takes a region as typed, such as `AWS:us-east-1`, and gives it in lower case and without its cloud."""
    region = region.lower()
    cloud, colon, rest = region.partition(":")
    return rest if colon and cloud in _clouds() else region


@cache
def _clouds() -> Mapping[str, Mapping[str, str]]:
    return tomllib.loads(_TABLE.read_text("utf-8"))
