"""Finds each candidate's forecast, then ranks them."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.arrays import round_up
from lowtide.data.series import check_grid_id
from lowtide.data.times import DAY, HOUR, format_age
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, NotReadyError, OverloadedError, Reason
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.serving.database import Database
from lowtide.serving.tasks import gather_or_cancel
from lowtide.serving.workers import raise_if_cancelled, run_in_worker
from lowtide.settings import Settings
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide.v1 import scheduling_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast, ForecastInput
from lowtide_gateway.forecasting import ForecastHandler, add_fallbacks, end_of, fallback, usable_series
from lowtide_gateway.scheduling.demands import check_not_pooled, check_spec, demand_of
from lowtide_gateway.scheduling.pricing import uses_stored_prices
from lowtide_gateway.scheduling.ranking import Candidate, expected_curve, rank, slots_of
from lowtide_gateway.store import forecasts, observations, prices
from lowtide_gateway.store.extents import Extent
from lowtide_gateway.store.regions import Regions

_RECENT = 4 * DAY  # Sent data that ended longer ago than this is history, and is planned on its own clock.
_LONGEST_STEP = 366 * DAY


@dataclass(frozen=True)
class StoredCandidates:
    """The stored grids that a job may run on, by location."""

    current: Mapping[str, tuple[str, Forecast | None]]  # The grid's id, and its current forecast if it has one.
    stale: Mapping[str, LowtideError]  # Those that are not ranked, each with the reason.
    existing: Container[str]  # Those of these grids that are in the store.

    @property
    def left_out(self) -> list[Candidate]:
        """The stale grids. They go last, as savings are against the first candidate."""
        return [Candidate(grid, reason) for grid, reason in self.stale.items()]


class Scheduler:
    """Plans a job once, and stores nothing about it."""

    def __init__(
        self, settings: Settings, database: Database, regions: Regions, forecast_handler: ForecastHandler
    ) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions
        self._forecast_handler = forecast_handler
        self.screens = settings.screens

    async def schedule(self, request: pb.ScheduleRequest) -> pb.Schedule:
        """Rank the request's stored grids, sent series and own forecasts, forecasting where that is needed.

        A candidate that fails is listed in the schedule's errors. Raises if the request is invalid or too large, or
        if no candidate can take the job.
        """
        spec = request.job
        check_spec(spec)
        check_not_pooled(spec)
        now = math.ceil(times.now())
        self._check_count(request)
        if spec.HasField("earliest_start_time"):
            earliest = wire.instant(spec.earliest_start_time)
        else:
            earliest = await default_start(request, now)
        demand = demand_of(spec, earliest)
        candidates = await self.candidates(request, demand.earliest, demand.deadline, now)

        def ranked() -> pb.Schedule:
            schedule = rank(candidates, spec, demand)
            if request.include_forecast:
                schedule.forecast.CopyFrom(_forecast_behind(schedule.plan, candidates))
            return schedule

        return await run_in_worker(ranked)

    async def candidates(self, request: pb.ScheduleRequest, earliest: int, deadline: int, now: int) -> list[Candidate]:
        """The request's stored grids, sent series and own forecasts, each with a forecast for this range of time."""
        self._check_count(request)
        stored, sent = await gather_or_cancel(
            self._stored(request, earliest, deadline, now),
            self._sent(request, earliest, deadline, now),
        )
        own = await run_in_worker(lambda: list(map(_own_candidate, request.forecasts))) if request.forecasts else []
        if uses_stored_prices(request.job):
            return await self._database.read(
                partial(with_stored_prices, candidates=[*stored, *sent, *own], since=earliest), bulk=True
            )
        return [*stored, *sent, *own]

    async def extended(self, current: Forecast, deadline: int) -> Forecast:
        """A stored grid's current forecast made again, to reach the deadline. If that fails, the current one."""
        request = pb.ScheduleRequest(options=pipeline_pb2.ForecastOptions(coverage=self._settings.refresh.coverage))
        inputs = [ForecastInput(series=common_pb2.Series(grid=current.grid))]
        try:
            [made] = await self._forecast(request, inputs, current.issue_time.seconds, deadline, stateless=False)
        except LowtideError:
            return current
        return current if isinstance(made, LowtideError) else made

    def stored_candidates(self, connection: sa.Connection, locations: Sequence[str], as_of: int) -> StoredCandidates:
        """What the store has for a job that names these locations. With none, for every stored grid."""
        if not locations:
            extents = observations.extents(connection)
            stale = self._stale(extents.values(), as_of)
            found = forecasts.current(connection)
            return StoredCandidates(
                {grid: (grid, found.get(grid)) for grid in extents if grid not in stale}, stale, set(extents)
            )
        stored = self._regions.stored_for(connection, locations)
        grids = {location: self._regions.resolve(location, stored) for location in locations}
        held = stored.intersection(grids.values())
        found = forecasts.current(connection, held)
        return StoredCandidates({location: (grid, found.get(grid)) for location, grid in grids.items()}, {}, held)

    def is_stale(self, connection: sa.Connection, grid: str, as_of: int) -> bool:
        """Whether a job that names no grid leaves this one out."""
        return bool(self._stale(observations.some(connection, [grid]).values(), as_of))

    def _check_count(self, request: pb.ScheduleRequest) -> None:
        if len(request.job.grids) + len(request.inputs) + len(request.forecasts) > self._settings.limits.batch_series:
            raise OverloadedError(f"a job has at most {self._settings.limits.batch_series:,} candidates")

    def _stale(self, extents: Iterable[Extent], as_of: int) -> dict[str, LowtideError]:
        stale: dict[str, LowtideError] = {}
        for extent in extents:
            age = as_of - (extent.trusted_stop if self._settings.screens(extent.grid) else extent.stop)
            if self._settings.refresh.is_stale(age, extent.step):
                data = "data" if age == as_of - extent.stop else "last value that is not suspect"
                reason = f"it is stale: its {data} is {format_age(age)} old; name it to have it ranked"
                stale[extent.grid] = NotReadyError(reason, reason=Reason.STALE_DATA)
        return stale

    async def _stored(self, request: pb.ScheduleRequest, earliest: int, deadline: int, now: int) -> list[Candidate]:
        """The stored grids as candidates. One whose current forecast will not do is forecast again.

        If that fails and no model was named, the current forecast stands in, with a note.
        """
        if not _uses_store(request):
            return []
        issued = min(earliest, now)
        needed_until = min(deadline, now + MAX_HORIZON)
        fresh_since = now - 2 * max(HOUR, self._settings.refresh.every)  # With an older one, a refresh was missed.

        def read(connection: sa.Connection) -> tuple[StoredCandidates, list[str]]:
            stored = self.stored_candidates(connection, request.job.grids, issued)
            lacking = [
                grid
                for grid, current in dict(stored.current.values()).items()
                if not (current and _is_reusable(current, request, earliest, needed_until, fresh_since))
            ]
            return stored, lacking

        stored, lacking = await self._database.read(read, bulk=len(request.job.grids) != 1)
        if not (stored.current or stored.stale):
            raise NotFoundError("no grid is stored; import or fetch one first")
        made: dict[str, Forecast | LowtideError] = {}
        if lacking:
            inputs = [ForecastInput(series=common_pb2.Series(grid=grid)) for grid in lacking]
            results = await self._forecast(request, inputs, issued, deadline, stateless=False)
            made = dict(zip(lacking, results, strict=True))
        return await run_in_worker(_as_candidates, stored, made, now, may_fall_back=not request.options.model)

    async def _sent(self, request: pb.ScheduleRequest, earliest: int, deadline: int, now: int) -> list[Candidate]:
        """The series sent with the request as candidates, each forecast without storing anything."""
        if not request.inputs:
            return []
        data_end = max(await run_in_worker(_data_ends, request.inputs), default=earliest)
        is_recent = data_end <= now < data_end + _RECENT
        present = now if is_recent else data_end
        # A job that starts before then is forecast from its start, which hides the later data.
        issued = min(earliest, present)
        made = await self._forecast(request, request.inputs, issued, deadline, stateless=True)
        return [Candidate(one.series.grid, forecast) for one, forecast in zip(request.inputs, made, strict=True)]

    async def _forecast(
        self, request: pb.ScheduleRequest, inputs: Sequence[ForecastInput], issued: int, deadline: int, stateless: bool
    ) -> list[Forecast | LowtideError]:
        """Each input's forecast from `issued` to the deadline or the longest horizon, or its error."""
        asked = pipeline_pb2.ForecastRequest(
            inputs=inputs, options=request.options, issue_time=wire.timestamp(issued), stateless=stateless
        )
        asked.options.horizon.seconds = min(MAX_HORIZON, round_up(deadline - issued, HOUR))
        results = await self._forecast_handler.forecast_each(asked)
        return [wire.decode_error(result.error) if result.HasField("error") else result.forecast for result in results]


