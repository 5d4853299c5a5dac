"""The SARIMAX of `sarimax` and `litecast`, and its regressors."""

import numpy as np

from lowtide.data.arrays import interpolate
from lowtide.data.covariates import shortfalls
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR
from lowtide.errors import NotReadyError
from lowtide.modelling.past import Past
from lowtide_statistical.ridge import ridge

_MIN_KNOWN_SHARE = 0.75
_PENALTY = 0.6
_DIVERGED = 20  # Times the history's largest value.


def seasonal_forecast(values: Floats, steps: int, regressors: Floats | None = None) -> Floats:
    """`regressors` is [len(values) + steps, variable].

    Their effect is fitted first, by ridge regression on day-to-day changes. Left to the likelihood,
    it would follow the hourly noise of a single week, and forecast worse.
    """
    from lowtide_statistical.sarima import SarimaOrder, fit_and_forecast

    known = len(values)
    effect = np.zeros(len(values) + steps)
    if regressors is not None:
        scaled = regressors / (regressors[:known].std(0) + 1e-9)
        effect = scaled @ ridge(scaled[24:known] - scaled[: known - 24], values[24:] - values[:-24], _PENALTY)
    forecast = (
        fit_and_forecast(values - effect[:known], SarimaOrder(1, 0, 1, 1, 1, 1, 24), steps).forecast + effect[known:]
    )
    if not np.abs(forecast).max() <= _DIVERGED * np.abs(values).max() + 1e-6:
        raise NotReadyError("the SARIMAX fit diverged")
    return np.asarray(forecast)


def regressors_for(past: Past, steps: int) -> tuple[Floats, list[str]]:
    """[history and horizon, variable]: a weekend flag and the covariates, each extended where it ends early.

    The hour of the day needs no regressor: seasonal differencing would cancel it.
    """
    back = len(past.values)
    names = past.covariates.names
    window = past.covariate_window(names, back, steps)
    weekday = ((past.start + HOUR * np.arange(back + steps)) // DAY + 3) % 7
    columns = [(weekday >= 5).astype(np.float64)]
    notes = shortfalls(names, window[back:])
    for name, values in zip(names, window.T, strict=True):
        known = np.flatnonzero(~np.isnan(values))
        if (known < back).sum() < _MIN_KNOWN_SHARE * back:
            notes.append(f"covariate {name} not used: it does not cover the history")
            continue
        issued = interpolate(values[: known[-1] + 1]).astype(np.float64)
        if len(issued) < len(values):
            issued = np.append(issued, seasonal_forecast(issued[-back:], len(values) - len(issued)))
        # A week of dry days says nothing about a downpour, so stay near the range that was seen.
        seen = issued[:back]
        margin = np.ptp(issued[:back]) / 2
        columns.append(issued.clip(seen.min() - margin, seen.max() + margin))
    return np.column_stack(columns), notes
