"""Observations as they lie in their table: a fixed stretch of steps to a row, with a column for each name."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide.data.mix import SOURCES
from lowtide.data.series import MAX_STEPS, Floats, Ints, Mask, Series
from lowtide.errors import InvalidInputError
from lowtide.serving.database import pack, put, unpack
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.tables import balances, observations

BLOCK_STEPS = 720  # Part of the stored format, as are the names.
INTENSITY = "carbon_intensity"
ESTIMATED = "estimated"
# Built once, which takes longer than running one.
_BLOCKS = {
    table: table.select().where(
        table.c.grid == sa.bindparam("grid"), table.c.block.between(sa.bindparam("low"), sa.bindparam("high"))
    )
    for table in (observations, balances)
}


def columns_of(series: Series) -> dict[str, Floats]:
    """A series' values by name. One with generation alone has no intensity."""
    if not len(series.values):
        return dict(series.mix)
    estimated = np.where(np.isnan(series.values), np.nan, 0 if series.estimated is None else series.estimated)
    return {INTENSITY: series.values, **series.mix, ESTIMATED: estimated}


def read(
    connection: sa.Connection, grid: str, first: int, count: int, table: sa.Table = observations
) -> dict[str, Floats]:
    """These steps of each column that their blocks have. Observations always have an intensity."""
    columns = _read_blocks(connection, grid, first, count, table)
    return {name: values[first % BLOCK_STEPS :][:count] for name, values in columns.items()}


def overlay(
    connection: sa.Connection,
    grid: str,
    first: int,
    fresh: Mapping[str, Floats],
    table: sa.Table = observations,
    cleared: Mapping[str, Mask] | None = None,
) -> None:
    """Lay values over what is stored from step `first` on. A gap changes nothing, but `cleared` makes gaps."""
    count = len(next(iter(fresh.values())))
    columns = _read_blocks(connection, grid, first, count, table)
    place = slice(first % BLOCK_STEPS, first % BLOCK_STEPS + count)
    for name, steps in (cleared or {}).items():
        columns[name][place][steps] = np.nan
    for name, values in fresh.items():
        np.copyto(columns[name][place], values, where=~np.isnan(values))
    _write_blocks(connection, grid, first // BLOCK_STEPS, columns, table)


def erase(connection: sa.Connection, extent: Extent, start: int, end: int) -> None:
    """Make gaps of the steps that begin in [start, end)."""
    for starts, columns in each(connection, extent, start, end):
        block = extent.index(int(starts[0])) // BLOCK_STEPS
        erased = (start <= starts) & (starts < end)
        left = {name: np.where(erased, np.float32(np.nan), values) for name, values in columns.items()}
        connection.execute(observations.delete().filter_by(grid=extent.grid, block=block))
        _write_blocks(connection, extent.grid, block, left, observations)


def read_series(connection: sa.Connection, extent: Extent, start: int, end: int, *, mix: bool = True) -> Series:
    """The steps that overlap [start, end), with gaps wherever nothing is stored."""
    first = extent.index(start)
    count = max(0, extent.index(end - 1) + 1 - first)
    if count > MAX_STEPS:
        raise InvalidInputError(f"that range holds more than {MAX_STEPS:,} steps; ask for a shorter one")
    columns = read(connection, extent.grid, first, count)
    sources = {s: columns[s] for s in SOURCES if mix and s in columns and not np.isnan(columns[s]).all()}
    estimated = columns[ESTIMATED] > 0 if ESTIMATED in columns else None
    return Series(extent.grid, extent.time(first), extent.step, columns[INTENSITY], extent.basis, sources, estimated)


def each(connection: sa.Connection, extent: Extent, start: int, end: int) -> Iterator[tuple[Ints, dict[str, Floats]]]:
    """For each stored block that overlaps [start, end): when its steps begin, and its columns."""
    low, high = (extent.index(time) // BLOCK_STEPS for time in (start, end - 1))
    for block, columns in _rows(connection, extent.grid, low, high, observations):
        yield extent.time(block * BLOCK_STEPS) + extent.step * np.arange(BLOCK_STEPS), columns


def sources_in(connection: sa.Connection, extent: Extent, start: int, end: int) -> set[str]:
    """The sources that the blocks over [start, end) have a column for. It reads no values."""
    low, high = (extent.index(time) // BLOCK_STEPS for time in (start, end - 1))
    chosen = (observations.c.grid == extent.grid) & observations.c.block.between(low, high)
    lists = connection.scalars(sa.select(observations.c.names).where(chosen).distinct())
    return {name for names in lists for name in names.split(",")}.intersection(SOURCES)


def observed_times(connection: sa.Connection, extent: Extent) -> Ints:
    """When each step that has an intensity begins, in order. It costs nothing for years that hold none."""
    stored = each(connection, extent, extent.start, extent.stored_stop)
    found = [starts[~np.isnan(columns[INTENSITY])] for starts, columns in stored]
    return np.sort(np.concatenate([np.zeros(0, np.int64), *found]))


def _rows(
    connection: sa.Connection, grid: str, low: int, high: int, table: sa.Table
) -> Iterator[tuple[int, dict[str, Floats]]]:
    """The number and the columns of each stored block from `low` to `high`, inclusive."""
    for row in connection.execute(_BLOCKS[table], {"grid": grid, "low": low, "high": high}).all():
        yield row.block, dict(zip(row.names.split(","), unpack(row.matrix).reshape(-1, BLOCK_STEPS), strict=True))


def _read_blocks(
    connection: sa.Connection, grid: str, first: int, count: int, table: sa.Table
) -> defaultdict[str, Floats]:
    """Each column over the whole blocks that hold these steps. A new one begins as gaps."""
    low = first // BLOCK_STEPS
    high = (first + max(count, 1) - 1) // BLOCK_STEPS
    gaps = partial(np.full, (high - low + 1) * BLOCK_STEPS, np.nan, np.float32)
    columns = defaultdict[str, Floats](gaps, {INTENSITY: gaps()} if table is observations else {})
    for block, own in _rows(connection, grid, low, high, table):
        offset = (block - low) * BLOCK_STEPS
        for name, values in own.items():
            columns[name][offset : offset + BLOCK_STEPS] = values
    return columns


def _write_blocks(
    connection: sa.Connection, grid: str, first_block: int, columns: Mapping[str, Floats], table: sa.Table
) -> None:
    """Those that hold nothing are left out."""
    matrix = np.stack(list(columns.values())).reshape(len(columns), -1, BLOCK_STEPS)
    rows = [
        {"grid": grid, "block": first_block + n, "names": ",".join(columns), "matrix": pack(matrix[:, n])}
        for n in range(matrix.shape[1])
        if not np.isnan(matrix[:, n]).all()
    ]
    put(connection, table, rows)
