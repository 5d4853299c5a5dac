"""Forecasts, backtests and imputations. Other packages import only the names below."""

from lowtide_gateway.forecasting.accuracy import accuracy_of, end_of, values_at
from lowtide_gateway.forecasting.forecasts import ForecastHandler
from lowtide_gateway.forecasting.inputs import usable_series, useful_history
from lowtide_gateway.forecasting.pipeline.presenting import outage_notes

__all__ = ["ForecastHandler", "accuracy_of", "end_of", "outage_notes", "usable_series", "useful_history", "values_at"]
