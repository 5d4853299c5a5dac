"""The client's calls about jobs."""

import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from lowtide import wire
from lowtide.data.frames import to_seconds
from lowtide.data.mix import with_intensity
from lowtide.data.series import Basis, Series
from lowtide.data.times import format_age
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, Reason, about
from lowtide.sdk.client import batches, planning, requests, savings
from lowtide.sdk.client.batches import JobList, Timetable
from lowtide.sdk.client.covariates import CovariateTables, covariate_notes, covariate_tables
from lowtide.sdk.client.footprints import Footprint, footprint_of, periods_of
from lowtide.sdk.client.job_options import JobOptions, check_obeyed, checked_labels, job_spec, time_in
from lowtide.sdk.client.planning import Job, Schedule
from lowtide.sdk.client.requests import Data, Span, Time
from lowtide.sdk.client.savings import Savings
from lowtide.sdk.client.tables import Table, as_pandas, is_table
from lowtide.sdk.client.transport import Transport
from lowtide.settings import Refresh
from lowtide.v1 import batches_pb2, footprint_pb2, savings_pb2, scheduling_pb2


class JobCalls:
    """The part of `AsyncClient` that plans jobs, follows them, and accounts for what was emitted."""

    _gateway: Transport

    async def schedule(
        self,
        data: "Data | None" = None,
        covariates: CovariateTables = None,
        *,
        forecasts: "Table | None" = None,
        model: str | None = None,
        coverage: float = 0.95,
        basis: Basis | None = None,
        screening: bool = True,
        **job: Unpack[JobOptions],
    ) -> Schedule:
        """Find the cleanest time and grid for a job.

        The candidates are `data` (stored grids, cloud regions or histories) and `forecasts`, the
        caller's own table of `time, forecast` and optionally `grid` and `upper`. With neither, they
        are all stored grids. Stale ones are then left out, as are those of one table.
        """
        names, sent, stale = _candidates(data, basis, time_in(job.get("start"), job.get("timezone")))
        tables = covariate_tables(covariates)
        request = scheduling_pb2.ScheduleRequest(
            job=job_spec(names, job),
            inputs=requests.forecast_inputs(sent, tables),
            forecasts=None if forecasts is None else planning.own_forecasts(as_pandas(forecasts), basis),
            options=requests.forecast_options({"model": model, "coverage": coverage, "screening": screening}),
            include_forecast=True,
        )
        schedule = (await self._gateway.call("Schedule", request)).schedule
        check_obeyed(request.job, schedule.plan)
        schedule.notes.extend(_notes_on(tables, sent))
        for grid, error in stale.items():
            schedule.errors.add(location=grid, error=wire.encode_error(error))
        return planning.schedule_of(schedule)

    async def schedule_jobs(
        self,
        /,
        jobs: JobList,
        data: "Data | None" = None,
        covariates: CovariateTables = None,
        *,
        max_running: int | Mapping[str, int] | None = None,
        max_power_kw: float | Mapping[str, float] | None = None,
        forecasts: "Table | None" = None,
        model: str | None = None,
        coverage: float = 0.95,
        basis: Basis | None = None,
        screening: bool = True,
        **defaults: Any,
    ) -> Timetable:
        """Plan many jobs together, so that no grid runs more of them at once, or more power, than its limit.

        `jobs` is a table or a list of dicts. Each has the job's keywords of `schedule`, and optionally an `id` and
        the `grids` that it is confined to. Such keywords given here are defaults. The candidates are as in `schedule`.
        A limit holds for each grid, or is given by grid, with `"*"` for the others.
        """
        names, sent, stale = _candidates(data, basis, time_in(defaults.get("start"), defaults.get("timezone")))
        tables = covariate_tables(covariates)
        request = batches_pb2.ScheduleJobsRequest(
            jobs=batches.job_messages(jobs, defaults),
            grids=names,
            inputs=requests.forecast_inputs(sent, tables),
            forecasts=None if forecasts is None else planning.own_forecasts(as_pandas(forecasts), basis),
            options=requests.forecast_options({"model": model, "coverage": coverage, "screening": screening}),
        )
        batches.set_limits(request, running=max_running, power_kw=max_power_kw)
        response = await self._gateway.call("ScheduleJobs", request)
        response.notes.extend(_notes_on(tables, sent))
        return batches.timetable_of(response, stale)

    async def create_job(
        self, grids: str | Sequence[str] = (), *, job_id: str | None = None, **job: Unpack[JobOptions]
    ) -> Job:
        """Store a job, which is re-planned until it starts. With a `job_id`, repeating the call is safe."""
        job_id = job_id or secrets.token_hex(8)  # Made here, so that a retry cannot store the job twice.
        spec = job_spec([grids] if isinstance(grids, str) else grids, job)
        response = await self._gateway.call("CreateJob", scheduling_pb2.CreateJobRequest(job=spec, id=job_id))
        try:
            check_obeyed(spec, response.job.schedule.plan)
        except NotReadyError:
            await self.cancel_job(response.job.id)
            raise
        return planning.job_of(response.job)

    async def job(self, job_id: str) -> Job:
        """A stored job as it stands. Raises `NotFoundError` for an unknown id."""
        return planning.job_of((await self._gateway.call("GetJob", scheduling_pb2.GetJobRequest(id=job_id))).job)

    async def jobs(self, *, labels: Mapping[str, str] | None = None) -> list[Job]:
        """Every stored job, or those with all these labels, by id and without its runners-up."""
        pages = await self._gateway.pages("ListJobs", scheduling_pb2.ListJobsRequest(labels=checked_labels(labels)))
        return [planning.job_of(job) for page in pages for job in page.jobs]

    async def cancel_job(self, job_id: str) -> Job:
        """Withdraw a stored job, unless it has finished. Returns it as it then stands."""
        return planning.job_of((await self._gateway.call("CancelJob", scheduling_pb2.CancelJobRequest(id=job_id))).job)

    async def watch_job(self, job_id: str, *, timeout: float | None = None) -> AsyncIterator[Job]:
        """The job as it stands and on each change, until it starts or is cancelled, or `timeout` seconds pass."""
        async for response in self._gateway.stream("WatchJob", scheduling_pb2.WatchJobRequest(id=job_id), timeout):
            yield planning.job_of(response.job)

    async def record_run(
        self,
        job_id: str,
        *,
        started: Time | None = None,
        ended: Time | None = None,
        pauses: Sequence[tuple[Time, Time]] = (),
        exit_code: int | None = None,
        grid: str | None = None,
        fallback_reason: str = "",
        job: Mapping[str, Any] | None = None,
        energy_kwh: float | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Job:
        """Record when a job really ran and how it ended, for `savings`. Repeating the call is safe.

        A later call with the same start adds to that run, and one that starts after it is a retry. It raises
        `InvalidInputError` if it contradicts what is recorded. Without a start, it gives the latest run its measured
        `energy_kwh`, or the job more `labels`.

        `grid` is where it ran, if not where it was planned. For a job that is not stored, `job` gives the keywords
        of `create_job`, of which `grids` and `start` say where and when it could have started at once. Its
        `timezone` is that of all the times here. `pauses` are pairs of a stop and a restart.
        """
        typed = (started, *(end for pause in pauses for end in pause), ended)
        moments = [requests.timestamp(time_in(time, job.get("timezone") if job else None)) for time in typed]
        slots = [
            scheduling_pb2.Slot(start_time=start, end_time=end)
            for start, end in zip(moments[::2], moments[1::2], strict=True)
            if start or end
        ]
        run = scheduling_pb2.JobRun(
            grid=grid or "", slots=slots, exit_code=exit_code, fallback_reason=fallback_reason, energy_kwh=energy_kwh
        )
        spec = None if job is None else batches.spec_of(job)
        request = scheduling_pb2.RecordRunRequest(id=job_id, run=run, job=spec, labels=checked_labels(labels))
        return planning.job_of((await self._gateway.call("RecordRun", request)).job)

    async def savings(
        self,
        *,
        start: Time | None = None,
        end: Time | None = None,
        power_kw: float | None = None,
        labels: Mapping[str, str] | None = None,
        estimate_gaps: bool = True,
    ) -> Savings:
        """What the jobs that started from `start` until before `end` emitted, against starting at once.

        `power_kw` is the draw of the jobs that stated none. With `labels`, only the jobs that have them all count.
        Without `estimate_gaps`, a job over an hour that was not observed is in no total.
        """
        request = savings_pb2.ListSavingsRequest(
            start_time=requests.timestamp(start),
            end_time=requests.timestamp(end),
            labels=checked_labels(labels),
            estimate_gaps=estimate_gaps,
        )
        pages = await self._gateway.pages("ListSavings", request)
        return savings.savings_of([saving for page in pages for saving in page.savings], power_kw)

    async def footprint(
        self,
        meter: "Table",
        grid: "Data",
        *,
        timezone: str | None = None,
        shift_percent: float | None = None,
        within: Span | None = None,
        model: str | None = None,
        screening: bool = True,
    ) -> Footprint:
        """What a meter's electricity emitted on a stored grid, or by a history of one.

        `meter` has `time`, `energy_kwh` and optionally `end`. `timezone` is that of the months. With `shift_percent`,
        it also says what delaying that share of the use to the cleanest hour `within` a time would have saved.
        """
        series = requests.as_series(grid, None)
        if len(series) != 1:
            raise InvalidInputError("a meter is on one grid")
        edges, energy = periods_of(as_pandas(meter))
        request = footprint_pb2.ComputeFootprintRequest(
            input=next(requests.forecast_inputs(series, None)),
            edge_unix_seconds=edges.tolist(),
            energy_kwh=energy.tolist(),
            time_zone=timezone or "",
            options=requests.forecast_options({"model": model, "screening": screening}),
        )
        if shift_percent is not None or within is not None:
            request.shift.CopyFrom(
                footprint_pb2.Shift(share_percent=shift_percent or 0, within=requests.duration(within))
            )
        return footprint_of(await self._gateway.call("ComputeFootprint", request))


def _notes_on(covariates: Sequence[pd.DataFrame], sent: Sequence[Series]) -> list[str]:
    if covariates and not sent:
        return ["the covariates were not used: a stored grid is planned on its own; push them to it"]
    return covariate_notes(covariates)


def _candidates(
    data: "Data | None", basis: Basis | None, start: Time | None
) -> tuple[list[str], list[Series], dict[str, LowtideError]]:
    """The names of stored grids, the series to send, and why others of the same table are left out."""
    series = [] if data is None else requests.as_series(data, basis)
    stale = stale_among(series, Refresh(), start) if is_table(data) else {}
    names = [one for one in series if isinstance(one, str)]
    return names, [one for one in series if not isinstance(one, str) and one.grid not in stale], stale


def stale_among(candidates: Sequence[Series | str], refresh: Refresh, start: Time | None) -> dict[str, LowtideError]:
    """The series that end too long before the newest, or before an earlier `start`, each with the reason."""
    sent = [one for one in candidates if isinstance(one, Series)]
    if len(sent) < 2:
        return {}
    ends = [with_intensity(series, {}).trimmed().end for series in sent]
    newest = max(ends) if start is None else min(max(ends), int(to_seconds([start])[0]))
    stale = {}
    for series, end in zip(sent, ends, strict=True):
        if refresh.is_stale(newest - end, series.step):
            reason = f"it is stale: it ends {format_age(newest - end)} before the others; name it to have it ranked"
            stale[series.grid] = about(series.grid, NotReadyError(reason, reason=Reason.STALE_DATA))
    return stale
