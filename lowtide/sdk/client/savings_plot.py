"""The picture of what jobs saved."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from lowtide.data.local_time import time_zone
from lowtide.sdk.client.drawing import ACCENT, ALERT, panels

_MARGIN = pd.Timedelta(hours=12)
_UNKNOWN = "#8a969e"


def plot_savings(all_jobs: pd.DataFrame, zone: str | None, path: Path | None) -> Figure:
    """A panel per basis with each job's saving or loss: a mass if all have a power, else a percentage."""
    groups = list(all_jobs[all_jobs["basis"] != ""].groupby("basis")) or [("", all_jobs)]
    rules = time_zone(zone)
    with panels(path, len(groups), 1, (9, 3.6)) as all_axes:
        for axes, (basis, jobs) in zip(all_axes, groups, strict=True):
            _draw(axes, jobs)
            locator = AutoDateLocator(tz=rules)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=rules))  # type: ignore[no-untyped-call]
            about = "; ".join(filter(None, (str(basis), zone or "UTC")))
            axes.set_title(f"Against starting at once ({about})", loc="left")
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _draw(axes: Axes, jobs: pd.DataFrame) -> None:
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
