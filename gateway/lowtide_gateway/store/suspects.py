"""Screening of stored grids. Marks are worked out when they are read; only a summary is kept, for listing grids."""

from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from lowtide.data.screening import Screened, screen
from lowtide.data.screening.baseline_stats import MEMORY_DAYS
from lowtide.data.screening.findings import Finding
from lowtide.data.series import MAX_STEPS, Series
from lowtide.data.times import DAY
from lowtide.modelling.past import scaled
from lowtide_gateway.store import blocks
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.tables import grids

_COUNTED = 28 * DAY
_LEAD_IN = 2 * MEMORY_DAYS * DAY  # Most faults last no more than one memory, and are judged by the one before.
_LONGEST_SCREENED = 730 * DAY  # At one write.


def read(connection: sa.Connection, extent: Extent, start: int, end: int) -> tuple[Series, Screened]:
    """The steps that overlap [start, end), as reported and as screened in the light of the weeks before."""
    start = extent.time(extent.index(start))
    earliest = max(
        extent.start,
        min(start, extent.trusted_stop) - scaled(_LEAD_IN, extent.step),
        end - (MAX_STEPS - 1) * extent.step,
    )
    earliest = min(start, extent.time(extent.index(earliest)))
    reported = blocks.read_series(connection, extent, earliest, end)
    whole = screen(reported)
    first = (start - earliest) // extent.step
    stop = len(reported.values)
    findings = [finding for finding in whole.findings if finding.end > start]
    return reported.cut(first, stop), Screened(whole.trusted.cut(first, stop), whole.suspect[first:], findings)


def trusted(connection: sa.Connection, extent: Extent, start: int, end: int, *, screening: bool) -> Series:
    """The steps that overlap [start, end), with gaps for what is suspect if the grid has `screening`."""
    if screening:
        return read(connection, extent, start, end)[1].trusted
    return blocks.read_series(connection, extent, start, end, mix=False)


def with_summary(connection: sa.Connection, extent: Extent, *, screening: bool) -> Extent:
    """The extent with a summary that is true under `screening`, whether or not the stored one is."""
    if not screening:
        return replace(extent, suspect=0, doubted_seconds=0)
    return _summarised(connection, extent, extent.stop, extent.stop)[0] if extent.suspect is None else extent


def update_summary(connection: sa.Connection, extent: Extent, since: int, until: int) -> list[Finding]:
    """Call it after a grid's values have changed between these times. Gives the findings of `_summarised`."""
    extent, findings = _summarised(connection, extent, since, until)
    _store_summary(connection, extent.grid, extent.suspect, extent.doubted_seconds)
    return findings


def after_write(
    connection: sa.Connection, before: Extent | None, extent: Extent, start: int, end: int
) -> list[Finding]:
    """Renews the summary, and gives the findings in [start, end), which was just written.

    The years that may lie between those steps and the grid's last ones are not read.
    """
    lead_in = scaled(_LEAD_IN, extent.step)
    since = min(start, before.trusted_stop) if before and start - before.stop <= lead_in else start
    if before and end + lead_in < before.trusted_stop - scaled(_COUNTED, extent.step):
        update_summary(connection, extent, before.trusted_stop, 0)
        findings = _read_last(connection, extent, start, end)[1].findings
    else:
        findings = update_summary(connection, extent, since, end)
    return [finding for finding in findings if finding.end > start and finding.start < end]


def forget_summary(connection: sa.Connection, grid: str) -> None:
    """After a write to a grid that is not screened. If it is again some day, the summary is worked out afresh."""
    _store_summary(connection, grid, None, None)


def _summarised(connection: sa.Connection, extent: Extent, since: int, until: int) -> tuple[Extent, list[Finding]]:
    """The extent with its summary worked out afresh, and the findings of its last weeks and from `since` to `until`."""
    counted_from = max(extent.start, extent.stop - scaled(_COUNTED, extent.step))
    end = max(extent.stop, min(until, extent.stop + _COUNTED))
    reported, screened = _read_last(connection, extent, min(since, counted_from), end)
    count = np.count_nonzero(screened.suspect[reported.times >= counted_from])
    trusted = screened.trusted.between(reported.start, extent.stop).trimmed()
    doubted = extent.stop - (trusted.end if len(trusted.values) else reported.start)
    return replace(extent, suspect=int(count), doubted_seconds=doubted), screened.findings


def _read_last(connection: sa.Connection, extent: Extent, start: int, end: int) -> tuple[Series, Screened]:
    """`read`, of no more than one write screens."""
    longest = min(scaled(_LONGEST_SCREENED, extent.step), MAX_STEPS // 2 * extent.step)
    return read(connection, extent, max(extent.start, start, end - longest), end)


def _store_summary(connection: sa.Connection, grid: str, suspect: int | None, doubted_seconds: int | None) -> None:
    summary = {"suspect": suspect, "doubted_seconds": doubted_seconds}
    connection.execute(grids.update().where(grids.c.grid == grid).values(summary))
