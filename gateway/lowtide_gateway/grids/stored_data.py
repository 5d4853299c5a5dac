"""The gateway's answers from and to the store."""

import asyncio
import threading
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import aclosing, closing
from functools import partial

import numpy as np
import sqlalchemy as sa
from google.protobuf.duration_pb2 import Duration

from lowtide import wire
from lowtide.data import times
from lowtide.data.covariates import Run
from lowtide.data.mix import SOURCES
from lowtide.data.series import MAX_STEPS, Series, check_grid_id
from lowtide.data.times import format_age, format_time
from lowtide.data.zones import zone_with_id
from lowtide.errors import (
    TOO_MANY_STEPS,
    DeadlineError,
    InvalidInputError,
    NotFoundError,
    NotReadyError,
    OverloadedError,
    Reason,
    concerning,
)
from lowtide.serving.database import Database
from lowtide.serving.logs import get_logger
from lowtide.serving.tasks import Background
from lowtide.serving.workers import run_in_worker
from lowtide.settings import GridSettings, Settings
from lowtide.v1 import common_pb2, upkeep_pb2
from lowtide.v1 import grids_pb2 as pb
from lowtide.v1.outlooks_pb2 import ListForecastsRequest
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide.v1.scheduling_pb2 import PushPricesRequest
from lowtide_gateway.fetching import taken_over_note
from lowtide_gateway.forecasting import accuracy_of, end_of, values_at
from lowtide_gateway.grids.spool import Spool
from lowtide_gateway.store import blocks, covariates, fetches, forecasts, observations, prices, refreshes, suspects
from lowtide_gateway.store.extents import Extent, check_end
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.regions import Regions
from lowtide_gateway.store.watching import Watcher

_FOREVER = 2**62
_VALUES_PER_STEP = 5  # A forecast's step holds about so many: its value, bounds and weights.
_SHORT_STEPS = 50_000  # A longer history is read in bulk.
_EVERY_GRID = ""  # What a stream watches if it names none. It is no grid's id.
_log = get_logger("grids")


