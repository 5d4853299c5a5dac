"""A leaderboard of models by error and by eco-adjusted accuracy (Wang and Zilberman)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lowtide.data.frames import to_times
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR, MONTH, WEEK, YEAR
from lowtide.errors import InvalidInputError

LAMBDAS = (0.01, 0.03, 0.1, 0.3, 1.0)
# For each step: its length, its pandas rule, the default horizon in steps and the default stride in steps.
STEPS = {
    "hourly": (HOUR, "h", 168, 24),
    "daily": (DAY, "D", 7, 7),
    "weekly": (WEEK, "W-SUN", 4, 4),
    "monthly": (MONTH, "M", 12, 12),
    "yearly": (YEAR, "Y", 1, 1),
}
_LEAST_COVER = 0.5


def resample(series: Series, name: str) -> Series:
    """Means over calendar periods. Months and years then stand on an axis of their mean length."""
    step, rule, *_ = STEPS[name]
    if series.step > step:
        raise InvalidInputError(f"series {series.grid!r}: its steps are longer than {name} ones")
    periods = to_times(series.times).tz_localize(None).to_period(rule)
    first = periods[0]

    def means(values: Floats) -> Floats:
        groups = pd.Series(values).groupby(periods.asi8 - first.ordinal)
        return groups.mean().where(groups.count() * series.step >= _LEAST_COVER * step).to_numpy(np.float32)

    mix = {source: means(amounts) for source, amounts in series.mix.items()}
    start = int(first.start_time.tz_localize("UTC").timestamp()) if step <= WEEK else first.ordinal * step
    return replace(series, start=start, step=step, values=means(series.values), mix=mix, estimated=None).trimmed()


def eaas(
    mape: "pd.Series[float]", emissions: "pd.Series[float]", weight: float, reference: float
) -> "pd.Series[float]":
    """max(0, 1 - MAPE / 100) * (E / E0) ** -lambda."""
    return (1 - mape / 100).clip(lower=0) * (emissions / reference) ** -weight


def leaderboard(
    rows: Sequence[dict[str, object]], weight: float, reference: float | None
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """The board, best first; each model's EAAS by lambda; and E0, which is the median emissions unless given."""
    board = pd.DataFrame(rows).set_index("model")
    reference = reference or float(board["emissions_g"].median())
    board["eaas"] = eaas(board["mape"], board["emissions_g"], weight, reference)
    board = board.sort_values("eaas", ascending=False)
    sweep = pd.DataFrame({value: eaas(board["mape"], board["emissions_g"], value, reference) for value in LAMBDAS})
    return board.reset_index(), sweep, reference
