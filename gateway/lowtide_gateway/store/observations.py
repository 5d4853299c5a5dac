"""Grids and their observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from lowtide.data.mix import SOURCES, usable, with_intensity
from lowtide.data.series import MAX_STEPS, Basis, Floats, Series, check_grid_id, check_step
from lowtide.data.times import WEEK, format_duration, format_time
from lowtide.errors import InvalidInputError, NotFoundError, concerning
from lowtide.serving.database import lock, pack, put, unpack
from lowtide_gateway.store.tables import grids, observations

BLOCK_STEPS = 720  # Part of the stored format.
_INTENSITY = "carbon_intensity"
_ESTIMATED = "estimated"


@dataclass(frozen=True, slots=True)
class Extent:
    """A stored grid: from its first intensity to its last."""

    grid: str
    basis: Basis
    step: int
    start: int
    stop: int
    observed: int

    def index(self, time: int) -> int:
        """Steps are numbered from the epoch, so that blocks keep their place when earlier data arrives."""
        return (time - self.start % self.step) // self.step


@dataclass
class Changes:
    """How many intensities a write added, and how many it replaced by others."""

    added: int = 0
    revised: int = 0


def extents(connection: sa.Connection) -> dict[str, Extent]:
    """Every stored grid, by id."""
    return {row.grid: _extent(row) for row in connection.execute(grids.select().order_by(grids.c.grid))}


def find(connection: sa.Connection, grid: str) -> Extent | None:
    """The stored grid with this id, if there is one."""
    check_grid_id(grid)
    row = connection.execute(grids.select().where(grids.c.grid == grid)).first()
    return _extent(row) if row else None


def require(connection: sa.Connection, grid: str) -> Extent:
    """The same, but an unknown id raises `NotFoundError`."""
    if extent := find(connection, grid):
        return extent
    raise NotFoundError(f"no grid {grid!r} is stored; import or fetch it first")


def read(connection: sa.Connection, extent: Extent, start: int, end: int, *, mix: bool = True) -> Series:
    """The steps that overlap [start, end), with gaps wherever nothing is stored."""
    first = extent.index(start)
    count = max(0, extent.index(end - 1) + 1 - first)
    if count > MAX_STEPS:
        raise InvalidInputError(f"that range holds more than {MAX_STEPS:,} steps; ask for a shorter one")
    columns = {
        name: values[first % BLOCK_STEPS :][:count]
        for name, values in _read_blocks(connection, extent, first, count).items()
    }
    sources = {s: columns[s] for s in SOURCES if mix and s in columns and not np.isnan(columns[s]).all()}
    estimated = columns[_ESTIMATED] > 0 if _ESTIMATED in columns else None
    begins = extent.start % extent.step + first * extent.step
    return Series(extent.grid, begins, extent.step, columns[_INTENSITY], extent.basis, sources, estimated)


def write(connection: sa.Connection, batch: Sequence[Series], factors: Mapping[str, Mapping[str, float]]) -> Changes:
    """Merge each series into its grid. `factors` holds the emission factors that grids override."""
    for series in batch:
        check_grid_id(series.grid)
    lock(connection, *(f"grid {series.grid}" for series in batch))
    changes = Changes()
    for series in batch:
        with concerning(series.grid):
            _merge(connection, series, factors.get(series.grid, {}), changes)
    return changes


def _merge(connection: sa.Connection, series: Series, factors: Mapping[str, float], changes: Changes) -> None:
    if len(series.values) or series.mix:
        check_step(series.step)
    held = find(connection, series.grid)
    if held:
        if max(map(len, (series.values, *series.mix.values()))) == 1:  # A lone row says nothing of its step.
            series = replace(series, step=held.step)
        _check_fits(series, held)
        series = _among_held_sources(connection, series, held, factors)
    series = usable(series, factors)
    known = series.trimmed()
    start, stop = (min(known.start, held.start), max(known.end, held.stop)) if held else (known.start, known.end)
    extent = Extent(series.grid, series.basis, series.step, start, stop, held.observed if held else 0)

    first = extent.index(series.start)
    count = len(series.values)
    columns = _read_blocks(connection, extent, first, count)
    place = slice(first % BLOCK_STEPS, first % BLOCK_STEPS + count)
    given = ~np.isnan(series.values)
    before = columns[_INTENSITY][place]
    added = int((given & np.isnan(before)).sum())
    changes.added += added
    changes.revised += int((given & (before != series.values)).sum()) - added
    fresh = {_INTENSITY: series.values, **series.mix}
    if series.estimated is not None or _ESTIMATED in columns:
        fresh[_ESTIMATED] = np.where(given, 0 if series.estimated is None else series.estimated, np.nan)
    for name, values in fresh.items():
        column = columns.setdefault(name, np.full_like(columns[_INTENSITY], np.nan))
        np.copyto(column[place], values, where=~np.isnan(values))

    matrix = np.stack(list(columns.values())).reshape(len(columns), -1, BLOCK_STEPS)
    blocks = [
        {
            "grid": series.grid,
            "block": first // BLOCK_STEPS + n,
            "names": ",".join(columns),
            "matrix": pack(matrix[:, n]),
        }
        for n in range(matrix.shape[1])
        if not np.isnan(matrix[:, n]).all()
    ]
    put(connection, observations, blocks)
    summary = {"scope": series.basis.scope, "signal": series.basis.signal, "step": series.step, "rewrites": 0}
    put(
        connection,
        grids,
        [{"grid": series.grid, **summary, "start": start, "stop": stop, "observed": extent.observed + added}],
    )


def _check_fits(series: Series, held: Extent) -> None:
    cure = "store it under another grid id"
    if series.basis != held.basis:
        raise InvalidInputError(f"it is {series.basis}, but the stored grid is {held.basis}; {cure}")
    if series.step != held.step:
        steps = f"its step is {format_duration(series.step)}, but the stored grid's is {format_duration(held.step)}"
        raise InvalidInputError(f"{steps}; give the step if these are only some of its rows, or {cure}")
    if (series.start - held.start) % held.step:
        raise InvalidInputError(
            f"its steps do not line up with the stored ones, which begin at {format_time(held.start)}"
        )


def _among_held_sources(
    connection: sa.Connection, series: Series, held: Extent, factors: Mapping[str, float]
) -> Series:
    """Generation gets its intensity as part of what is stored: one source must not be taken for the whole mix."""
    lengths = {len(amounts) for amounts in series.mix.values()}
    if len(series.values) or len(lengths) != 1:
        return series
    count = lengths.pop()
    stored = read(connection, held, series.start - WEEK, series.start + count * series.step)
    mix = dict(stored.mix)
    for source, amounts in series.mix.items():
        column = mix.setdefault(source, np.full_like(stored.values, np.nan))
        np.copyto(column[-count:], amounts, where=~np.isnan(amounts))
    values = with_intensity(replace(stored, values=np.zeros(0), mix=mix), factors).values[-count:]
    return replace(series, values=np.where(np.isnan(list(series.mix.values())).all(0), np.float32(np.nan), values))


def _read_blocks(connection: sa.Connection, extent: Extent, first: int, count: int) -> dict[str, Floats]:
    """Each column over the whole blocks that hold these steps."""
    low = first // BLOCK_STEPS
    high = (first + max(count, 1) - 1) // BLOCK_STEPS
    length = (high - low + 1) * BLOCK_STEPS
    columns: dict[str, Floats] = {_INTENSITY: np.full(length, np.nan, np.float32)}
    query = observations.select().where(observations.c.grid == extent.grid, observations.c.block.between(low, high))
    for row in connection.execute(query):
        offset = (row.block - low) * BLOCK_STEPS
        for name, values in zip(row.names.split(","), unpack(row.matrix).reshape(-1, BLOCK_STEPS), strict=True):
            if name not in columns:
                columns[name] = np.full(length, np.nan, np.float32)
            columns[name][offset : offset + BLOCK_STEPS] = values
    return columns


def _extent(row: "sa.Row[Any]") -> Extent:
    return Extent(row.grid, Basis(row.scope, row.signal), row.step, row.start, row.stop, row.observed)