class GridHandler:
    """`grids.proto` says what each method takes and gives."""

    def __init__(self, settings: Settings, database: Database, regions: Regions, background: Background) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions
        self.watcher = Watcher(database, background, _versions)

    async def describe(self) -> pb.ListGridsResponse:
        def read(connection: sa.Connection) -> pb.ListGridsResponse:
            return pb.ListGridsResponse(grids=describe_grids(connection, forecasts.current(connection), self._settings))

        return await self._database.read(read)

    async def history(self, request: pb.GetHistoryRequest) -> pb.GetHistoryResponse:
        start, end = range_of(request)

        def locate(connection: sa.Connection) -> tuple[Extent, int, int]:
            extent = self._regions.require(connection, request.grid)
            first, stop = max(start, extent.start), min(end, extent.stored_stop)
            self._check_size(connection, extent, first, stop, request.include_mix)
            return extent, first, stop

        def read(connection: sa.Connection) -> pb.GetHistoryResponse:
            return self._history(connection, *locate(connection), request.include_mix)

        def read_if_short(connection: sa.Connection) -> pb.GetHistoryResponse | None:
            extent, first, stop = locate(connection)
            is_short = stop - first <= _SHORT_STEPS * extent.step
            return self._history(connection, extent, first, stop, request.include_mix) if is_short else None

        return await self._database.read(read_if_short) or await self._database.read(read, bulk=True)

    async def forecast(self, request: pb.GetForecastRequest) -> pb.GetForecastResponse:
        forecast = await self._database.read(lambda connection: self._find(connection, request))
        now = times.now()
        if request.omit_interval:
            forecast.ClearField("interval")
        if not request.HasField("issue_time") and end_of(forecast) <= now:
            forecast.notes.append(
                f"this forecast ended {format_age(now - end_of(forecast))} ago; no refresh has run since"
            )
        return pb.GetForecastResponse(forecast=forecast, data_age=_age(now, forecast.data_end_time.seconds))

    async def accuracy(self, request: pb.GetAccuracyRequest) -> pb.GetAccuracyResponse:
        def read(connection: sa.Connection) -> tuple[Forecast, Series]:
            forecast = self._find(connection, request.forecast)
            extent = observations.require(connection, forecast.grid)
            return forecast, blocks.read_series(
                connection, extent, forecast.start_time.seconds, end_of(forecast), mix=False
            )

        forecast, observed = await self._database.read(read)
        accuracy = accuracy_of([forecast], observed)
        missing = np.isnan(observed.values)
        if not accuracy or (missing.any() and not request.allow_partial):
            issued = format_time(forecast.issue_time.seconds)
            first = format_time(int(observed.times[missing][0]))
            message = (
                f"the forecast of {forecast.grid!r} issued at {issued} has no true value for {missing.sum()} of its "
                f"{len(missing)} steps, first at {first}"
            )
            if accuracy:
                message += "; ask for a partial score to use the rest"
            raise NotReadyError(message)
        return pb.GetAccuracyResponse(accuracy=accuracy, forecast=forecast)

    async def push(self, request: pb.PushObservationsRequest) -> pb.PushObservationsResponse:
        named = await asyncio.to_thread(lambda: {series.grid for series in request.series})
        changes = await self._store(named, request.series)
        return pb.PushObservationsResponse(
            added_count=changes.added, revised_count=changes.revised, notes=changes.notes
        )

    async def import_all(self, parts: AsyncIterator[pb.ImportObservationsRequest]) -> pb.ImportObservationsResponse:
        """Gathered first and written at once, so that a slow sender holds no lock."""
        with closing(Spool(self._settings.limits.import_mb)) as spool:
            async for part in parts:
                await asyncio.to_thread(spool.add, part)
                if part.last:
                    changes = await self._store(spool.grids, spool.series())
                    return pb.ImportObservationsResponse(
                        added_count=changes.added, revised_count=changes.revised, notes=changes.notes
                    )
        raise InvalidInputError("the import ended before its last part, and nothing was stored")

    async def push_covariates(self, request: pb.PushCovariatesRequest) -> pb.PushCovariatesResponse:
        runs = await run_in_worker(_decode_runs, request.grids)

        def write(connection: sa.Connection) -> None:
            covariates.write(connection, runs)
            refreshes.mark_due(connection, observations.some(connection, runs))

        await self._database.write(write)
        return pb.PushCovariatesResponse()

    async def push_prices(self, request: PushPricesRequest) -> None:
        if not request.prices:
            raise InvalidInputError("the request holds no prices")
        decoded = await run_in_worker(lambda: [(table.grid, prices.decode_prices(table)) for table in request.prices])

        def write(connection: sa.Connection) -> None:
            by_grid = [(self._regions.require(connection, name).grid, own) for name, own in decoded]
            for grid, own in sorted(by_grid, key=lambda pair: pair[0]):  # Locks are taken in one order.
                prices.write(connection, grid, own)
                fetches.forget_prices(connection, grid)
            refreshes.mark_due(connection, dict(by_grid))  # Its jobs are re-planned after that.

        await self._database.write(write)

    async def export_covariates(
        self, request: upkeep_pb2.ExportCovariatesRequest
    ) -> AsyncIterator[upkeep_pb2.ExportCovariatesResponse]:
        check_grid_id(request.grid)

        def first_page(connection: sa.Connection) -> tuple[str, list[common_pb2.CovariateRun]]:
            # Covariates may be stored before their grid is.
            stored = self._regions.stored_for(connection, [request.grid])
            for grid in (request.grid, self._regions.resolve(request.grid, stored)):
                if runs := covariates.page(connection, grid, issued_after=-1):
                    return grid, runs
            raise NotFoundError(f"no covariates are stored for {request.grid!r}")

        grid, runs = await self._database.read(first_page)
        while runs:
            yield upkeep_pb2.ExportCovariatesResponse(grid=grid, runs=runs)
            last_issue = runs[-1].issue_time.seconds
            runs = await self._database.read(partial(covariates.page, grid=grid, issued_after=last_issue))

    async def watch(self, request: pb.WatchForecastsRequest) -> AsyncIterator[pb.WatchForecastsResponse]:
        most = self._settings.limits.batch_series
        if len(request.grids) > most:
            raise OverloadedError(f"a stream names at most {most:,} grids; name none to watch all")
        candidates = await run_in_worker(lambda: [self._regions.candidate_ids(name) for name in set(request.grids)])
        watched = {grid for ids in candidates for grid in ids} if candidates else {_EVERY_GRID}
        sent: dict[str, int] = {}
        async with aclosing(self.watcher.snapshots(watched)) as snapshots:
            async for versions in snapshots:
                meant = (next((grid for grid in ids if grid in versions), "") for ids in candidates)
                wanted = {grid: versions[grid] for grid in meant if grid} if candidates else versions
                # A grid that is deleted and stored again counts its versions anew.
                sent = {grid: version for grid, version in sent.items() if grid in wanted}
                for changed in pages([grid for grid, version in wanted.items() if version != sent.get(grid)]):
                    for grid, version, forecast in await self._database.read(partial(_versioned, grids=changed)):
                        if version != sent.get(grid):
                            sent[grid] = version
                            yield pb.WatchForecastsResponse(forecast=forecast)

    def _check_size(self, connection: sa.Connection, extent: Extent, start: int, end: int, mix: bool) -> None:
        """Raise OverloadedError if a history of this range would hold too many values."""
        most = _VALUES_PER_STEP * self._settings.limits.answer_steps
        steps = extent.index(end - 1) + 1 - extent.index(start)
        might_be_over = mix and steps <= MAX_STEPS and steps * (1 + len(SOURCES)) > most
        columns = 1 + len(blocks.sources_in(connection, extent, start, end)) if might_be_over else 1
        if steps * columns > most and steps <= MAX_STEPS:  # Beyond that, no limit would let it be read.
            size = f"{steps:,} steps" + (f" in each of {columns} columns" if columns > 1 else "")
            raise OverloadedError(
                f"{TOO_MANY_STEPS}: that range holds {size}, and an answer at most {most:,} values "
                "(five times limits.answer_steps); ask for a shorter one",
                reason=Reason.TOO_MANY_STEPS,
            )

    def _history(
        self, connection: sa.Connection, extent: Extent, start: int, end: int, mix: bool
    ) -> pb.GetHistoryResponse:
        suspect = np.zeros(0, bool)
        if self._settings.screens(extent.grid) and start < end:
            series, screened = suspects.read(connection, extent, start, end)
            suspect = screened.suspect
        else:
            series = blocks.read_series(connection, extent, start, end, mix=mix)
        if np.isnan(series.values).all():
            held = f"it runs from {format_time(extent.start)} to {format_time(extent.stored_stop)}"
            raise NotFoundError(f"grid {extent.grid!r} has no observation in that range; {held}")
        response = pb.GetHistoryResponse(series=wire.encode_series(series, mix=mix))
        if suspect.any():
            wire.extend(response.series, "suspect", suspect)
        return response

    async def _store(self, named: Collection[str], messages: Iterable[common_pb2.Series]) -> observations.Changes:
        """Store the series of the grids `named`. The notes have one for each zone that is then no longer fetched."""
        if not named:
            raise InvalidInputError("the request holds no series")
        has_left = threading.Event()

        def decoded() -> Iterator[Series]:
            for message in messages:
                if has_left.is_set():
                    raise DeadlineError("the call has ended, and nothing was stored")
                with concerning(message.grid):
                    series = wire.decode_series(message)
                yield series

        def write(connection: sa.Connection) -> tuple[observations.Changes, dict[str, str]]:
            changes = observations.write(connection, named, decoded(), self._settings)
            if not (changes.added or changes.revised):
                return changes, {}
            taken_over = fetches.mark_user_owned(connection, named)
            refreshes.mark_due(connection, named)
            return changes, taken_over

        try:
            changes, taken_over = await self._database.write(write)
        finally:
            has_left.set()
        stopped = [grid for grid in taken_over if not self._settings.grids.get(grid, GridSettings()).provider]
        notes = [taken_over_note(zone, taken_over[grid]) for grid in stopped if (zone := zone_with_id(grid))]
        for note in notes:
            _log.warning(note)  # A program that pushes may never read its notes.
        changes.notes += notes
        return changes

    def _find(self, connection: sa.Connection, request: pb.GetForecastRequest) -> Forecast:
        dated = request.HasField("issue_time")
        check_grid_id(request.grid)
        if not request.model.isprintable():
            raise InvalidInputError(f"unknown model {request.model!r}", reason=Reason.UNKNOWN_MODEL)
        current = {} if dated or request.model else forecasts.current(connection, [request.grid])
        if current:
            return current[request.grid]
        grid = self._regions.require(connection, request.grid).grid
        first = wire.instant(request.earliest_issue_time)
        last = wire.instant(request.issue_time) if dated else _FOREVER
        forecast = forecasts.latest(connection, grid, first, last, request.model)
        # A what-if answers to its own time or period, and otherwise only where there is no other forecast at all.
        named_since = first or last
        if dated and not forecasts.latest(connection, grid, named_since, last, request.model):
            named = forecasts.latest_what_if(connection, grid, named_since, last, request.model, ahead_of_time=True)
            forecast = named or forecast
        if not forecast:
            forecast = forecasts.latest_what_if(connection, grid, first, last, request.model, ahead_of_time=False)
        if forecast:
            return forecast
        message = f"grid {grid!r} has no stored forecast"
        if dated:
            message += f" issued by {format_time(last)}"
        if dated and first:
            message += f" and since {format_time(first)}"
        raise NotFoundError(message, reason=Reason.FORECAST_NOT_FOUND)