def with_stored_prices(connection: sa.Connection, candidates: Sequence[Candidate], since: int) -> list[Candidate]:
    """Each with what its grid's prices tell of the time from `since` on."""
    return [
        replace(one, stored_prices=prices.read(connection, one.forecast.grid, since))
        if isinstance(one.forecast, Forecast)
        else one
        for one in candidates
    ]


def _is_reusable(
    forecast: Forecast, request: pb.ScheduleRequest, earliest: int, until: int, fresh_since: float
) -> bool:
    """Whether a current forecast is of the kind asked for, spans the job and is fresh."""
    options = request.options
    if options.model or options.mode or options.skip_screening:
        return False
    if request.job.use_upper_bound and options.coverage not in (0, forecast.interval.coverage):
        return False
    spans_job = forecast.start_time.seconds <= earliest and end_of(forecast) >= until
    return spans_job and forecast.issue_time.seconds >= fresh_since


def _as_candidates(
    stored: StoredCandidates, made: Mapping[str, Forecast | LowtideError], now: int, *, may_fall_back: bool
) -> list[Candidate]:
    """Each grid with the forecast that was `made` for it, or else with its current one."""
    candidates = []
    for location, (grid, current) in stored.current.items():
        forecast = made.get(grid, current)
        assert forecast is not None
        if isinstance(forecast, LowtideError) and current and may_fall_back:
            age = format_age(now - current.issue_time.seconds)
            add_fallbacks(current, [fallback(f"on the stored forecast from {age} ago", forecast)])
            forecast = current
        candidates.append(Candidate(location, forecast))
    return candidates + stored.left_out


