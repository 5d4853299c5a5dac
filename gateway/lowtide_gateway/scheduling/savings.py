"""What jobs really emitted, against starting at once."""

import math
from collections.abc import Sequence

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import UNIT
from lowtide.data.slots import Slots, seconds_in
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError
from lowtide.serving.database import Database
from lowtide.settings import Settings
from lowtide.v1 import savings_pb2 as pb
from lowtide.v1.scheduling_pb2 import JOB_STATE_CANCELLED, Job, JobRun
from lowtide_gateway.scheduling.demands import demand_of
from lowtide_gateway.scheduling.jobs import page_size
from lowtide_gateway.scheduling.observed import Observed
from lowtide_gateway.scheduling.ranking import slots_of
from lowtide_gateway.scheduling.runs import has_ended, runs_of
from lowtide_gateway.store import jobs
from lowtide_gateway.store.regions import Regions


class SavingsHandler:
    """The ListSavings RPC. Nothing is kept: a revised observation changes the figure."""

    def __init__(self, settings: Settings, database: Database, regions: Regions) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions

    async def page(self, request: pb.ListSavingsRequest) -> pb.ListSavingsResponse:
        """The savings of those among one page of jobs that started in the request's range."""
        size = page_size(request.page_size, request.page_token)
        since = wire.instant(request.start_time)
        until = wire.instant(request.end_time) if request.HasField("end_time") else math.inf
        if until <= since:
            raise InvalidInputError("the range must end after it starts")

        def read(connection: sa.Connection) -> pb.ListSavingsResponse:
            found, next_token = jobs.page(connection, request.page_token, size, request.labels)
            observed = Observed(connection, self._settings, estimate_gaps=request.estimate_gaps)
            stored = self._regions.stored_for(connection, {job.spec.grids[0] for job in found if job.spec.grids})
            response = pb.ListSavingsResponse(unit=UNIT, next_page_token=next_token)
            for job in filter(_has_begun, found):
                home = self._regions.resolve(job.spec.grids[0], stored) if job.spec.grids else ""
                at_once = _first_allowed_start(job)
                for run in runs_of(job) or [job.run]:
                    if since <= _start_of(job, run) < until:
                        response.savings.append(_saving(job, run, home, at_once, observed))
                    at_once += seconds_in(slots_of(run)) if has_ended(run) else 0
            return response

        return await self._database.read(read, bulk=True)


def _start_of(job: Job, run: JobRun) -> int:
    return (run.slots or job.schedule.plan.slots)[0].start_time.seconds


def _has_begun(job: Job) -> bool:
    return job.HasField("run") or (job.state != JOB_STATE_CANCELLED and _start_of(job, job.run) <= times.now())


def _first_allowed_start(job: Job) -> int:
    earliest = job.spec.earliest_start_time.seconds
    try:
        return demand_of(job.spec, earliest).at_once[0][0]
    except LowtideError:  # It never fitted, and ran as soon as it could.
        return _start_of(job, next(iter(job.earlier_runs), job.run))


def _saving(job: Job, run: JobRun, home: str, at_once: int, observed: Observed) -> pb.JobSaving:
    """`home` is the grid that the job named first, if it named any. The baseline starts `at_once`."""
    grid = run.grid or job.schedule.plan.grid
    saving = pb.JobSaving(
        id=job.id,
        run=run if run.slots else None,
        grid=grid,
        start_time=wire.timestamp(_start_of(job, run)),
        power_kw=job.spec.power_kw if job.spec.HasField("power_kw") else None,
        power_estimated=job.spec.power_estimated and not run.HasField("energy_kwh"),
        baseline_grid=home or grid,
        baseline_start_time=wire.timestamp(at_once),
        labels=job.spec.labels,
    )
    if extent := observed.extent(grid):
        saving.basis.CopyFrom(wire.encode_basis(extent.basis))
    if not has_ended(run):
        saving.unknown_reason = "its end is not recorded" if run.slots else "no run is recorded"
        return saving
    ran = slots_of(run)
    saving.duration.seconds = seconds_in(ran)
    if run.HasField("energy_kwh"):
        saving.power_kw = run.energy_kwh * times.HOUR / seconds_in(_lasting(ran))
    try:
        saving.intensity, estimated = observed.mean(grid, _lasting(ran))
        saving.estimated_percent = 100 * estimated
        other = observed.extent(saving.baseline_grid)
        if extent and other and other.basis != extent.basis:
            raise NotReadyError(f"{other.grid} is {other.basis}, and cannot be compared with {grid}")
        baseline = [(at_once, at_once + saving.duration.seconds)]
        saving.baseline_intensity, estimated_at_once = observed.mean(saving.baseline_grid, _lasting(baseline))
        saving.estimated_percent = 100 * (estimated + estimated_at_once) / 2
    except NotReadyError as error:
        saving.unknown_reason = str(error)
    return saving


def _lasting(slots: Sequence[tuple[int, int]]) -> Slots:
    """The slots that take any time. A run of under a second has the intensity of that second."""
    return tuple((start, end) for start, end in slots if end > start) or ((slots[0][0], slots[0][0] + 1),)
