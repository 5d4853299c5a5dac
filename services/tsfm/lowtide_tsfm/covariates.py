"""Which covariates a bundled model can learn from in the context, and in what form."""

from collections.abc import Sequence

import numpy as np

from lowtide.data.covariates import shortfalls
from lowtide.data.series import Floats, Mask

_MIN_SHARED_HOURS = 24
_OUTLIER_RANGES = 1.5


def usable(history: Floats, covariates: Floats) -> Mask:
    """Which covariates [hour, covariate] overlap the history enough to learn from, vary there, and reach past it."""
    past = np.where(np.isnan(history)[:, None], np.nan, covariates[: len(history)])
    overlaps = (~np.isnan(past)).sum(0) >= _MIN_SHARED_HOURS
    varies = np.fmax.reduce(past) > np.fmin.reduce(past)
    return np.asarray(overlaps & varies & ~np.isnan(covariates[len(history) :]).all(0))


def covariate_notes(model: str, names: Sequence[str], chosen: Mask, ahead: Floats) -> list[str]:
    """On the covariates that end early, and on those not `chosen`. `ahead` is [hour of the horizon, covariate]."""
    used = [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
    notes = shortfalls(used, ahead[:, chosen])
    if len(used) < len(names):
        unused = ", ".join(name for name in names if name not in used)
        notes.append(f"{model} left out what is constant, or lacks a day of past or any future: {unused}")
    return notes


def clip_outliers(covariates: Floats, back: int) -> Floats:
    """Clipped far outside their usual range in the first `back` hours, or one -9999 would flatten all the rest."""
    ranked = np.sort(covariates[:back], 0)  # Gaps come last.
    ranks = np.outer([0.02, 0.98], (~np.isnan(ranked)).sum(0) - 1).round().astype(int)
    low, high = np.take_along_axis(ranked, ranks, 0)
    margin = np.where(high > low, _OUTLIER_RANGES * (high - low), np.inf)
    clipped: Floats = covariates.clip(low - margin, high + margin)
    return clipped
