"""The picture of a plan."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lowtide import wire
from lowtide.data.frames import to_times
from lowtide.sdk.client.drawing import ACCENT, ALERT, INK, interval_label, label_time_panel, panels
from lowtide.v1.scheduling_pb2 import Plan, Schedule, Slot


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