def _data_ends(inputs: Sequence[ForecastInput]) -> list[int]:
    ends = []
    for one in inputs:
        raise_if_cancelled()
        try:
            ends.append(usable_series(one.series, {}).trimmed().end)
        except LowtideError:
            continue  # It fails in its own result.
    return ends


def _uses_store(request: pb.ScheduleRequest) -> bool:
    return bool(request.job.grids) or not (request.inputs or request.forecasts)


def _forecast_behind(plan: pb.Plan, candidates: Sequence[Candidate]) -> Forecast:
    """The forecast that a plan was made on. A stored grid and a sent series may share a name."""
    named = [one.forecast for one in candidates if one.location == plan.location and isinstance(one.forecast, Forecast)]
    curves = ((one, expected_curve(one, use_mean)) for one in named for use_mean in (True, False))
    return next(one for one, curve in curves if curve.mean(slots_of(plan)) == plan.mean_intensity)


async def default_start(request: pb.ScheduleRequest, now: int) -> int:
    """The earliest start of a job that names none.

    That is now, unless all its data is sent and does not bear on the present. Then it is where its forecasts begin.
    """
    if _uses_store(request):
        return now
    return await run_in_worker(_start_for_sent_data, request, now)


def _start_for_sent_data(request: pb.ScheduleRequest, now: int) -> int:
    data_ends = _data_ends(request.inputs)
    starts = data_ends + [forecast.start_time.seconds for forecast in request.forecasts]
    ends = [end + _RECENT for end in data_ends] + [end_of(forecast) for forecast in request.forecasts]
    first = max(starts, default=now) if request.inputs else min(starts)
    return now if first <= now < max(ends, default=0) else first


def _own_candidate(forecast: Forecast) -> Candidate:
    """A caller's forecast, checked."""
    try:
        check_grid_id(forecast.grid)
        wire.instant(forecast.start_time)
        if not forecast.values or not 0 < forecast.step.seconds <= _LONGEST_STEP or not forecast.HasField("start_time"):
            raise InvalidInputError("its forecast needs a start, a positive step and values")
        if len(forecast.interval.upper) not in (0, len(forecast.values)):
            raise InvalidInputError("its upper bound and its forecast differ in length")
        values, mean = wire.floats(forecast.values), wire.floats(forecast.mean)
        if forecast.mean and not np.array_equal(np.isnan(mean), np.isnan(values)):
            raise InvalidInputError("its mean and its forecast differ in length or in their gaps")
        values = np.concatenate([values, mean, wire.floats(forecast.interval.upper)])
        if np.isinf(values).any() or (values < 0).any():
            raise InvalidInputError("its forecast has a negative or infinite value")
    except LowtideError as error:
        return Candidate(forecast.grid, error)
    return Candidate(forecast.grid, forecast)
