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
_PERIOD = 24  # Hours.
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday, and Monday is 0.
_SATURDAY = 5


def seasonal_forecast(values: Floats, steps: int, regressors: Floats | None = None) -> Floats:
    """The `steps` hours after `values`, which are hourly and have no gaps. Raises NotReadyError if the fit diverges.

    `regressors` is [len(values) + steps, variable]. Their effect is fitted first, by ridge regression on day-to-day
    changes. Left to the likelihood, it would follow the hourly noise of a single week, and forecast worse.
    """
    from lowtide_statistical.sarima import SarimaOrder, fit_and_forecast

    known = len(values)
    effect = np.zeros(len(values) + steps)
    if regressors is not None:
        scaled = regressors / (regressors[:known].std(0) + 1e-9)
        regressor_changes = scaled[_PERIOD:known] - scaled[: known - _PERIOD]
        value_changes = values[_PERIOD:] - values[:-_PERIOD]
        effect = scaled @ ridge(regressor_changes, value_changes, _PENALTY)
    order = SarimaOrder(ar=1, ma=1, seasonal_ar=1, seasonal_differences=1, seasonal_ma=1, period=_PERIOD)
    forecast = fit_and_forecast(values - effect[:known], order, steps).forecast + effect[known:]
    if not np.abs(forecast).max() <= _DIVERGED * np.abs(values).max() + 1e-6:
        raise NotReadyError("the SARIMAX fit diverged")
    return np.asarray(forecast)


def regressors_for(past: Past, steps: int) -> tuple[Floats, list[str]]:
    """The regressors as [history and horizon, variable], and notes on covariates that fall short.

    They are a weekend flag and the covariates, each extended where it ends early. The hour of the day needs no
    regressor: seasonal differencing would cancel it.
    """
    back = len(past.values)
    names = past.covariates.names
    window = past.covariate_window(names, back, steps)
    weekday = ((past.start + HOUR * np.arange(back + steps)) // DAY + _EPOCH_WEEKDAY) % 7
    columns = [(weekday >= _SATURDAY).astype(np.float64)]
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
        margin = np.ptp(seen) / 2
        columns.append(issued.clip(seen.min() - margin, seen.max() + margin))
    return np.column_stack(columns), notes
