"""DeleteGrid and RenameGrid, across the gateway's store and the conformal service's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import sqlalchemy as sa

from lowtide import wire
from lowtide.data.series import check_grid_id
from lowtide.data.zones import zone_with_id
from lowtide.errors import InvalidInputError, NotFoundError, Reason, UnavailableError
from lowtide.serving.database import Database
from lowtide.settings import GridSettings, Settings
from lowtide.v1 import conformal_pb2
from lowtide.v1 import upkeep_pb2 as pb
from lowtide_gateway.backends import Backends
from lowtide_gateway.forecasting import useful_history
from lowtide_gateway.store import cache_keys, deleting, idempotency, observations, renaming
from lowtide_gateway.store.deleting import DeletionReport, Target
from lowtide_gateway.store.regions import Regions

Request: TypeAlias = pb.DeleteGridRequest | pb.RenameGridRequest
Response = TypeVar("Response", pb.DeleteGridResponse, pb.RenameGridResponse)

_FOREVER = 2**40


class GridAdminHandler:
    """`upkeep.proto` says what each method takes and gives."""

    def __init__(self, settings: Settings, database: Database, regions: Regions, backends: Backends) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions
        self._conformal = backends.conformal

    async def delete(self, request: pb.DeleteGridRequest) -> pb.DeleteGridResponse:
        if earlier := await self._earlier(request, pb.DeleteGridResponse):
            return earlier
        target = await self._target(request)
        report = await self._database.read(partial(deleting.delete, target=target, dry_run=True), bulk=True)
        hindcast_counts = await self._hindcast_counts(target.grid)
        if report.is_nothing and not hindcast_counts:
            raise await self._unknown(target.grid)

        def answer(report: DeletionReport) -> pb.DeleteGridResponse:
            return pb.DeleteGridResponse(
                observation_count=report.observations,
                forecast_count=report.forecasts,
                covariate_run_count=report.covariate_runs,
                fit_count=report.fits,
                replay_count=sum(hindcast_counts.values()),
                sent_series_count=report.sent_series,
                notes=self._consequences(target, report),
            )

        if request.validate_only:
            return answer(report)
        # Hindcasts go first. If the rest then fails they are made again, and the call can be repeated.
        records = conformal_pb2.DeleteRecordsRequest(records=hindcast_counts.keys())
        await self._conformal.call(self._conformal.stub.DeleteRecords, records)
        return await self._write_once(
            request,
            pb.DeleteGridResponse,
            lambda connection: answer(deleting.delete(connection, target, dry_run=False)),
        )

    async def rename(self, request: pb.RenameGridRequest) -> pb.RenameGridResponse:
        grid = request.grid
        new_grid = request.new_grid
        check_grid_id(grid)
        check_grid_id(new_grid)
        if grid == new_grid:
            raise InvalidInputError("the new id is the same as the old one")
        new_keys = cache_keys.renamed(await self._hindcast_counts(grid), grid, new_grid)

        def rename(connection: sa.Connection) -> pb.RenameGridResponse:
            renaming.rename(connection, grid, new_grid)
            return pb.RenameGridResponse(notes=self._renaming_notes(grid, new_grid, observations.ids(connection)))

        try:
            response = await self._write_once(request, pb.RenameGridResponse, rename)
        except NotFoundError:
            raise await self._unknown(grid) from None
        try:
            records = conformal_pb2.RenameRecordsRequest(new_keys=new_keys)
            await self._conformal.call(self._conformal.stub.RenameRecords, records)
        except UnavailableError as error:
            response.notes.insert(0, f"its replays did not move, and will be made again: {error}")
        return response

    def _renaming_notes(self, grid: str, new_grid: str, stored: set[str]) -> list[str]:
        notes = []
        for other in observations.lookalikes(new_grid, stored):
            notes.append(f"{new_grid!r} is now a grid beside {other!r}, as ids count their case")
        if grid in self._settings.grids:
            notes.append(f"the configuration under [grids.{grid}] does not move with it")
        if self._is_kept_fresh(grid) or zone_with_id(grid):
            notes.append(f"what is fetched for {grid} is still stored as {grid}, not as {new_grid}")
        if self._provider_of(new_grid):
            notes.append(f"{new_grid} is configured with a provider, which will overwrite its recent values")
        return notes

    async def _earlier(self, request: Request, kind: type[Response]) -> Response | None:
        """The answer that this request got before, if it has an id and was carried out."""
        stored = await self._database.read(partial(idempotency.find, request=request)) if request.request_id else None
        return None if stored is None else kind.FromString(stored)

    async def _write_once(
        self, request: Request, kind: type[Response], work: Callable[[sa.Connection], Response]
    ) -> Response:
        """Carry a request out and keep its answer, unless a twin of it has done so meanwhile."""

        def write(connection: sa.Connection) -> Response:
            if not request.request_id:
                return work(connection)
            if (stored := idempotency.find(connection, request)) is not None:
                return kind.FromString(stored)
            response = work(connection)
            idempotency.save(connection, request, response)
            return response

        return await self._database.write(write)

    async def _target(self, request: pb.DeleteGridRequest) -> Target:
        check_grid_id(request.grid)
        target = Target(request.grid, period=None, covariates=request.covariates)
        if not (request.HasField("start_time") or request.HasField("end_time")):
            return target
        try:
            start = wire.instant(request.start_time)
            end = wire.instant(request.end_time) if request.HasField("end_time") else _FOREVER
        except InvalidInputError as error:
            raise InvalidInputError(f"{error}; for a range that is open at one end, leave that end out") from None
        if end <= start:
            raise InvalidInputError("the range must end after it starts")
        if target.covariates:  # They may be stored before their grid is.
            return replace(target, period=(start, end))
        extent = await self._database.read(partial(observations.find, grid=request.grid))
        if not extent:
            raise await self._unknown(request.grid)
        return replace(target, period=(start, end), reach=useful_history(extent.step))

    async def _hindcast_counts(self, grid: str) -> dict[str, int]:
        """By cache key, how many hindcasts the conformal service holds under this id."""
        request = conformal_pb2.ListRecordsRequest(key_suffix=cache_keys.suffix_of(grid))
        counts = (await self._conformal.call(self._conformal.stub.ListRecords, request)).replay_counts
        return {key: counts[key] for key in cache_keys.of_grid(counts, grid)}

    async def _unknown(self, grid: str) -> NotFoundError:
        """Nothing is deleted or renamed on a guess, but the error may make one."""
        stored = await self._database.read(observations.ids)
        meant = [*observations.lookalikes(grid, stored), self._regions.resolve(grid, stored)]
        hint = f"; did you mean {meant[0]!r}?" if meant[0] in stored - {grid} else ""
        return NotFoundError(f"no grid {grid!r} is stored{hint}", reason=Reason.GRID_NOT_FOUND)

    def _consequences(self, target: Target, report: DeletionReport) -> list[str]:
        grid = target.grid
        notes = []
        if report.default_model:
            notes.append(f"its default model, {report.default_model}, goes with it")
        if target.period and report.empties_grid:
            notes.append("that is all its observations; any covariates and default model stay")
        if report.waiting_jobs:
            notes.append(
                f"waiting jobs that were planned on these forecasts: {report.waiting_jobs:,}; they keep their times "
                "until their grids have new forecasts, and are then planned again"
            )
        if target.covariates:
            if self._is_kept_fresh(grid) or report.was_fetched_by_name:
                notes.append(f"{grid} is fetched, so its providers' covariates will go on arriving")
            return notes
        what = "it" if report.empties_grid else "its recent values"
        if self._is_kept_fresh(grid):
            notes.append(f"the configuration keeps {grid} fresh, so {what} will be fetched again")
        elif report.was_fetched_by_name:
            notes.append(f"{grid} is a zone, so {what} will be fetched again when a command next names it")
        return notes

    def _provider_of(self, grid: str) -> str | None:
        return self._settings.grids.get(grid, GridSettings()).provider

    def _is_kept_fresh(self, grid: str) -> bool:
        zones = {self._regions.resolve(name, self._settings.grids) for name in self._settings.zones}
        return grid in zones or bool(self._provider_of(grid))
