"""The FetchZones RPC: from names to stored grids that are up to date."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import check_grid_id
from lowtide.errors import InvalidInputError, NotReadyError, OverloadedError, Reason
from lowtide.serving.database import Database
from lowtide.serving.tasks import gather_or_cancel
from lowtide.settings import Settings
from lowtide.v1 import grids_pb2 as pb
from lowtide_gateway.fetching.feeds import credits_of
from lowtide_gateway.fetching.fetcher import Fetcher
from lowtide_gateway.fetching.history import Fetch
from lowtide_gateway.store import fetches, observations, refreshes
from lowtide_gateway.store.regions import Regions

Choice = TypeVar("Choice")

_PROGRESS_SECONDS = 0.4


class ZoneHandler:
    """`grids.proto` says what its method takes and gives."""

    def __init__(self, settings: Settings, database: Database, regions: Regions, fetcher: Fetcher) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions
        self._fetcher = fetcher

    async def fetch(self, request: pb.FetchZonesRequest) -> AsyncIterator[pb.FetchZonesResponse]:
        start = wire.instant(request.start_time) if request.HasField("start_time") else None
        self._check(request.names, start)
        grids = await self._database.read(partial(self._resolve, names=request.names))
        at_once = request.at_once or start is not None or request.switch_stored
        asked = partial(
            Fetch,
            by_name=True,
            at_once=at_once,
            start=start,
            accounting=_choice(wire.ACCOUNTINGS, request.accounting),
            factor_table=_choice(wire.FACTOR_TABLES, request.factor_table),
            switch=request.switch_stored,
            prices=request.include_prices,
        )
        by_grid = {grid: asked(grid) for grid in grids}
        work = asyncio.ensure_future(gather_or_cancel(*map(self._update, by_grid.values())))
        try:
            while not (await asyncio.wait([work], timeout=_PROGRESS_SECONDS))[0]:
                done = sum(fetch.progress for fetch in by_grid.values())
                yield pb.FetchZonesResponse(progress=done / len(by_grid))
            await work
        finally:
            work.cancel()
        results = [_result(name, by_grid[grid]) for name, grid in zip(request.names, grids, strict=True)]
        yield pb.FetchZonesResponse(progress=1, results=results)

    def _check(self, names: Sequence[str], start: int | None) -> None:
        if self._settings.offline:
            raise NotReadyError("nothing is fetched, because the gateway is set to be offline", reason=Reason.OFFLINE)
        if not names:
            raise InvalidInputError("the request names no zone")
        if len(names) > self._settings.limits.batch_series:
            raise OverloadedError(f"a request names at most {self._settings.limits.batch_series:,} zones")
        if start is not None and start >= times.now():
            raise InvalidInputError("the start must lie before now")
        for name in names:
            check_grid_id(name)

    def _resolve(self, connection: sa.Connection, names: Sequence[str]) -> list[str]:
        known = observations.ids(connection) | self._settings.grids.keys()
        return [self._regions.resolve(name, known) for name in names]

    async def _update(self, fetch: Fetch) -> None:
        await self._fetcher.update(fetch)
        if fetch.has_new_data and fetch.has_data:
            await self._database.write(lambda connection: refreshes.mark_due(connection, [fetch.grid]))
        fetch.progress = 1.0


def _choice(numbers: Mapping[Choice, int], number: int) -> Choice:
    """What one of an enum's numbers stands for."""
    for choice, own in numbers.items():
        if own == number:
            return choice
    raise InvalidInputError("the accounting or the factor table is unknown")


def _result(name: str, fetch: Fetch) -> pb.FetchZoneResult:
    result = pb.FetchZoneResult(
        name=name,
        grid=fetch.grid,
        has_provider=fetch.has_source,
        has_data=fetch.has_data,
        added_count=fetch.changes.added,
        revised_count=fetch.changes.revised,
        notes=fetch.changes.notes,
        credits=credits_of(fetch.providers) + fetch.credits,
    )
    for subject, problem in fetch.problems.items():
        if subject == fetches.HISTORY:
            result.error.CopyFrom(wire.encode_error(problem))
        elif str(problem) != str(fetch.problems.get(fetches.HISTORY)):  # A missing key is said once.
            result.notes.append(f"the {subject} could not be fetched: {problem}")
    result.notes.extend(filter(None, fetch.hints))
    return result
