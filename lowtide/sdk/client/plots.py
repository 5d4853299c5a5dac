"""Plots of forecasts, imputations, backtests, plans, savings and footprints."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from lowtide import wire
from lowtide.data.frames import to_times
from lowtide.data.local_time import time_zone
from lowtide.data.mix import with_intensity
from lowtide.data.series import Series
from lowtide.data.times import DAY, WEEK
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.drawing import ACCENT, ALERT, INK, grid_panels, interval_label, label_time_panel, panels
from lowtide.v1.scheduling_pb2 import Plan, Schedule, Slot

_LEAST_STEPS_SHOWN = 24  # A week holds too few of a daily or monthly series.
_MARGIN = pd.Timedelta(hours=12)
_UNKNOWN = "#8a969e"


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


def plot_plan(schedule: Schedule, path: Path | None) -> Figure:
    """The chosen grid's forecast, with the job's slots, and those of running at once if that is on the same grid."""
    forecast = schedule.forecast
    edges = to_times(forecast.start_time.seconds + forecast.step.seconds * np.arange(len(forecast.values) + 1))

    def stepped(values: Sequence[float]) -> np.ndarray:
        return np.append(wire.floats(values), values[-1])

    with panels(path, 1, 1, (9, 3.2)) as [axes]:
        axes.step(edges, stepped(forecast.values), where="post", color=INK, linewidth=1.3, label="forecast")
        if forecast.interval.lower:
            lower, upper = stepped(forecast.interval.lower), stepped(forecast.interval.upper)
            label = interval_label(forecast.interval.coverage, calibrated=forecast.interval.calibrated)
            axes.fill_between(edges, lower, upper, step="post", color=INK, alpha=0.1, linewidth=0, label=label)
        _shade(axes, schedule.plan, ACCENT, "planned")
        if schedule.run_now.grid == schedule.plan.grid and schedule.run_now.slots != schedule.plan.slots:
            _shade(axes, schedule.run_now, ALERT, "at once")
        label_time_panel(axes, forecast.grid, str(wire.decode_basis(schedule.basis)))
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _shade(axes: Axes, plan: Plan, colour: str, label: str) -> None:
    for number, slot in enumerate(plan.slots):
        legend = None if number else f"{label}: {plan.mean_intensity:.0f}"
        axes.fill_between(
            _ends(slot), 0, 1, transform=axes.get_xaxis_transform(), color=colour, alpha=0.3, label=legend
        )


def _ends(slot: Slot) -> np.ndarray:
    return np.array([slot.start_time.seconds, slot.end_time.seconds], "datetime64[s]")


def plot_savings(all_jobs: pd.DataFrame, zone: str | None, path: Path | None) -> Figure:
    """A panel per basis with each job's saving or loss: a mass if all have a power, else a percentage."""
    groups = list(all_jobs[all_jobs["basis"] != ""].groupby("basis")) or [("", all_jobs)]
    rules = time_zone(zone)
    with panels(path, len(groups), 1, (9, 3.6)) as all_axes:
        for axes, (basis, jobs) in zip(all_axes, groups, strict=True):
            _draw_savings(axes, jobs)
            locator = AutoDateLocator(tz=rules)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=rules))  # type: ignore[no-untyped-call]
            about = "; ".join(filter(None, (str(basis), zone or "UTC")))
            axes.set_title(f"Against starting at once ({about})", loc="left")
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _draw_savings(axes: Axes, jobs: pd.DataFrame) -> None:
    if jobs.empty:
        axes.text(0.5, 0.5, "No job has run yet", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    in_kg = jobs["power_kw"].notna().all()
    saved = jobs["saved_kg" if in_kg else "saving_percent"]
    axes.set_xlim(jobs["start"].min() - _MARGIN, jobs["start"].max() + _MARGIN)
    axes.axhline(0, color=_UNKNOWN, linewidth=0.8)
    for chosen, colour, label in ((saved >= 0, ACCENT, "saved"), (saved < 0, ALERT, "lost")):
        if chosen.any():
            axes.vlines(jobs["start"][chosen], 0, saved[chosen], color=colour, linewidth=1.5)
            sum_in_words = f": {abs(saved[chosen].sum()):,.1f} kg" if in_kg else ""
            axes.plot(jobs["start"][chosen], saved[chosen], "o", color=colour, markersize=4, label=label + sum_in_words)
    if saved.isna().any():
        unknown = jobs["start"][saved.isna()]
        axes.plot(unknown, [0] * len(unknown), "o", color=_UNKNOWN, markerfacecolor="white", label="not yet known")
    axes.set_ylabel("kgCO2eq saved" if in_kg else "% saved")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, fontsize="small")


def plot_footprint(months: pd.DataFrame, title: str, path: Path | None) -> Figure:
    """Each month's emissions, beside what the yearly mean would claim and what a shift would have left."""
    emitted = months["emissions_kg"]
    marks = {"at the yearly mean": (months["at_yearly_mean_kg"], "D", ALERT)}
    if "saved_by_forecasts_kg" in months:
        marks["shifted by forecasts"] = (emitted - months["saved_by_forecasts_kg"], "o", INK)
        marks["with foresight"] = (emitted - months["saved_with_foresight_kg"], "_", INK)
    with panels(path, 1, 1, (9, 3.8)) as [axes]:
        axes.bar(months["month"], emitted, color=ACCENT, alpha=0.6, label="emitted")
        for label, (masses, marker, colour) in marks.items():
            axes.plot(months["month"], masses, marker, color=colour, markersize=16 if marker == "_" else 5, label=label)
        axes.tick_params("x", labelrotation=45)
        axes.set_title(title, loc="left")
        axes.set_ylabel("kgCO2eq")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, fontsize="small", borderaxespad=0)
    assert isinstance(axes.figure, Figure)
    return axes.figure
