"""Training rows for the models that take one flat table."""

from dataclasses import replace

import numpy as np

from lowtide.data.series import Ints
from lowtide_statistical.encoder import Examples
from lowtide_statistical.features import OWN_SOURCE_INPUTS, Table

_WITHOUT_COVARIATES = 0.05  # The share of origins.


def sample_cells(examples: Examples, count: int) -> tuple[Table, Ints, Ints]:
    """The table, up to `count` of its cells that have a known target, and the origin of each.

    A sample will do, as neighbouring hours say much the same. Some origins lose their covariates in the table that
    is returned, which teaches the model what to do when a run is missing.
    """
    rng = np.random.default_rng(0)
    table = examples.table
    origin_count = len(examples.weights)
    # Adding this blanks those origins' values, and leaves the others as they are.
    hidden = np.where(rng.random(origin_count) < _WITHOUT_COVARIATES, np.float32(np.nan), np.float32(0))
    by_source = np.concatenate([table.by_source[:OWN_SOURCE_INPUTS], table.by_source[OWN_SOURCE_INPUTS:] + hidden])
    table = replace(
        table, expected=[tier + hidden for tier in table.expected], weather=table.weather + hidden, by_source=by_source
    )
    cells = np.sort(rng.permutation(np.flatnonzero(examples.known))[:count])
    return table, cells, cells % origin_count
