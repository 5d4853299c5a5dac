"""Screens finer values before they are averaged, because a mean would hide a fault."""

import numpy as np
import sqlalchemy as sa

from lowtide.data.mix import SOURCES
from lowtide.data.screening import screen
from lowtide.data.screening.baseline_stats import MEMORY_DAYS
from lowtide.data.screening.findings import Finding
from lowtide.data.series import MAX_STEPS, Floats, Series
from lowtide.data.times import DAY
from lowtide.modelling.past import scaled
from lowtide_gateway.store import blocks, finer_values
from lowtide_gateway.store.blocks import INTENSITY
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.finer_values import FinerValues


def screened(
    connection: sa.Connection, held: Extent, parts: FinerValues, step: int
) -> tuple[FinerValues, list[Finding]]:
    """Some of the held finer values with gaps for what is suspect, and why. They were pushed at `step`."""
    first, last = finer_values.step_starts(held, parts.times[[0, -1]]).tolist()
    start = held.time(held.index(first - scaled(MEMORY_DAYS * DAY, step)))
    end = last + held.step
    finer = finer_values.read(connection, held, start, end).between(start, end)
    # Their own spacing, which lone rows do not tell.
    spacing = int(np.gcd.reduce(finer.times - start, initial=held.step))
    if (end - start) // spacing <= MAX_STEPS:
        step = spacing
    result = screen(_as_series(finer, blocks.read_series(connection, held, start, end), step))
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
