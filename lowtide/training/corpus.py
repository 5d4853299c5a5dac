"""The public data that the bundled models learn from."""

from pathlib import Path

import numpy as np
import pandas as pd

from lowtide.data.series import Series
from lowtide.data.times import HOUR

_MIN_CHANGING_SHARE = 0.25  # Of a zone's hours, those that differ from the hour before.


def read_zones(path: Path) -> list[Series]:
    """One hourly series per zone and basis, from a table of `grid, time, direct, lifecycle, estimated`.

    Estimated hours become gaps, and zones that are mostly flat or missing are dropped: both would
    teach the publisher's own gap filling instead of how grids behave.
    """
    table = pd.read_parquet(path)
    axis = pd.date_range(table["time"].min(), table["time"].max(), freq="h")
    zones = []
    for grid, rows in table.set_index("time").groupby("grid"):
        measured = rows[~rows["estimated"].fillna(False)].reindex(axis)
        for basis in ("direct", "lifecycle"):
            values = measured[basis].to_numpy(np.float32)
            if np.mean(np.abs(np.diff(values)) > 0) > _MIN_CHANGING_SHARE:
                zones.append(Series(str(grid), int(axis[0].timestamp()), HOUR, values))
    return zones
