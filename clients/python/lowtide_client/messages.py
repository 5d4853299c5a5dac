"""What the client takes and gives, to and from the gateway's JSON. The protos document each field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta
from typing import Any

from lowtide_client.times import format_time, parse_time

Json = dict[str, Any]


@dataclass(frozen=True)
class JobSpec:
    """A job that can wait. Of its `grids`, which may be cloud regions, the first is where it would run anyway."""

    grids: Sequence[str]
    duration: timedelta
    deadline: datetime
    start: datetime | None = None  # The earliest. None: now.
    power_kw: float | None = None
    power_estimated: bool = False
    pool: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    carbon_price: float | None = None  # Per tonne. With it, the plan goes by the grids' stored prices too.


@dataclass(frozen=True)
class Plan:
    """`location` is the name that the job gave the grid. `intensity` is NaN for a job that ran without a plan."""

    grid: str
    location: str
    start: datetime
    end: datetime
    intensity: float
    saving_percent: float | None
    emissions_kg: float | None
    cost: float | None
    chance_percent: float | None  # That it really beats starting at once.


@dataclass(frozen=True)
class Run:
    """When a job really ran. `end` is None while it runs. Without a `grid`, it ran where it was planned."""

    start: datetime
    end: datetime | None = None
    exit_code: int | None = None
    grid: str = ""
    energy_kwh: float | None = None
    fallback_reason: str = ""


@dataclass(frozen=True)
class Job:
    """`state` is `planned`, `started`, `finished` or `cancelled`. `runs` has several if it was retried.

    `notes` are caveats on the plan, such as that its grid's data is old.
    """

    id: str
    state: str
    plan: Plan
    labels: Mapping[str, str]
    runs: Sequence[Run]
    notes: Sequence[str]


@dataclass(frozen=True)
class Now:
    """A grid's intensity in gCO2eq/kWh, this hour's `rank` in the coming day, and that day's cleanest hour."""

    grid: str
    intensity: float
    rank: int | None
    good: bool
    best_start: datetime | None
    data_age_seconds: int
    stale: bool


def encode_spec(spec: JobSpec) -> Json:
    return {
        "grids": [spec.grids] if isinstance(spec.grids, str) else list(spec.grids),
        "duration": f"{round(spec.duration.total_seconds())}s",
        "deadlineTime": format_time(spec.deadline),
        "earliestStartTime": spec.start and format_time(spec.start),
        "powerKw": spec.power_kw,
        "powerEstimated": spec.power_estimated,
        "pool": spec.pool,
        "labels": dict(spec.labels),
        "carbonPrice": spec.carbon_price,
    }


def encode_run(run: Run) -> Json:
    return {
        "slots": [{"startTime": format_time(run.start), "endTime": run.end and format_time(run.end)}],
        "exitCode": run.exit_code,
        "grid": run.grid,
        "energyKwh": run.energy_kwh,
        "fallbackReason": run.fallback_reason,
    }


def decode_plan(plan: Json) -> Plan:
    return Plan(
        plan["grid"],
        plan["location"],
        parse_time(plan["slots"][0]["startTime"]),
        parse_time(plan["slots"][-1]["endTime"]),
        float(plan.get("meanIntensity", 0)),
        plan.get("savingPercent"),
        plan.get("emissionsKg"),
        plan.get("cost"),
        plan.get("chancePercent"),
    )


def decode_job(job: Json) -> Job:
    state = job["state"].removeprefix("JOB_STATE_").lower()
    runs = [_decode_run(run) for run in (*job.get("earlierRuns", ()), job.get("run")) if run]
    plan, notes = decode_plan(job["schedule"]["plan"]), job["schedule"].get("notes", [])
    return Job(job["id"], state, plan, job["spec"].get("labels", {}), runs, notes)


def decode_now(now: Json) -> Now:
    known = {one.name: now[one.name] for one in fields(Now)}
    known["best_start"] = now["best_start"] and parse_time(now["best_start"])
    return Now(**known)


def _decode_run(run: Json) -> Run:
    end = run["slots"][-1].get("endTime")
    return Run(
        parse_time(run["slots"][0]["startTime"]),
        parse_time(end) if end else None,
        run.get("exitCode"),
        run["grid"],
        run.get("energyKwh"),
        run.get("fallbackReason", ""),
    )
