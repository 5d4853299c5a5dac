"""Priors for interval widths: error sizes learned on other grids, for a series with few residuals of its own.

`python -m scripts.interval_priors` writes `interval_priors.json`.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR

TABLE = Path(__file__).parent / "interval_priors.json"
_RECENT_DAYS = 28
_MIN_CHANGE = 1e-4


@dataclass(frozen=True)
class IntervalPrior:
    """Both are of log residuals."""

    errors: Floats  # The mean absolute one, by lead.
    multiple: float  # How many times that holds the wanted share of them.
    trust: Floats | float = 1.0  # Above 1, a series' own residuals take over later.


def history_features(history: Floats, step: int, offset: Floats | float) -> Floats | None:
    """Features that predict the error size, or None if it is too short or too coarse to tell.

    Several histories may come as rows. It is None if any of them cannot tell.
    """
    if step > HOUR:
        return None
    day = DAY // step
    hour = HOUR // step
    logs = np.log(history[..., -_RECENT_DAYS * day :].astype(np.float64) + offset)
    since_yesterday = logs[..., day:] - logs[..., :-day]
    hour_to_hour = since_yesterday[..., hour:] - since_yesterday[..., :-hour]
    if (~np.isnan(hour_to_hour)).sum(-1).min() < day // 2:
        return None
    from_level = logs - mean_known(logs, -1)[..., None]
    sizes = [mean_known(np.abs(changes), -1) for changes in (hour_to_hour, since_yesterday, from_level)]
    days = (~np.isnan(logs)).sum(-1) / day
    return np.stack([np.ones_like(days), *np.log(np.array(sizes) + _MIN_CHANGE), np.log(days)], -1)


def interval_prior(
    history: Floats, step: int, offset: Floats | float, steps: int, coverage: float
) -> IntervalPrior | None:
    """For a forecast of `steps` after `history`. `offset` is what is added to intensities before their logarithm."""
    features = history_features(history, step, offset)
    if features is None:
        return None
    table = _table()
    hours = np.arange(1, steps + 1) * step / HOUR
    by_lead = np.array([np.interp(np.log(hours), np.log(table["lead_hours"]), one) for one in table["coefficients"].T])
    errors = np.exp((features[..., None] * by_lead).sum(-2))
    errors *= np.sqrt(hours.clip(max=1))  # Within the first hour, as a random walk.
    multiple = np.interp(-np.log1p(-coverage), -np.log1p(-table["coverages"]), table["multiples"])
    return IntervalPrior(errors.astype(np.float32), float(multiple))


@cache
def _table() -> dict[str, Floats]:
    return {name: np.array(values) for name, values in json.loads(TABLE.read_text("utf-8")).items()}
