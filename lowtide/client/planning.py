"""Jobs and their plans, to and from messages."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Required, TypedDict

import pandas as pd

from lowtide import wire
from lowtide.client.requests import Span, Time, check_keywords, duration, timestamp
from lowtide.data.frames import UNNAMED_GRID, basis_in, by_grid, numbers_in, regular, times_in
from lowtide.data.series import Basis
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.v1 import pipeline_pb2
from lowtide.v1 import scheduling_pb2 as pb


class JobOptions(TypedDict, total=False):
    """The fields of `lowtide.v1.JobSpec`, which documents them. Give `within` or `deadline`."""

    duration: Required[Span]
    within: Span | None
    deadline: Time | None
    start: Time | None
    interruptible: bool
    power_kw: float | None
    upper_bound: bool
    min_saving_percent: float


@dataclass(frozen=True)
class Slot:
    """A stretch of time in which a job runs, in UTC."""

    start: datetime
    end: datetime


@dataclass(frozen=True)
class Plan:
    """The best way to run a job on one grid. `location` is the name that it was asked for by."""

    grid: str
    location: str
    slots: Sequence[Slot]
    mean_intensity: float
    upper_intensity: float | None
    emissions_kg: float | None
    saving_percent: float | None
    model: str
    model_version: str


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


@dataclass(frozen=True)
class Job:
    """`state` is `planned`, `started`, `finished` or `cancelled`. `moves` counts its re-plannings."""

    id: str
    state: str
    schedule: Schedule
    deadline: datetime
    moves: int


def job_spec(grids: Sequence[str], job: JobOptions) -> pb.JobSpec:
    """The message for a job that may run on these grids. Raises `TypeError` for an unknown option."""
    check_keywords(job, JobOptions)
    if job.get("within") is not None and job.get("deadline") is not None:
        raise InvalidInputError("give a deadline or a time to end within, not both")
    return pb.JobSpec(
        grids=grids,
        duration=duration(job.get("duration")),
        earliest_start_time=timestamp(job.get("start")),
        deadline_time=timestamp(job.get("deadline")),
        within=duration(job.get("within")),
        interruptible=job.get("interruptible", False),
        power_kw=job.get("power_kw"),
        use_upper_bound=job.get("upper_bound", False),
        min_saving_percent=job.get("min_saving_percent", 0.0),
    )


def own_forecasts(table: pd.DataFrame, basis: Basis | None) -> Iterator[pipeline_pb2.Forecast]:
    """A message for each grid in a caller's table of `time`, `forecast`, and optionally `grid` and `upper`.

    If `basis` is None it comes from the table's `basis` column, or else is lifecycle average.
    """
    if table.empty or "forecast" not in table:
        raise InvalidInputError("the forecasts need rows of `time` and `forecast`")
    for grid, rows in by_grid(table):
        names = ["forecast"]
        if "upper" in rows and rows["upper"].notna().any():
            names.append("upper")
        start, step, columns = regular(times_in(rows, "time"), {name: numbers_in(rows, name) for name in names})
        forecast = pipeline_pb2.Forecast(
            grid=grid or UNNAMED_GRID,
            start_time=wire.timestamp(start),
            step=wire.duration(step),
            values=wire.listed(columns["forecast"]),
            basis=wire.encode_basis(basis or basis_in(map(str, rows.get("basis", [""])))),
        )
        if "upper" in columns:
            forecast.interval.upper.extend(wire.listed(columns["upper"]))
        yield forecast


def schedule_of(schedule: pb.Schedule) -> Schedule:
    """A schedule's message as the client's `Schedule`."""
    return Schedule(
        _plan_of(schedule.plan),
        [_plan_of(plan) for plan in schedule.runners_up],
        _plan_of(schedule.run_now) if schedule.HasField("run_now") else None,
        {entry.location: wire.decode_error(entry.error) for entry in schedule.errors},
        schedule.unit,
        wire.decode_basis(schedule.basis),
        list(schedule.notes),
    )


def job_of(job: pb.Job) -> Job:
    """A stored job's message as the client's `Job`."""
    state = pb.JobState.Name(job.state).removeprefix("JOB_STATE_").lower()
    return Job(job.id, state, schedule_of(job.schedule), job.spec.deadline_time.ToDatetime(UTC), job.move_count)


def _plan_of(plan: pb.Plan) -> Plan:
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
    )
