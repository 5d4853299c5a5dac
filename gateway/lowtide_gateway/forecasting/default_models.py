"""Which model answers a call that names none."""

import asyncio
from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeAlias

from lowtide import wire
from lowtide.data.series import check_grid_id
from lowtide.errors import LowtideError, Reason, UnavailableError
from lowtide.serving.database import Database
from lowtide.serving.logs import get_logger
from lowtide.settings import Settings
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.forecasting.catalog import AUTO, Catalog, check_mode
from lowtide_gateway.forecasting.fallbacks import fallback
from lowtide_gateway.forecasting.pipeline.task import with_defaults
from lowtide_gateway.store import default_models

OptionsByGrid: TypeAlias = Callable[[str], pb.ForecastOptions]

_READ_SECONDS = 2.0
_FIRST_READ_SECONDS = 30.0  # Nothing is known yet, and the store may be being migrated.
_RETRY_SECONDS = 2.0
_log = get_logger("configuration")


class DefaultModels:
    """The call's choice wins, then the grid's, then the deployment's. At each level the store wins over the file."""

    def __init__(self, settings: Settings, database: Database, catalog: Catalog) -> None:
        self._settings = settings
        self._database = database
        self._catalog = catalog
        self._stored: dict[str, pb.DefaultModel] | None = None
        self._overdue: asyncio.Future[dict[str, pb.DefaultModel]] | None = None

    async def in_force(self) -> dict[str, pb.DefaultModel]:
        """By grid. The deployment's choice is under the empty id."""
        self._stored = await self._database.read(default_models.read) if self._database.exists else {}
        return await self._last_known()

    async def options_by_grid(self, asked: pb.ForecastOptions) -> OptionsByGrid:
        """The options, checked, with the defaults and each grid's model and emission factors filled in."""
        options_for, _ = await self.options_or_last_known(asked, needs_store=True)
        return options_for

    async def options_or_last_known(
        self, asked: pb.ForecastOptions, *, needs_store: bool
    ) -> tuple[OptionsByGrid, list[LowtideError]]:
        """The same. If the store is down and not needed, its choices are as last read, which is a fallback."""
        asked = with_defaults(asked)
        if asked.model or needs_store:
            return self._by_grid(asked, {} if asked.model else await self.in_force()), []
        try:
            return self._by_grid(asked, await self._in_force_promptly()), []
        except UnavailableError as outage:
            last_known = fallback("on the default model as it was last known", outage)
            return self._by_grid(asked, await self._last_known()), [last_known]

    async def _in_force_promptly(self) -> dict[str, pb.DefaultModel]:
        """Raises `UnavailableError` if the store is silent. While one read is overdue, no call waits for another."""
        if not self._overdue or self._overdue.done():
            reading = asyncio.ensure_future(self.in_force())
            reading.add_done_callback(lambda done: done.cancelled() or done.exception())  # It may outlive the call.
            await asyncio.wait([reading], timeout=_FIRST_READ_SECONDS if self._stored is None else _READ_SECONDS)
            if reading.done():
                return reading.result()
            self._overdue = reading
        raise UnavailableError(
            "the gateway database is unavailable: it does not answer", reason=Reason.DATABASE_UNAVAILABLE
        )

    async def _last_known(self) -> dict[str, pb.DefaultModel]:
        configured = await _configured_models(self._settings, self._catalog)
        choices = {grid: pb.DefaultModel(grid=grid, model=model) for grid, model in configured.items() if model}
        return choices | (self._stored or {})

    def _by_grid(self, asked: pb.ForecastOptions, choices: Mapping[str, pb.DefaultModel]) -> OptionsByGrid:
        @cache
        def particular(grid: str) -> pb.ForecastOptions:
            choice = choices.get(grid) or choices.get("") or pb.DefaultModel(model=AUTO)
            options = pb.ForecastOptions(model=choice.model, mode=choice.mode)
            options.skip_screening = not self._settings.screens(grid)
            options.model_options.emission_factors.update(self._settings.factors_of(grid))
            options.MergeFrom(asked)
            return options

        return lambda grid: particular(grid if grid in choices or grid in self._settings.grids else "")

    async def choose(self, choice: pb.DefaultModel) -> None:
        """Store a choice. Raises unless its model is ready."""
        if choice.grid:
            check_grid_id(choice.grid)
        check_mode(choice.model, choice.mode)
        if choice.model not in ("", AUTO):
            (await self._catalog.forecasters(fresh=True)).resolve(choice.model, choice.mode, choice.grid)
        await self._database.write(lambda connection: default_models.write(connection, choice))

    async def report_unknown(self) -> None:
        """Log an error for each configured model that no service has, as soon as all of them answer.

        The gateway goes on, since other grids and calls that name a model still work.
        """
        settings = self._settings
        if {settings.model, *(entry.model for entry in settings.grids.values())} <= {"", AUTO}:
            return
        while (listing := await self._catalog.forecasters(fresh=True)).outages:  # noqa: ASYNC110 - no event
            await asyncio.sleep(_RETRY_SECONDS)
        ids = [AUTO, *listing.models]
        for grid, model in (await _configured_models(settings, self._catalog)).items():
            if model and model not in ids:
                key = f"grids.{grid}.model" if grid else "model"
                _log.error(f"configuration: {key}: unknown model {model!r}; the models are {', '.join(ids)}")

    async def list_models(self) -> pb.ListModelsResponse:
        """Asks every service and the store afresh. One that does not answer is listed as an error."""
        listing = await self._catalog.forecasters(fresh=True)
        response = pb.ListModelsResponse(
            models=[listing.auto, *listing.models.values()],
            errors=map(wire.encode_error, listing.outages),
        )
        try:
            response.defaults.extend((await self.in_force()).values())
        except UnavailableError as outage:
            response.defaults.extend((await self._last_known()).values())
            response.errors.append(wire.encode_error(outage))
        try:
            response.models.extend(await self._catalog.imputers())
        except LowtideError as error:
            response.errors.append(wire.encode_error(error))
        return response


async def _configured_models(settings: Settings, catalog: Catalog) -> dict[str, str]:
    """Model ids by grid, as the services spell them: `EWMA` is `ewma`. The deployment's is under the empty id."""
    named = {"": settings.model} | {grid: entry.model for grid, entry in settings.grids.items()}
    if all(model == _folded(model) for model in named.values()):
        return named
    # A checkpoint's name may have capitals, so only the listing can tell which spelling is meant.
    ids = [AUTO, *(await catalog.forecasters()).models]
    by_folded = {_folded(model): model for model in ids}
    return {grid: model if model in ids else by_folded.get(_folded(model), model) for grid, model in named.items()}


def _folded(model: str) -> str:
    return model.strip().lower()
