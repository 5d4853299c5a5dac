"""A leaderboard of models by error, by cost, and by eco-adjusted accuracy (Wang and Zilberman)."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lowtide.data.frames import to_times
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR, MONTH, WEEK, YEAR
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.results import BacktestResult
from lowtide.serving.usage import Meter, Usage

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
_LEAST_SECONDS = 0.5  # A shorter run is lost in the clocks' and the energy counters' noise, and is repeated.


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


@dataclass(frozen=True)
class Cost:
    """Of one run. `joules` is None where the hardware does not count energy."""

    run_seconds: float
    cpu_seconds: float
    joules: float | None


def measure(backtest: Callable[[], BacktestResult], *, hosted_here: bool) -> tuple[BacktestResult, Cost]:
    """Run a backtest, again if it is quick, and give its result and mean cost.

    The cost is that of the whole pipeline: a simple model's own arithmetic takes microseconds, which nobody can get a
    forecast for. A gateway elsewhere reports only its models' work, and this process's is added to that.
    """
    reported = Usage()
    runs = 0
    began = time.perf_counter()
    with Meter().span() as here:
        while not runs or time.perf_counter() - began < _LEAST_SECONDS:
            result = backtest()
            reported.add(result.cpu_seconds, result.energy_joules)
            runs += 1
    seconds = time.perf_counter() - began
    spent = here if hosted_here else Usage(here.cpu_seconds + reported.cpu_seconds, reported.joules)
    return result, Cost(seconds / runs, spent.cpu_seconds / runs, spent.joules / runs if spent.joules else None)
