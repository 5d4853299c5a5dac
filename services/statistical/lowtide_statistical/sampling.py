"""Training rows for the models that take one flat table."""

from dataclasses import replace

import numpy as np

from lowtide.data.series import Ints
from lowtide_statistical.encoder import Examples
from lowtide_statistical.features import OWN_SOURCE_INPUTS, Table

_WITHOUT_COVARIATES = 0.05  # The share of origins.


def sample_rows(examples: Examples, count: int) -> tuple[Table, Ints, Ints]:
    """The table, and the origin and lead indices of up to `count` of its rows that have a known target.

    A sample will do, as neighbouring hours say much the same. Some origins lose their covariates in the table that
    is returned, which teaches the model what to do when a run is missing.
    """
    rng = np.random.default_rng(0)
    table = examples.table
    loses_covariates = rng.random((len(table.base), 1, 1)) < _WITHOUT_COVARIATES
    # Adding this blanks those origins' values, and leaves the others as they are.
    hidden = np.where(loses_covariates, np.float32(np.nan), np.float32(0))
    expectations = np.arange(table.by_source.shape[-1]) >= OWN_SOURCE_INPUTS
    by_source = table.by_source + np.where(expectations, hidden[..., None], np.float32(0))
    table = replace(
        table, expected=[tier + hidden for tier in table.expected], weather=table.weather + hidden, by_source=by_source
    )
    origins, leads = np.nonzero(examples.known)
    # The first hours behave unlike the rest and there are few of them, so they are drawn more often.
    urgency = 1 + 6 / (1 + table.leads[leads])
    chosen = np.argsort(rng.exponential(size=len(leads)) / urgency)[:count]
    return table, origins[chosen], leads[chosen]
