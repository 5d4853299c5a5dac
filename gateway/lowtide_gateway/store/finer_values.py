"""The finer values that a grid's steps are the means of.

They are kept so that a step comes out the same however its values arrive: at once, one by one, twice, or revised.
They are screened before they are averaged, because a mean would hide a fault.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide.data.mix import SOURCES
from lowtide.data.screening import screen
from lowtide.data.screening.baseline_stats import MEMORY_DAYS
from lowtide.data.screening.findings import Finding
from lowtide.data.series import MAX_STEPS, Floats, Ints, Mask, Series
from lowtide.data.times import DAY
from lowtide.modelling.past import scaled
from lowtide.serving.database import pack, put, unpack
from lowtide_gateway.store import blocks
from lowtide_gateway.store.blocks import INTENSITY
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.tables import finer_values

_BLOCK_STEPS = 48  # Of the grid's own. Part of the stored format.


@dataclass(frozen=True)
class FinerValues:
    """Each column has a value or NaN for each of the rising `times`."""

    times: Ints
    columns: Mapping[str, Floats]

    def where(self, chosen: Mask | slice) -> "FinerValues":
        return FinerValues(self.times[chosen], {name: values[chosen] for name, values in self.columns.items()})

    def between(self, start: int, end: int) -> "FinerValues":
        return self.where(slice(*np.searchsorted(self.times, [start, end])))


def overlaid(layers: Sequence[FinerValues]) -> FinerValues:
    """All their times. Where several know a value, the last one's."""
    times = np.unique(np.concatenate([np.zeros(0, np.int64), *(layer.times for layer in layers)]))
    columns: dict[str, Floats] = {}
    for layer in layers:
        places = np.searchsorted(times, layer.times)
        for name, values in layer.columns.items():
            if name not in columns:
                columns[name] = np.full(len(times), np.nan, np.float32)
            known = ~np.isnan(values)
            columns[name][places[known]] = values[known]
    return FinerValues(times, columns)


def read(connection: sa.Connection, extent: Extent, start: int, end: int) -> FinerValues:
    """Those of the whole blocks that overlap [start, end)."""
    layers = []
    for row in connection.execute(finer_values.select().where(_overlapping(extent, start, end))):
        names = row.names.split(",")
        columns = dict(zip(names, unpack(row.matrix).reshape(len(names), -1), strict=True))
        layers.append(FinerValues(np.frombuffer(row.times, "<i8"), columns))
    return overlaid(layers)


def write(connection: sa.Connection, extent: Extent, start: int, end: int, values: FinerValues) -> None:
    """Replace what `read` gives for this range."""
    connection.execute(finer_values.delete().where(_overlapping(extent, start, end)))
    rows = []
    for block in np.unique((values.times - extent.time(0)) // (extent.step * _BLOCK_STEPS)).tolist():
        own = values.between(extent.time(block * _BLOCK_STEPS), extent.time((block + 1) * _BLOCK_STEPS))
        rows.append(
            {
                "grid": extent.grid,
                "block": block,
                "names": ",".join(own.columns),
                "times": own.times.astype("<i8").tobytes(),
                "matrix": pack(np.stack(list(own.columns.values()))),
            }
        )
    put(connection, finer_values, rows)


def forget(connection: sa.Connection, extent: Extent, steps: Ints) -> None:
    """Drop those of the steps that begin at these rising times."""
    if len(steps):
        start = int(steps[0])
        end = int(steps[-1]) + extent.step
        existing = read(connection, extent, start, end)
        dropped = np.isin(step_starts(extent, existing.times), steps)
        if dropped.any():
            write(connection, extent, start, end, existing.where(~dropped))


def step_starts(extent: Extent, times: Ints) -> Ints:
    """When the grid's step that holds each time begins."""
    return times - (times - extent.start) % extent.step


def _overlapping(extent: Extent, start: int, end: int) -> sa.ColumnElement[bool]:
    first = extent.index(start) // _BLOCK_STEPS
    last = extent.index(end - 1) // _BLOCK_STEPS
    return (finer_values.c.grid == extent.grid) & finer_values.c.block.between(first, last)


def screened(
    connection: sa.Connection, existing: Extent, parts: FinerValues, step: int
) -> tuple[FinerValues, list[Finding]]:
    """Some of the stored finer values with gaps for what is suspect, and why. They were pushed at `step`."""
    first, last = step_starts(existing, parts.times[[0, -1]]).tolist()
    start = existing.time(existing.index(first - scaled(MEMORY_DAYS * DAY, step)))
    end = last + existing.step
    finer = read(connection, existing, start, end).between(start, end)
    # Their own spacing, which lone rows do not tell.
    spacing = int(np.gcd.reduce(finer.times - start, initial=existing.step))
    if (end - start) // spacing <= MAX_STEPS:
        step = spacing
    result = screen(_as_series(finer, blocks.read_series(connection, existing, start, end), step))
    judged = {INTENSITY: result.trusted.values, **result.trusted.mix}
    places, offsets = np.divmod(parts.times - start, step)
    columns = dict(parts.columns)
    for name in columns.keys() & judged.keys():
        columns[name] = np.where((offsets == 0) & np.isnan(judged[name][places]), np.float32(np.nan), columns[name])
    return FinerValues(parts.times, columns), result.findings


def _as_series(finer: FinerValues, stored: Series, step: int) -> Series:
    """Steps that were stored whole stand in where there are no finer values, so that the first have a past too."""
    has_finer = np.zeros(len(stored.values), bool)
    has_finer[(finer.times - stored.start) // stored.step] = True
    places, offsets = np.divmod(finer.times - stored.start, step)
    gaps = np.full_like(stored.values, np.nan)

    def column(name: str, whole: Floats) -> Floats:
        values = np.where(has_finer, gaps, whole).repeat(stored.step // step)
        if name in finer.columns:
            values[places[offsets == 0]] = finer.columns[name][offsets == 0]
        return values

    mix = {source: column(source, stored.mix.get(source, gaps)) for source in SOURCES if source in finer.columns}
    return Series(stored.grid, stored.start, step, column(INTENSITY, stored.values), stored.basis, mix)
