"""Jobs and their plans, to and from messages."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Final

import pandas as pd

from lowtide import wire
from lowtide.data import times
from lowtide.data.frames import UNNAMED_GRID, basis_in, by_grid, numbers_in, regular, times_in, with_stated_accounting
from lowtide.data.padding import Padding
from lowtide.data.series import Basis, basis_in_words
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError
from lowtide.sdk.client import display
from lowtide.sdk.client.requests import as_basis
from lowtide.v1 import pipeline_pb2
from lowtide.v1 import scheduling_pb2 as pb

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONAL_FIGURES: Final = ("mean_price", "cost", "chance_percent", "saving_lower_percent", "saving_upper_percent")
_GRACE_SECONDS = 300  # A short job may be over by the time that it has been planned.


@dataclass(frozen=True)
class Slot:
    """A stretch of time in which a job runs, in UTC."""

    start: datetime
    end: datetime


@dataclass(frozen=True)
class Plan:
    """The best way to run a job on one grid. `location` is the name that it was asked for by.

    With prices it has a `mean_price` per MWh, and with a power too a `cost`. A move has the `chance_percent` that it
    really beats running at once, and the bounds of a 90% interval for its saving.
    """

    grid: str
    location: str
    slots: Sequence[Slot]
    mean_intensity: float
    upper_intensity: float | None
    emissions_kg: float | None
    saving_percent: float | None
    model: str
    model_version: str
    mean_price: float | None = None
    cost: float | None = None
    chance_percent: float | None = None
    saving_lower_percent: float | None = None
    saving_upper_percent: float | None = None

    def wait(self) -> None:
        """Sleep until the first slot begins. Raises `NotReadyError` for a plan that is over, as one on old data is."""
        if self.slots[-1].end.timestamp() < times.now() - _GRACE_SECONDS:
            raise NotReadyError(f"the plan ended at {self.slots[-1].end:%Y-%m-%d %H:%M} UTC; give the job a `start`")
        times.sleep_until(self.slots[0].start.timestamp())


@dataclass(frozen=True)
class Schedule:
    """`run_now` is the baseline of the savings. `errors` holds the locations that could not be ranked."""

    plan: Plan
    runners_up: Sequence[Plan]
    run_now: Plan | None
    errors: Mapping[str, LowtideError]
    unit: str
    basis: Basis
    notes: Sequence[str]

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A matplotlib figure of the job on its grid's forecast. With a `path`, it is also saved there."""
        from lowtide.sdk.client.plots import plot_plan

        message = getattr(self, "_message", None)
        if not message:
            raise NotReadyError("this schedule came without its forecast, as a stored job's does; plot `schedule`'s")
        return plot_plan(message, Path(path) if path else None)

    def _repr_html_(self) -> str:
        slots = [
            {"location": plan.location, "start": slot.start, "end": slot.end, "mean_intensity": plan.mean_intensity}
            for plan in (self.plan, *self.runners_up)
            for slot in plan.slots
        ]
        lines = [
            f"{self.unit}, {basis_in_words(self.basis, self.basis.accounting)}",
            *(f"note: {note}" for note in self.notes),
        ]
        if self.run_now:
            lines.insert(0, f"{self.plan.saving_percent:.1f}% less than running at once on {self.run_now.location}")
        heading = f"Run on {self.plan.location} from {self.plan.slots[0].start:%Y-%m-%d %H:%M} UTC"
        return display.as_html(heading, lines + display.error_lines(self.errors), pd.DataFrame(slots))


@dataclass(frozen=True)
class JobRun:
    """Where and when a job really ran. `end` is None while it runs. `fallback_reason` says why it had no plan."""

    grid: str
    start: datetime
    end: datetime | None
    exit_code: int | None
    fallback_reason: str
    energy_kwh: float | None = None


