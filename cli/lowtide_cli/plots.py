"""Pictures of results."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from matplotlib.ticker import NullLocator

from lowtide.data.arrays import runs
from lowtide.data.frames import to_times
from lowtide.data.screening import Screened
from lowtide.data.screening.findings import INTENSITY
from lowtide.data.series import Series
from lowtide.sdk.client.drawing import ALERT, INK, grid_panels, label_time_panel, panels
from lowtide_cli.workloads import REPLANNED

_MARKERS = "os^Dv*P"
_COLOURS = [to_hex(colormaps["tab20"](shade)) for shade in (*range(0, 20, 2), *range(1, 20, 2))]  # Strong ones first.
# A model's place here gives it the same look in every picture. Other models follow, by name.
_USUAL_MODELS = (
    *("auto", "persistence", "lowtide-mini", "lowtide-weather", "ewma", "linear", "xgboost", "dacf", "litecast"),
    *("sarimax", "arima", "lightgbm", "prophet", "lowtide-base"),
)
_BASELINE_STYLES = {"run now": {"color": "black", "marker": "x"}, "oracle": {"color": "silver", "marker": "|"}}
_REPLANNED_STYLE = {"linestyle": "--", "markerfacecolor": "none", "markersize": 11}  # It shows around its twin.
_LABEL_SPACING = 0.055  # Of a panel's height.
_LABEL_WIDTH = 0.3  # Of its width.
_PERCENT_TICKS = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def plot_check(checked: Sequence[tuple[Series, Screened]], path: Path) -> None:
    """Save a panel for each series as reported, with its gaps shaded and what is suspect marked."""
    with grid_panels(path, len(checked), "choose others with --grid") as all_axes:
        for axes, (series, screened) in zip(all_axes, checked, strict=False):
            _draw_check(axes, series, screened)


def _draw_check(axes: Axes, series: Series, screened: Screened) -> None:
    times = to_times(series.times)
    axes.plot(times, screened.trusted.values, color=INK, linewidth=1.1, label="trusted")
    if screened.suspect.any():
        # One value of 99999 must not flatten the rest, so what lies above the scale sits at its top.
        top = 1.5 * float(np.nan_to_num(screened.trusted.values).max()) or np.inf
        values = series.values[screened.suspect]
        for chosen, marker, label in ((values <= top, ".", "suspect"), (values > top, "^", "suspect, off the scale")):
            if chosen.any():
                at = times[screened.suspect][chosen]
                axes.plot(at, values[chosen].clip(max=top), marker, color=ALERT, markersize=4, label=label)
    gaps = [
        (series.start + first * series.step, series.start + stop * series.step)
        for first, stop in zip(*runs(np.isnan(series.values)), strict=True)
    ]
    in_sources = [(one.start, one.end) for one in screened.findings if one.column != INTENSITY]
    for stretches, colour, label in ((gaps, INK, "gap"), (in_sources, ALERT, "suspect source")):
        if stretches:
            edges = date2num(to_times(np.ravel(stretches))).reshape(-1, 2)  # type: ignore[no-untyped-call]
            bars = [(start, end - start) for start, end in edges]
            axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, alpha=0.15, label=label)
    label_time_panel(axes, series.grid, str(series.basis))


def plot_comparison(board: pd.DataFrame, sweep: pd.DataFrame, path: Path) -> None:
    """Save each model's error against its energy, beside its eco-adjusted accuracy. `sweep` is [model, lambda]."""
    styles = _styles_of(board["model"])
    with panels(path, 2, 2, (5.5, 4)) as (costs, ranks):
        for model, energy, error in board[["model", "energy_wh", "mape"]].itertuples(index=False):
            costs.plot(1000 * energy, error, label=model, **styles[model])
            ranks.plot(sweep.columns, sweep.loc[model], label=model, **styles[model])
        costs.set(xscale="log", xlabel="energy (mWh)", ylabel="MAPE (%)", title="Error against cost")
        ranks.set(xscale="log", xlabel="lambda", ylabel="EAAS", title="Eco-adjusted accuracy")
        if np.nanmax(sweep) > 10 * np.nanmin(sweep):
            ranks.set_yscale("log")
        costs.margins(0.2)
        _label_points(costs)
        ranks.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def plot_simulation(results: pd.DataFrame, path: Path) -> None:
    """Save each policy's emissions above the oracle against slack, with a panel for each kind of shift."""
    shifts = list(results.groupby("shift", sort=False))
    styles = _styles_of(policy.removesuffix(REPLANNED) for policy in results["policy"]) | _BASELINE_STYLES
    with panels(path, len(shifts), len(shifts), (5.5, 4)) as all_axes:
        for axes, (shift, rows) in zip(all_axes, shifts, strict=True):
            for policy, own in rows.groupby("policy", sort=False):
                model = str(policy).removesuffix(REPLANNED)
                style = styles[model] if model == policy else styles[model] | _REPLANNED_STYLE
                axes.plot(own["slack"], own["extra_percent"], label=policy, **style)
            axes.set(xlabel="slack", ylabel="emissions above the oracle", title=f"Shifting in {shift}")
            _scale_percentages(axes, rows["extra_percent"])
        all_axes[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _styles_of(models: Iterable[str]) -> dict[str, Any]:
    ordered = [*_USUAL_MODELS, *sorted(set(models) - set(_USUAL_MODELS))]
    return {
        model: {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}
        for number, model in enumerate(ordered)
    }


def _label_points(axes: Axes) -> None:
    """Write each point's label beside it. One that would lie on another moves up, with a line back to its point."""
    axes.autoscale_view()
    in_panel = axes.transData + axes.transAxes.inverted()
    points = [(in_panel.transform(np.ravel(line.get_xydata())), line) for line in axes.lines]
    placed: list[tuple[float, float]] = []
    for (x, y), line in sorted(points, key=lambda point: point[0][1]):
        height = max([y, *(other + _LABEL_SPACING for across, other in placed if abs(across - x) < _LABEL_WIDTH)])
        placed.append((x, height))
        level_with_it = [across for (across, up), _ in points if abs(up - height) < _LABEL_SPACING]
        is_blocked = any(0 < across - x < _LABEL_WIDTH for across in level_with_it)
        axes.annotate(
            str(line.get_label()),
            (x, y),
            (x - 0.03 if is_blocked else x + 0.03, height),
            xycoords="axes fraction",
            horizontalalignment="right" if is_blocked else "left",
            verticalalignment="center",
            fontsize="small",
            color=INK,
            arrowprops={"arrowstyle": "-", "color": line.get_color()} if height > y else None,
        )


def _scale_percentages(axes: Axes, values: "pd.Series[float]") -> None:
    """Round ticks on a scale that has room both for a good policy's 1% and for running at once, at 900%."""
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    top = next((tick for tick in _PERCENT_TICKS[1:] if tick > values.max()), 1.2 * values.max())
    ticks = [tick for tick in _PERCENT_TICKS if tick <= top]
    axes.set_yticks(ticks, [f"{tick:,}%" for tick in ticks])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(min(0, values.min()) - 0.15, top)
    axes.grid(axis="y", alpha=0.25)
