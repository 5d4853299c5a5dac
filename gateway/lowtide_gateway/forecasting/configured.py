"""The models that the configuration names, checked against those that the services list."""

import asyncio

from lowtide.serving.logs import get_logger
from lowtide.settings import Settings
from lowtide_gateway.forecasting.catalog import AUTO, Catalog

_RETRY_SECONDS = 2.0
_log = get_logger("configuration")


async def configured_models(settings: Settings, catalog: Catalog) -> dict[str, str]:
    """Model ids by grid, as the services spell them: `EWMA` is `ewma`. The deployment's is under the empty id."""
    named = {"": settings.model} | {grid: entry.model for grid, entry in settings.grids.items()}
    if all(model == _folded(model) for model in named.values()):
        return named
    # A checkpoint's name may have capitals, so only the listing can tell which spelling is meant.
    ids = [AUTO, *(await catalog.forecasters()).models]
    by_folded = {_folded(model): model for model in ids}
    return {grid: model if model in ids else by_folded.get(_folded(model), model) for grid, model in named.items()}


async def report_unknown_models(settings: Settings, catalog: Catalog) -> None:
    """Log an error for each configured model that no service has, as soon as all of them answer.

    The gateway goes on, since other grids and calls that name a model still work.
    """
    if {settings.model, *(entry.model for entry in settings.grids.values())} <= {"", AUTO}:
        return
    while (listing := await catalog.forecasters(fresh=True)).outages:  # noqa: ASYNC110 - nothing signals a start
        await asyncio.sleep(_RETRY_SECONDS)
    ids = [AUTO, *listing.models]
    for grid, model in (await configured_models(settings, catalog)).items():
        if model and model not in ids:
            key = f"grids.{grid}.model" if grid else "model"
            _log.error(f"configuration: {key}: unknown model {model!r}; the models are {', '.join(ids)}")


def _folded(model: str) -> str:
    return model.strip().lower()
