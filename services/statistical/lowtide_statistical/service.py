"""The statistical service and its models."""

from lowtide.modelling.interfaces import AnyForecaster, UnavailableModel, missing_extra
from lowtide.serving.forecasting import ForecastingService
from lowtide.settings import Settings
from lowtide_statistical.models.arima import Arima
from lowtide_statistical.models.dacf import Dacf
from lowtide_statistical.models.ewma import Ewma
from lowtide_statistical.models.lightgbm import Lightgbm
from lowtide_statistical.models.linear import Linear
from lowtide_statistical.models.litecast import Litecast
from lowtide_statistical.models.persistence import Persistence
from lowtide_statistical.models.prophet import Prophet
from lowtide_statistical.models.sarimax import Sarimax
from lowtide_statistical.models.xgboost import Xgboost


def load_models() -> dict[str, AnyForecaster]:
    """Every statistical forecaster by name. One whose extra is not installed is an `UnavailableModel`."""
    return {
        "persistence": Persistence(),
        "ewma": Ewma(),
        "linear": Linear(),
        "arima": Arima(),
        "sarimax": Sarimax(),
        "litecast": Litecast(),
        "dacf": Dacf(),
        "xgboost": Xgboost(),
        "lightgbm": _from_extra("lightgbm", Lightgbm()),
        "prophet": _from_extra("prophet", Prophet()),
    }


def _from_extra(extra: str, model: AnyForecaster) -> AnyForecaster:
    reason = missing_extra(extra, extra)
    return UnavailableModel(reason, model.spec) if reason else model


class StatisticalService(ForecastingService):
    """Serves the statistical forecasters, on `compute.threads` workers."""

    def __init__(self, settings: Settings) -> None:
        # Every model runs on one thread, so the cores are shared out between series instead.
        super().__init__("statistical", settings, load_models, workers=settings.compute.threads, max_batch=16)
