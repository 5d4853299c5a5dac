"""What a runner reports about a job."""

import copy
import math
from collections.abc import Callable
from itertools import pairwise

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import UNIT, check_grid_id
from lowtide.data.times import DAY, MINUTE, format_time
from lowtide.errors import InvalidInputError
from lowtide.v1 import scheduling_pb2 as pb
from lowtide_gateway.scheduling.demands import check_labels, check_spec, deadline_of

RUN_ID_PREFIX = "run-"  # Of the jobs of `lowtide run`.

_MOST_RUNS = 100
_MOST_SLOTS = 10_000
_LONGEST_REASON = 2000
_LONGEST_RUN = 366 * DAY
_CLOCK_TOLERANCE = 10 * MINUTE  # A runner's clock may be ahead of ours.


def has_ended(run: pb.JobRun) -> bool:
    """Whether the run's end is recorded."""
    return bool(run.slots) and run.slots[-1].HasField("end_time")


def runs_of(job: pb.Job) -> list[pb.JobRun]:
    """Its recorded runs, oldest first."""
    return [*job.earlier_runs, job.run] if job.run.slots else []


def add_report(job: pb.Job, request: pb.RecordRunRequest) -> None:
    """Add to one of the job's runs, or add a retry. Raises InvalidInputError if the report contradicts a run."""
    job.spec.labels.update(request.labels)
    check_labels(job.spec.labels)
    report = request.run
    runs = runs_of(job)
    if not report.slots:
        if report.HasField("energy_kwh"):
            if not runs:
                raise InvalidInputError(f"job {job.id!r} has no run to give that energy to; record when it ran")
            job.run.energy_kwh = report.energy_kwh
        return
    same = next((run for run in runs if _moments(run)[0] == _moments(report)[0]), pb.JobRun())
    # A job that was ready only after this one had run is another job, under an id that was used again.
    if runs and not same.slots and request.job.earliest_start_time.seconds > _moments(runs[0])[0]:
        raise _contradicted(job, runs[0])
    merged = _merged(job, same, report)
    runs = sorted([*(run for run in runs if run is not same), merged], key=_moments)
    for earlier, later in pairwise(runs):
        if _moments(earlier)[-1] > _moments(later)[0]:
            raise _contradicted(job, later if earlier is merged else earlier)
    if len(runs) > _MOST_RUNS:
        raise InvalidInputError(f"a job has at most {_MOST_RUNS} runs; give each job an id of its own")
    *earlier_runs, latest = copy.deepcopy(runs)
    del job.earlier_runs[:]
    job.earlier_runs.extend(earlier_runs)
    job.run.CopyFrom(latest)


def _merged(job: pb.Job, recorded: pb.JobRun, report: pb.JobRun) -> pb.JobRun:
    """A run with what a report adds to it. Only its energy can be corrected."""
    known, told = _moments(recorded), _moments(report)
    both_have_codes = recorded.HasField("exit_code") and report.HasField("exit_code")
    if (
        known[: len(told)] != told[: len(known)]
        or (recorded.HasField("exit_code") and len(told) > len(known))
        or (report.HasField("exit_code") and len(told) < len(known))
        or (both_have_codes and report.exit_code != recorded.exit_code)
        or (recorded.slots and report.grid not in ("", recorded.grid))
    ):
        raise _contradicted(job, recorded)
    return pb.JobRun(
        grid=report.grid or recorded.grid or job.schedule.plan.grid,
        slots=(report if len(told) > len(known) else recorded).slots,
        exit_code=next((run.exit_code for run in (recorded, report) if run.HasField("exit_code")), None),
        fallback_reason=recorded.fallback_reason or report.fallback_reason,
        energy_kwh=next((run.energy_kwh for run in (report, recorded) if run.HasField("energy_kwh")), None),
    )


def _contradicted(job: pb.Job, run: pb.JobRun) -> InvalidInputError:
    moments = _moments(run)
    until = f" to {format_time(moments[-1])}" if has_ended(run) else ""
    return InvalidInputError(
        f"job {job.id!r} already has a different run, on {run.grid} from {format_time(moments[0])}{until}; "
        "a retry starts after that, and another job needs an id of its own"
    )


def _moments(run: pb.JobRun) -> list[int]:
    """Its starts and ends in order."""
    moments = [wire.instant(moment) for slot in run.slots for moment in (slot.start_time, slot.end_time)]
    return moments if has_ended(run) else moments[:-1]


def check_report(request: pb.RecordRunRequest) -> None:
    """Raise InvalidInputError unless its run could have happened. It needs none to add an energy or labels."""
    run = request.run
    if not 0 <= run.energy_kwh < math.inf:
        raise InvalidInputError("the energy must be finite and not negative")
    given = {field.name for field, _ in run.ListFields()}
    if given == {"energy_kwh"} or (request.labels and not given):
        return
    if run.grid:
        check_grid_id(run.grid)
    if not 0 < len(run.slots) <= _MOST_SLOTS or not all(slot.HasField("start_time") for slot in run.slots):
        raise InvalidInputError(f"a run has 1 to {_MOST_SLOTS:,} slots, each with a start")
    moments = _moments(run)
    if run.HasField("exit_code") and not has_ended(run):
        raise InvalidInputError("a run with an exit code needs an end")
    if any(earlier > later for earlier, later in pairwise(moments)):
        raise InvalidInputError("a run's slots must be in order, and each must end after it starts")
    if moments[-1] > times.now() + _CLOCK_TOLERANCE:
        raise InvalidInputError(
            f"a run is recorded once it has happened, and {format_time(moments[-1])} is yet to come"
        )
    if moments[-1] - moments[0] > _LONGEST_RUN:
        raise InvalidInputError("a run lasts at most a year")
    if len(run.fallback_reason) > _LONGEST_REASON:
        raise InvalidInputError(f"the reason for a fallback has at most {_LONGEST_REASON:,} characters")


def unplanned_job(job_id: str, spec: pb.JobSpec, run: pb.JobRun, grid_of: Callable[[str], str]) -> pb.Job:
    """The job to store for a run that no stored plan came before. Its plan is where and when the run began."""
    check_spec(spec)
    location = run.grid or next(iter(spec.grids), "")
    if not location:
        raise InvalidInputError("the run of a job that is not stored must name its grid")
    start = run.slots[0].start_time.seconds
    earliest = wire.instant(spec.earliest_start_time) or start
    if earliest > start + _CLOCK_TOLERANCE:
        raise InvalidInputError(f"the run began before the job could have, at {format_time(earliest)}")
    job = pb.Job(id=job_id, spec=spec, state=pb.JOB_STATE_PLANNED, create_time=wire.timestamp(int(times.now())))
    job.spec.earliest_start_time.seconds = earliest
    job.spec.deadline_time.seconds = wire.instant(wire.timestamp(deadline_of(spec, earliest)))
    slot = pb.Slot(start_time=wire.timestamp(start), end_time=wire.timestamp(start + spec.duration.seconds))
    wire.instant(slot.end_time)
    plan = pb.Plan(grid=grid_of(location), location=location, slots=[slot], mean_intensity=math.nan)
    job.schedule.CopyFrom(pb.Schedule(plan=plan, unit=UNIT, notes=["this job ran without a stored plan"]))
    return job
