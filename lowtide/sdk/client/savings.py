"""What jobs really emitted, as tables."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lowtide import wire
from lowtide.data.emissions import emissions_kg
from lowtide.data.frames import to_times
from lowtide.data.local_time import time_zone
from lowtide.data.series import UNIT
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide.sdk.client import display
from lowtide.v1.savings_pb2 import JobSaving

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JOB_COLUMNS = {
    "id": "str",
    "grid": "str",
    "basis": "str",
    "start": "int64",
    "hours": "float64",
    "exit_code": "Int64",
    "power_kw": "float64",
    "baseline_grid": "str",
    "baseline_start": "int64",
    "intensity": "float64",
    "baseline_intensity": "float64",
    "saving_percent": "float64",
    "emissions_kg": "float64",
    "baseline_kg": "float64",
    "saved_kg": "float64",
    "fallback_reason": "str",
    "unknown_reason": "str",
    "energy_kwh": "float64",
    "estimated": "str",
    "estimated_percent": "float64",
}
_MASSES = ["emissions_kg", "baseline_kg", "saved_kg"]
_TOTAL_COLUMNS = [
    *("basis", "jobs", "losses", "hours", "intensity", "baseline_intensity", "saving_percent"),
    *(*_MASSES, "energy_kwh", "estimated_jobs"),
]
_GROUP_COLUMNS = [*_TOTAL_COLUMNS, "uncounted_jobs"]
_LABEL_PREFIX = "label."


@dataclass(frozen=True)
class Savings:
    """Jobs against starting at once, by the observed intensity in gCO2eq/kWh. A loss is a negative saving.

    `jobs` has a row per run, in order of start; what is not known is NaN, with an `unknown_reason`. `estimated` names
    what is a guess, `intensity` or `power`, and each label has a column such as `label.team`. `totals` sums the known
    runs, with a row per basis. Jobs without a power have no masses, so they have a row of their own, in which each
    counts by its time.
    """

    jobs: pd.DataFrame
    totals: pd.DataFrame

    def by(self, key: str, *, timezone: str | None = None) -> pd.DataFrame:
        """The totals for each value of a label, or with "month" for each month, in a column named `key`.

        Jobs that lack the label have an empty value, and a value with several bases has a row for each.
        `uncounted_jobs` are in none of the figures: they are not yet known, or lack a power that the others have.
        """
        if key in _GROUP_COLUMNS:
            raise InvalidInputError(f"{key!r} is one of the totals' own columns; group by another label")
        if key == "month":
            values = self.jobs["start"].dt.tz_convert(time_zone(timezone)).dt.strftime("%Y-%m")
        else:
            values = self.jobs.get(_LABEL_PREFIX + key, pd.Series("", self.jobs.index))
        # A job on a grid that is not stored has no basis, and gets no row of its own.
        bases = self.jobs["basis"].where(self.jobs["basis"] != "", self.jobs["basis"].groupby(values).transform("max"))
        rows = [{key: value, **_group_row(jobs)} for (value, _), jobs in self.jobs.groupby([values, bases])]
        return pd.DataFrame(rows, columns=[key, *_GROUP_COLUMNS])

    def plot(self, path: str | os.PathLike[str] | None = None, *, timezone: str | None = None) -> "Figure":
        """A matplotlib figure of each job's saving or loss. With a `path`, it is also saved there."""
        from lowtide.sdk.client.plots import plot_savings

        return plot_savings(self.jobs, timezone, Path(path) if path else None)

    def _repr_html_(self) -> str:
        heading = f"Savings of {self.totals['jobs'].sum():,} jobs, of {self.jobs['id'].nunique():,} that have started"
        return display.as_html(heading, [f"Intensities are in {UNIT}. `jobs` has a row for each."], self.totals)


