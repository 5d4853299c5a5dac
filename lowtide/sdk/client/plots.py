"""Pictures of forecasts, imputations and backtests."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lowtide.data.frames import to_times
from lowtide.data.mix import with_intensity
from lowtide.data.series import Series
from lowtide.data.times import DAY, WEEK
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.drawing import ACCENT, ALERT, INK, grid_panels, interval_label, label_time_panel

_LEAST_STEPS_SHOWN = 24  # A week holds too few of a daily or monthly series.


def plot_result(
    table: pd.DataFrame,
    details: pd.DataFrame,
    observed: Mapping[str, Series],
    path: Path | None,
    grids: Sequence[str] = (),
    advice: str = "choose others with grids=",
) -> Figure:
    """A panel for each grid of a result, or of `grids`, with what `observed` holds of it. A `path` saves it."""
    answered = list(details["grid"].unique())
    if missing := [grid for grid in grids if grid not in answered]:
        raise InvalidInputError(f"the result has no grid {missing[0]!r}")
    chosen = grids or answered
    with grid_panels(path, len(chosen), advice) as all_axes:
        for axes, grid in zip(all_axes, chosen, strict=False):
            rows = table[table["grid"] == grid]
            about = details[details["grid"] == grid].iloc[-1]
            series = with_intensity(observed[grid], about.get("emission_factors", {})) if grid in observed else None
            if "imputed" in table:
                _draw_imputation(axes, rows, about)
            elif "issue_time" in table:
                _draw_backtest(axes, rows, about, series)
            else:
                _draw_forecast(axes, rows, about, series)
            label_time_panel(axes, grid, about["basis"])
    figure = all_axes[0].figure
    assert isinstance(figure, Figure)
    return figure


def _draw_forecast(axes: Axes, rows: pd.DataFrame, about: "pd.Series[Any]", series: Series | None) -> None:
    if series:
        # What was observed after an issue time in the past shows how the forecast did.
        start = int(about["data_end_time"].timestamp()) - max(WEEK, _LEAST_STEPS_SHOWN * series.step)
        _draw_observed(axes, series, start, rows["time"].max())
    axes.plot(rows["time"], rows["forecast"], color=ACCENT, linewidth=1.6, label=f"forecast ({about['model']})")
    _draw_interval(axes, rows, about, ACCENT)


def _draw_backtest(axes: Axes, rows: pd.DataFrame, about: "pd.Series[Any]", series: Series | None) -> None:
    """Each step with the latest forecast of it, since all of them at once would hide one another."""
    latest = rows.sort_values(["time", "issue_time"]).drop_duplicates("time", keep="last").set_index("time")
    if len(latest) > 1:  # Forecasts that do not meet must not be joined by a line.
        latest = latest.asfreq(latest.index.to_series().diff().min())
    latest = latest.reset_index()
    if series:
        _draw_observed(axes, series, int(latest["time"].min().timestamp()) - DAY, latest["time"].max())
    label = f"latest forecast ({about['model']})"
    axes.plot(latest["time"], latest["forecast"], color=ACCENT, linewidth=1.3, label=label)
    _draw_interval(axes, latest, about, ACCENT)


def _draw_imputation(axes: Axes, rows: pd.DataFrame, about: "pd.Series[Any]") -> None:
    imputed = rows["imputed"].to_numpy()
    values = rows["carbon_intensity"]
    if not imputed.all():
        axes.plot(rows["time"], values.mask(imputed), color=INK, linewidth=1.1, label="observed")
    if imputed.any():
        # With its observed neighbours, so that a fill of one step is a line too.
        joined = np.convolve(imputed, np.ones(3))[1:-1] > 0
        axes.plot(rows["time"], values.where(joined), color=ALERT, linewidth=1.3, label=f"imputed ({about['model']})")
        bounds = {name: rows[name].where(joined) for name in ("lower", "upper")}
        _draw_interval(axes, rows.assign(**bounds), about, ALERT)


def _draw_observed(axes: Axes, series: Series, start: int, last: pd.Timestamp) -> None:
    shown = series.between(start, int(last.timestamp()) + series.step)
    axes.plot(to_times(shown.times), shown.values, color=INK, linewidth=1.1, label="observed")


def _draw_interval(axes: Axes, rows: pd.DataFrame, about: "pd.Series[Any]", colour: str) -> None:
    if rows["lower"].notna().any():
        label = interval_label(about.get("coverage", np.nan), calibrated=about["calibrated"])
        axes.fill_between(rows["time"], rows["lower"], rows["upper"], color=colour, alpha=0.18, lw=0, label=label)
