"""Forecasts, backtests and imputations. Other packages import only the names in `__all__`.

To follow a forecast, read `forecasts.py` and then `pipeline/flow.py`.
"""

from lowtide.serving.database import Database
from lowtide.serving.tasks import Background
from lowtide.settings import Settings
from lowtide_gateway.backends import Backends
from lowtide_gateway.forecasting.accuracy import accuracy_of, end_of, values_at
from lowtide_gateway.forecasting.backtests import BacktestHandler
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.catalog import Catalog
from lowtide_gateway.forecasting.default_models import DefaultModels, OptionsByGrid
from lowtide_gateway.forecasting.fallbacks import add_fallbacks, fallback, outages_of
from lowtide_gateway.forecasting.forecasts import ForecastHandler
from lowtide_gateway.forecasting.imputations import ImputationHandler
from lowtide_gateway.forecasting.inputs import InputLoader, is_stored, usable_series, useful_history
from lowtide_gateway.forecasting.pipeline.flow import Pipeline
from lowtide_gateway.forecasting.request_limits import RequestLimits
from lowtide_gateway.store.regions import Regions

__all__ = [
    "BacktestHandler",
    "BatchingClient",
    "ForecastHandler",
    "Forecasting",
    "OptionsByGrid",
    "accuracy_of",
    "add_fallbacks",
    "end_of",
    "fallback",
    "is_stored",
    "outages_of",
    "usable_series",
    "useful_history",
    "values_at",
]


class Forecasting:
    """The handlers of this package's RPCs, on one pipeline."""

    def __init__(
        self, settings: Settings, database: Database, regions: Regions, backends: Backends, background: Background
    ) -> None:
        catalog = Catalog(backends, background)
        pipeline = Pipeline(backends, catalog, database, background)
        inputs = InputLoader(settings, regions)
        limits = RequestLimits(settings.limits, database, regions)
        self.default_models = DefaultModels(settings, database, catalog)
        self.forecasts = ForecastHandler(pipeline, self.default_models, inputs, limits)
        self.backtests = BacktestHandler(settings.limits, pipeline, self.default_models, inputs, limits)
        self.imputations = ImputationHandler(settings, pipeline.client, inputs, limits)
