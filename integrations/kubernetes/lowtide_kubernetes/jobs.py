"""What a Job says to Lowtide, and what is written on it. The Job holds all the state, so replicas keep none."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from kubernetes.client import V1Job
from kubernetes.utils.quantity import parse_quantity

from lowtide_client import JobSpec, Plan, Run, parse_deadline, parse_duration
from lowtide_client.times import format_time, parse_time

SELECTOR = "lowtide/wait=true"
REGION_LABEL = "topology.kubernetes.io/region"

# The annotations that Lowtide writes.
HELD = "lowtide/held"  # While the suspension is ours: the last generation at which it was seen to be.
JOB_ID = "lowtide/job-id"
START = "lowtide/start"
LOCATION = "lowtide/location"
PLAN = "lowtide/plan"
ASSUMED = "lowtide/assumed"
NO_PLAN = "lowtide/no-plan"
RECORDED = "lowtide/recorded"  # The run that the gateway knows, as START/END.
WRITTEN = (HELD, JOB_ID, START, LOCATION, PLAN, ASSUMED, NO_PLAN, RECORDED)

_USUAL_DURATION = timedelta(hours=1)
_LONGEST_SECONDS = 10**9  # More could not be taken from a date.
# Rough draws of a busy server, by requested unit.
_WATTS = {"cpu": 4.0, "memory": 0.4 / 2**30, "nvidia.com/gpu": 300.0, "amd.com/gpu": 300.0}
_GENERATED_LABELS = ("lowtide/", "batch.kubernetes.io/", "controller-uid", "job-name")
_LABEL_VALUE = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?")
_EXIT_CODES = {"Complete": 0, "Failed": 1, "Suspended": None}


def annotation(job: V1Job, name: str) -> str:
    return str((job.metadata.annotations or {}).get(name, "")).strip()


def id_of(job: V1Job) -> str:
    return f"{job.metadata.namespace}/{job.metadata.name}/{job.metadata.uid}"


def cronjob_of(job: V1Job) -> str:
    return next((owner.name for owner in job.metadata.owner_references or () if owner.kind == "CronJob"), "")


def regions_of(job: V1Job) -> list[str]:
    """Those that it may be sent to. Raises ValueError if a node selector could not hold them."""
    regions = annotation(job, "lowtide/regions").replace(",", " ").split()
    if not all(map(_LABEL_VALUE.fullmatch, regions)):
        raise ValueError(f"lowtide/regions must list values of the nodes' label {REGION_LABEL}")
    return regions


def selected_region(job: V1Job) -> str:
    return str((job.spec.template.spec.node_selector or {}).get(REGION_LABEL, ""))


def labels_of(job: V1Job) -> dict[str, str]:
    """What its savings can be grouped by."""
    own = {key: value for key, value in (job.metadata.labels or {}).items() if not key.startswith(_GENERATED_LABELS)}
    return own | {"namespace": job.metadata.namespace} | ({"cronjob": cronjob_of(job)} if cronjob_of(job) else {})


def spec_of(job: V1Job, past_durations: Sequence[timedelta], margin: timedelta) -> tuple[JobSpec, str]:
    """The job to plan, with no grid unless the Job names one, and what was assumed. Raises ValueError."""
    ready = job.metadata.creation_timestamp
    if not annotation(job, "lowtide/deadline"):
        raise ValueError("it has no annotation lowtide/deadline")
    deadline = parse_deadline(annotation(job, "lowtide/deadline"), ready, annotation(job, "lowtide/timezone"))
    duration, duration_source = _duration(job, past_durations)
    stated_power = _amount(job, "lowtide/power-kw", "kilowatts")
    power_kw = _estimated_power(job) if stated_power is None else stated_power
    grid = annotation(job, "lowtide/grid") or selected_region(job)
    spec = JobSpec(
        grids=regions_of(job) or ([grid] if grid else []),
        duration=duration,
        deadline=max(deadline, ready + margin) - margin,
        start=ready,
        power_kw=power_kw,
        power_estimated=stated_power is None,
        pool=annotation(job, "lowtide/pool"),
        labels=labels_of(job),
        carbon_price=_amount(job, "lowtide/carbon-price", "money per tonne"),
    )
    assumed = [f"a duration of {duration}, {duration_source}"] if duration_source else []
    assumed += [f"{power_kw:.3g} kW, estimated from the requests"] if spec.power_estimated else []
    return spec, "; ".join(assumed)


def _duration(job: V1Job, past: Sequence[timedelta]) -> tuple[timedelta, str]:
    if stated := annotation(job, "lowtide/duration"):
        return parse_duration(stated), ""
    if past:
        return max(*past, timedelta(seconds=1)), "the longest of its CronJob's last runs"
    if job.spec.active_deadline_seconds:
        return timedelta(seconds=min(job.spec.active_deadline_seconds, _LONGEST_SECONDS)), "from activeDeadlineSeconds"
    return _USUAL_DURATION, "for want of lowtide/duration or a past run"


def _amount(job: V1Job, name: str, unit: str) -> float | None:
    if not (text := annotation(job, name)):
        return None
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ValueError(f"{name} must be a number, in {unit}, not {text!r}")


def _estimated_power(job: V1Job) -> float:
    """A limit stands in for a missing request, as it does in the pod. A container with neither counts as one core."""
    watts = 0.0
    for container in job.spec.template.spec.containers:
        given = container.resources
        amounts = {"cpu": "1"} | ((given and given.limits) or {}) | ((given and given.requests) or {})
        watts += sum(each * float(parse_quantity(amounts.get(name, 0))) for name, each in _WATTS.items())
    pods: int = min(job.spec.parallelism, job.spec.completions or job.spec.parallelism)
    return pods * watts / 1000


def plan_annotations(job: V1Job, plan: Plan) -> dict[str, str | None]:
    words = f"start at {format_time(plan.start)} on {plan.location}, at {plan.intensity:.0f} gCO2eq/kWh"
    if plan.saving_percent is not None:
        words += f", which saves {plan.saving_percent:.1f}% against starting at once"
    return {JOB_ID: id_of(job), START: format_time(plan.start), LOCATION: plan.location, PLAN: words, NO_PLAN: None}


def run_of(job: V1Job, deleted_at: datetime | None = None) -> Run | None:
    """Its latest run, from when it was let start until it completed, failed, was suspended or was deleted."""
    recorded_start, _, recorded_end = annotation(job, RECORDED).partition("/")
    # A suspension may clear the start.
    start = job.status.start_time or (parse_time(recorded_start) if recorded_start and not recorded_end else None)
    if not start:
        return None
    ends = (one for one in job.status.conditions or () if one.type in _EXIT_CODES and one.status == "True")
    end = next((one for one in ends if one.last_transition_time >= start), None)
    if end:
        return Run(start, end.last_transition_time, _EXIT_CODES[end.type])
    return Run(start, deleted_at and max(start, deleted_at))


def as_recorded(run: Run) -> str:
    return f"{format_time(run.start)}/{format_time(run.end) if run.end else ''}"
