"""The observed intensity over any stretches of time, with estimates for its gaps."""

import math
from functools import cache, partial

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.arrays import fill_by_usual_cycle
from lowtide.data.slots import Slots, seconds_in
from lowtide.data.times import DAY, format_time, period_of
from lowtide.errors import NotReadyError
from lowtide.modelling.past import scaled
from lowtide.settings import Settings
from lowtide_gateway.scheduling.planner import Curve
from lowtide_gateway.store import observations, suspects
from lowtide_gateway.store.extents import Extent

_STRETCH = 28 * DAY  # Observations are read and screened by the stretch, which a page's jobs then share.


class Observed:
    """The stored values that can be trusted, each read once."""

    def __init__(self, connection: sa.Connection, settings: Settings, *, estimate_gaps: bool) -> None:
        self._connection = connection
        self._settings = settings
        self._estimates = estimate_gaps
        self.extent = cache(partial(observations.find, connection))
        self._stretch = cache(self._read)

    def mean(self, grid: str, slots: Slots) -> tuple[float, float]:
        """The mean intensity over the slots, and the share of them that is estimated.

        Raises NotReadyError, with the reason, if any part is neither observed nor estimated.
        """
        extent = self.extent(grid)
        if not extent:
            raise NotReadyError(f"no grid {grid!r} is stored")
        is_overdue = self._settings.refresh.is_stale(times.now() - slots[-1][1], extent.step)
        if slots[-1][1] > extent.stop and not (self._estimates and is_overdue):
            raise NotReadyError(f"{grid} is observed only until {format_time(extent.stop)}")
        length = scaled(_STRETCH, extent.step)
        total = estimated = 0.0
        for start, end in slots:
            for first in range(start // length * length, end, length):
                part = ((max(start, first), min(end, first + length)),)
                values, gaps = self._stretch(extent, first, first + length)
                total += values.mean(part) * seconds_in(part)
                estimated += gaps.mean(part) * seconds_in(part)
                if math.isnan(total):
                    during = f"{format_time(slots[0][0])} and {format_time(slots[-1][1])}"
                    raise NotReadyError(f"{grid} has a gap or a suspect value between {during}")
        return total / seconds_in(slots), estimated / seconds_in(slots)

    def _read(self, extent: Extent, start: int, end: int) -> tuple[Curve, Curve]:
        """The values, and 1 for each that is not observed. An estimate goes by half a stretch on either side too."""
        margin = (end - start) // 2 if self._estimates else 0
        first = extent.time(extent.index(start - margin))
        starts = np.arange(first, end + margin, extent.step)
        since, until = max(first, extent.start), min(end + margin, extent.stop)
        values = np.full(len(starts), np.nan, np.float32)
        if since < until:
            screening = self._settings.screens(extent.grid)
            values = suspects.trusted(self._connection, extent, since, until, screening=screening).at(starts)
        gaps = np.isnan(values).astype(np.float32)
        if self._estimates:
            values = fill_by_usual_cycle(values, period_of(extent.step)).clip(0)
        return Curve(first, extent.step, values), Curve(first, extent.step, gaps)
