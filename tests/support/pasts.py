"""Simulated inputs for a model that is called without its service."""

import numpy as np

from lowtide.data.covariates import Covariates, Run
from lowtide.data.times import HOUR
from lowtide.modelling.past import Past


def windy_past(hours, covariates=0, with_mix=False, seed=0):
    """A daily cycle that the first covariate moves. The later ones begin late and end early."""
    rng = np.random.default_rng(seed)
    end = int(rng.integers(450_000, 460_000)) * HOUR
    drivers = rng.normal(size=(covariates + 1, hours + 128)).cumsum(1).astype(np.float32)
    cycle = np.sin(np.arange(hours) * np.pi / 12) + 0.2 * rng.normal(size=hours)
    values = (rng.uniform(100, 600) * np.exp(0.2 * cycle - 0.01 * drivers[0, :hours])).astype(np.float32)
    drivers[1:, : hours // 2] = drivers[1:, hours + 30 :] = np.nan
    variables = {f"v{number}": drivers[number] for number in range(covariates)}
    runs = [Run(end, end - hours * HOUR, HOUR, variables)] if covariates else []
    mix = {"gas": values, "wind": 1000 - values.clip(max=900), "oil": values / 100} if with_mix else {}
    return Past(values, values, end, HOUR, end, mix, Covariates(runs))


def chronos_input(variates):
    """For the library. A row of which nothing is known ahead is past-only."""
    names = [f"row {number}" for number in range(1, len(variates.behind))]
    ahead = {name: row for name, row in zip(names, variates.ahead[1:], strict=True) if not np.isnan(row).all()}
    behind = dict(zip(names, variates.behind[1:], strict=True))
    return {"target": variates.behind[0], "past_covariates": behind, "future_covariates": ahead}
