"""The keys under which fits, hindcasts and sent series are kept. Their spelling is part of the stored format."""

from collections.abc import Iterable

from lowtide.data.series import Series

SENT = "sent"  # The source of a series that came with a call. Those of a stored grid begin with `stored`.
_PARTS_BEFORE_GRID = 4


def cache_key(source: str, series: Series) -> str:
    return f"{source}/{series.basis.scope}/{series.basis.signal}/{series.step}/{series.grid}"


def suffix_of(grid: str) -> str:
    """What all of a grid's keys end with. So may another's, as an id can hold slashes."""
    return f"/{grid}"


def of_grid(keys: Iterable[str], grid: str) -> list[str]:
    """Those of the keys that name this id, whether it was stored or sent."""
    return [key for key in keys if key.split("/", _PARTS_BEFORE_GRID)[_PARTS_BEFORE_GRID:] == [grid]]


def renamed(keys: Iterable[str], grid: str, new_grid: str) -> dict[str, str]:
    """The new key for each of a stored grid's. A sent series keeps the id that its caller sends."""
    stored = (key for key in of_grid(keys, grid) if not key.startswith(f"{SENT}/"))
    return {key: key.removesuffix(grid) + new_grid for key in stored}