def range_of(request: pb.GetHistoryRequest | ListForecastsRequest) -> tuple[int, int]:
    """The request's start and end, either of which may be open."""
    start = wire.instant(request.start_time)
    end = wire.instant(request.end_time) if request.HasField("end_time") else _FOREVER
    if end <= start:
        raise InvalidInputError("the range ends before it starts")
    return start, end


def describe_grids(connection: sa.Connection, current: Mapping[str, Forecast], settings: Settings) -> Sequence[pb.Grid]:
    """Every stored or configured grid, by id. `current` has their forecasts."""
    extents = observations.extents(connection)
    states = refreshes.states(connection)
    now = times.now()
    described = []
    for grid in sorted(extents | states):
        error, accuracy = states.get(grid, ("", None))
        entry = pb.Grid(id=grid, refresh_error=error, recent_accuracy=accuracy)
        described.append(entry)
        intensity = np.nan
        if forecast := current.get(grid):
            entry.forecast_issue_time.CopyFrom(forecast.issue_time)
            entry.model.CopyFrom(forecast.model)
            intensity = values_at(forecast, np.array([int(now)]))[0]
        extent = extents.get(grid)
        entry.future_count = extent.future if extent else 0
        if extent and extent.observed:
            extent = suspects.with_summary(connection, extent, screening=settings.screens(grid))
            entry.suspect_count = extent.suspect or 0
            entry.trusted_end_time.seconds = extent.trusted_stop
            entry.basis.CopyFrom(wire.encode_basis(extent.basis))
            entry.notes.extend(extent.notes)
            entry.step.seconds = extent.step
            entry.start_time.seconds = extent.start
            entry.end_time.seconds = extent.stop
            entry.observed_count = extent.observed
            entry.data_age.CopyFrom(_age(now, extent.stop))
            if now < extent.trusted_stop:
                [observed] = blocks.read_series(connection, extent, int(now), int(now) + 1, mix=False).values
                intensity = intensity if np.isnan(observed) else observed
        if not np.isnan(intensity):
            entry.intensity_now = intensity
    return described


def _versions(connection: sa.Connection, watched: Collection[str]) -> dict[str, int]:
    return refreshes.versions(connection, None if _EVERY_GRID in watched else watched)


def _versioned(connection: sa.Connection, grids: Sequence[str]) -> list[tuple[str, int, Forecast]]:
    versions = refreshes.versions(connection, grids)
    return [(grid, versions.get(grid, 0), forecast) for grid, forecast in forecasts.current(connection, grids).items()]


def _decode_runs(entries: Iterable[pb.GridCovariates]) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {}
    for entry in entries:
        with concerning(entry.grid):
            check_grid_id(entry.grid)
            own = wire.decode_runs(entry.runs).runs
            check_end(max((run.end for run in own), default=0))
            runs.setdefault(entry.grid, []).extend(own)
    return runs


def _age(now: float, since: int) -> Duration:
    return wire.duration(max(0, int(now) - since))