@dataclass(frozen=True)
class Job:
    """`state` is `planned`, `started`, `finished` or `cancelled`. `moves` counts its re-plannings.

    `run` is its latest run, and `earlier_runs` are those before a retry.
    """

    id: str
    state: str
    schedule: Schedule
    deadline: datetime
    moves: int
    run: JobRun | None = None
    earlier_runs: Sequence[JobRun] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    pool: str = ""


def own_forecasts(table: pd.DataFrame, basis: Basis | None) -> Iterator[pipeline_pb2.Forecast]:
    """A message for each grid in a caller's table of `time`, `forecast`, and optionally `grid` and `upper`.

    If `basis` is None it comes from the table's `basis` column, or else is lifecycle average.
    """
    if table.empty or "forecast" not in table:
        raise InvalidInputError("the forecasts need rows of `time` and `forecast`")
    padding = Padding()
    for grid, rows in by_grid(table):
        names = ["forecast"]
        if "upper" in rows and rows["upper"].notna().any():
            names.append("upper")
        given = {name: numbers_in(rows, name) for name in names}
        start, step, columns = regular(times_in(rows, "time"), given, padding=padding)
        own_basis = as_basis(basis) or basis_in(map(str, rows.get("basis", [""])))
        forecast = pipeline_pb2.Forecast(
            grid=grid or UNNAMED_GRID,
            start_time=wire.timestamp(start),
            step=wire.duration(step),
            values=wire.listed(columns["forecast"]),
            basis=wire.encode_basis(with_stated_accounting(own_basis, rows)),
        )
        if "upper" in columns:
            forecast.interval.upper.extend(wire.listed(columns["upper"]))
        yield forecast


def schedule_of(schedule: pb.Schedule) -> Schedule:
    """A schedule's message as the client's `Schedule`."""
    answer = Schedule(
        plan_of(schedule.plan),
        [plan_of(plan) for plan in schedule.runners_up],
        plan_of(schedule.run_now) if schedule.HasField("run_now") else None,
        {entry.location: wire.decode_error(entry.error) for entry in schedule.errors},
        schedule.unit,
        wire.decode_basis(schedule.basis),
        list(schedule.notes),
    )
    if schedule.HasField("forecast"):
        object.__setattr__(answer, "_message", schedule)  # For its plot. It is no field, since the fields are public.
    return answer


def job_of(job: pb.Job) -> Job:
    """A stored job's message as the client's `Job`."""
    state = pb.JobState.Name(job.state).removeprefix("JOB_STATE_").lower()
    deadline = job.spec.deadline_time.ToDatetime(UTC)
    return Job(
        job.id,
        state,
        schedule_of(job.schedule),
        deadline,
        job.move_count,
        _run_of(job.run) if job.run.slots else None,
        tuple(map(_run_of, job.earlier_runs)),
        dict(sorted(job.spec.labels.items())),
        job.spec.pool,
    )


def _run_of(run: pb.JobRun) -> JobRun:
    last = run.slots[-1]
    return JobRun(
        run.grid,
        run.slots[0].start_time.ToDatetime(UTC),
        last.end_time.ToDatetime(UTC) if last.HasField("end_time") else None,
        run.exit_code if run.HasField("exit_code") else None,
        run.fallback_reason,
        run.energy_kwh if run.HasField("energy_kwh") else None,
    )


def plan_of(plan: pb.Plan) -> Plan:
    """A plan's message as the client's `Plan`."""
    return Plan(
        plan.grid,
        plan.location,
        [Slot(slot.start_time.ToDatetime(UTC), slot.end_time.ToDatetime(UTC)) for slot in plan.slots],
        plan.mean_intensity,
        plan.upper_intensity if plan.HasField("upper_intensity") else None,
        plan.emissions_kg if plan.HasField("emissions_kg") else None,
        plan.saving_percent if plan.HasField("saving_percent") else None,
        plan.model.id,
        plan.model.version,
        **{name: getattr(plan, name) for name in _OPTIONAL_FIGURES if plan.HasField(name)},
    )