def savings_of(savings: Sequence[JobSaving], power_kw: float | None) -> Savings:
    """The gateway's answer as tables. `power_kw` is for the jobs that have none."""
    if power_kw is not None and not 0 <= power_kw < math.inf:
        raise InvalidInputError("the power must be finite and not negative")
    rows = [_job_row(saving, math.nan if power_kw is None else power_kw) for saving in savings]
    jobs = pd.DataFrame(rows, columns=list(_JOB_COLUMNS)).astype(_JOB_COLUMNS)
    for key in sorted({key for saving in savings for key in saving.labels}):
        jobs[_LABEL_PREFIX + key] = [saving.labels.get(key, "") for saving in savings]
    for name in ("start", "baseline_start"):
        jobs[name] = to_times(jobs[name].to_numpy())
    jobs = jobs.sort_values("start", kind="stable", ignore_index=True)
    known = jobs[jobs["unknown_reason"] == ""]
    totals = [_total_row(alike) for _, alike in known.groupby(["basis", known["power_kw"].isna()])]
    return Savings(jobs, pd.DataFrame(totals, columns=_TOTAL_COLUMNS))


def _job_row(saving: JobSaving, usual_power_kw: float) -> dict[str, Any]:
    seconds = saving.duration.seconds if saving.HasField("duration") else math.nan
    power_kw = saving.power_kw if saving.HasField("power_kw") else usual_power_kw
    is_measured = saving.run.HasField("energy_kwh")
    energy_kwh = saving.run.energy_kwh if is_measured else power_kw * seconds / HOUR
    guesses = {"intensity": saving.estimated_percent, "power": saving.power_estimated}
    intensity = saving.intensity if saving.HasField("intensity") else math.nan
    baseline = saving.baseline_intensity if saving.HasField("baseline_intensity") else math.nan
    return {
        "id": saving.id,
        "grid": saving.grid,
        "basis": str(wire.decode_basis(saving.basis)) if saving.HasField("basis") else "",
        "start": saving.start_time.seconds,
        "hours": seconds / HOUR,
        "exit_code": saving.run.exit_code if saving.run.HasField("exit_code") else None,
        "power_kw": power_kw,
        "baseline_grid": saving.baseline_grid,
        "baseline_start": saving.baseline_start_time.seconds,
        "intensity": intensity,
        "baseline_intensity": baseline,
        "saving_percent": _saving_percent(intensity, baseline),
        "emissions_kg": emissions_kg(intensity, energy_kwh, HOUR),
        "baseline_kg": emissions_kg(baseline, energy_kwh, HOUR),
        "saved_kg": emissions_kg(baseline - intensity, energy_kwh, HOUR),
        "fallback_reason": saving.run.fallback_reason,
        "unknown_reason": saving.unknown_reason,
        "energy_kwh": energy_kwh,
        "estimated": " and ".join(name for name, is_guess in guesses.items() if is_guess),
        "estimated_percent": saving.estimated_percent,
    }


def _group_row(jobs: pd.DataFrame) -> dict[str, Any]:
    counted = jobs[jobs["unknown_reason"] == ""]
    if counted["power_kw"].notna().any():
        counted = counted.dropna(subset="power_kw")
    nothing = {"basis": jobs["basis"].max(), "jobs": 0, "losses": 0, "estimated_jobs": 0}
    uncounted = jobs.drop(counted.index)["id"].nunique()
    return (_total_row(counted) if len(counted) else nothing) | {"uncounted_jobs": uncounted}


def _total_row(jobs: pd.DataFrame) -> dict[str, Any]:
    weights = jobs["energy_kwh"].fillna(jobs["hours"])
    shares = weights / weights.sum() if weights.sum() else 1 / len(jobs)
    intensity, baseline = (float((jobs[name] * shares).sum()) for name in ("intensity", "baseline_intensity"))
    excess = ((jobs["intensity"] - jobs["baseline_intensity"]) * shares).groupby(jobs["id"]).sum()
    return {
        "basis": jobs["basis"].iloc[0],
        "jobs": jobs["id"].nunique(),
        "losses": int((excess > 0).sum()),
        "hours": jobs["hours"].sum(),
        "intensity": intensity,
        "baseline_intensity": baseline,
        "saving_percent": _saving_percent(intensity, baseline),
        **{name: jobs[name].sum(min_count=1) for name in (*_MASSES, "energy_kwh")},
        "estimated_jobs": jobs.loc[jobs["estimated"] != "", "id"].nunique(),
    }


def _saving_percent(intensity: float, baseline: float) -> float:
    """A loss against a baseline of nothing has no percentage."""
    if baseline == 0:
        return 0.0 if intensity == 0 else math.nan
    return 100 * (1 - intensity / baseline)
