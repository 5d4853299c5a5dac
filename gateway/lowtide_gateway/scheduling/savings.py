"""What jobs really emitted, against starting at once."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import UNIT
from lowtide.data.slots import Slots, seconds_in
from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError
from lowtide.modelling.past import scaled
from lowtide.serving.database import Database
from lowtide.settings import Settings
from lowtide.v1 import savings_pb2 as pb
from lowtide.v1.scheduling_pb2 import JOB_STATE_CANCELLED, Job
from lowtide_gateway.scheduling.demands import demand_of
from lowtide_gateway.scheduling.jobs import page_size
from lowtide_gateway.scheduling.planner import Curve
from lowtide_gateway.scheduling.ranking import slots_of
from lowtide_gateway.scheduling.runs import has_ended
from lowtide_gateway.store import jobs, observations, suspects
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.regions import Regions

_STRETCH = 28 * times.DAY  # Observations are read and screened by the stretch, which a page's jobs then share.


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
            found, next_token = jobs.page(connection, request.page_token, size)
            observed = _Observed(connection, self._settings.screens)
            stored = self._regions.stored_for(connection, {job.spec.grids[0] for job in found if job.spec.grids})
            response = pb.ListSavingsResponse(unit=UNIT, next_page_token=next_token)
            for job in found:
                if _has_begun(job) and since <= _start_of(job) < until:
                    home = self._regions.resolve(job.spec.grids[0], stored) if job.spec.grids else ""
                    response.savings.append(_saving(job, home, observed))
            return response

        return await self._database.read(read, bulk=True)


class _Observed:
    """The stored values that can be trusted, each read once."""

    def __init__(self, connection: sa.Connection, screens: Callable[[str], bool]) -> None:
        self._connection = connection
        self._screens = screens
        self.extent = cache(partial(observations.find, connection))
        self._stretch = cache(self._read)

    def mean(self, grid: str, slots: Slots) -> float:
        """The mean intensity over the slots. Raises NotReadyError, with the reason, unless all of it is observed."""
        extent = self.extent(grid)
        if not extent:
            raise NotReadyError(f"no grid {grid!r} is stored")
        if slots[-1][1] > extent.stop:
            raise NotReadyError(f"{grid} is observed only until {format_time(extent.stop)}")
        length = scaled(_STRETCH, extent.step)
        total = 0.0 if slots[0][0] >= extent.start else math.nan
        for start, end in slots:
            for first in range(start // length * length, end, length):
                if math.isnan(total):
                    break
                part = ((max(start, first), min(end, first + length)),)
                total += self._stretch(extent, first, first + length).mean(part) * seconds_in(part)
        if math.isnan(total):
            during = f"{format_time(slots[0][0])} and {format_time(slots[-1][1])}"
            raise NotReadyError(f"{grid} has a gap or a suspect value between {during}")
        return total / seconds_in(slots)

    def _read(self, extent: Extent, start: int, end: int) -> Curve:
        end = min(end, extent.stop)
        series = suspects.trusted(self._connection, extent, start, end, screening=self._screens(extent.grid))
        return Curve(series.start, series.step, series.values)


def _start_of(job: Job) -> int:
    return (job.run.slots or job.schedule.plan.slots)[0].start_time.seconds


def _has_begun(job: Job) -> bool:
    return job.HasField("run") or (job.state != JOB_STATE_CANCELLED and _start_of(job) <= times.now())


def _first_allowed_start(job: Job) -> int:
    earliest = job.spec.earliest_start_time.seconds
    try:
        return demand_of(job.spec, earliest).at_once[0][0]
    except LowtideError:  # It never fitted, and ran as soon as it could.
        return _start_of(job)


def _saving(job: Job, home: str, observed: _Observed) -> pb.JobSaving:
    """`home` is the grid that the job named first, if it named any."""
    grid = job.run.grid or job.schedule.plan.grid
    at_once = _first_allowed_start(job)
    saving = pb.JobSaving(
        id=job.id,
        run=job.run if job.HasField("run") else None,
        grid=grid,
        start_time=wire.timestamp(_start_of(job)),
        power_kw=job.spec.power_kw if job.spec.HasField("power_kw") else None,
        baseline_grid=home or grid,
        baseline_start_time=wire.timestamp(at_once),
    )
    if extent := observed.extent(grid):
        saving.basis.CopyFrom(wire.encode_basis(extent.basis))
    if not has_ended(job.run):
        saving.unknown_reason = "its end is not recorded" if job.run.slots else "no run is recorded"
        return saving
    ran = slots_of(job.run)
    saving.duration.seconds = seconds_in(ran)
    try:
        saving.intensity = observed.mean(grid, _lasting(ran))
        other = observed.extent(saving.baseline_grid)
        if extent and other and other.basis != extent.basis:
            raise NotReadyError(f"{other.grid} is {other.basis}, and cannot be compared with {grid}")
        baseline = [(at_once, at_once + saving.duration.seconds)]
        saving.baseline_intensity = observed.mean(saving.baseline_grid, _lasting(baseline))
    except NotReadyError as error:
        saving.unknown_reason = str(error)
    return saving


def _lasting(slots: Sequence[tuple[int, int]]) -> Slots:
    """The slots that take any time. A run of under a second has the intensity of that second."""
    return tuple((start, end) for start, end in slots if end > start) or ((slots[0][0], slots[0][0] + 1),)
