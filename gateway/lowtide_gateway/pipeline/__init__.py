"""Impute, forecast, calibrate: the one pipeline behind forecasts, backtests and refreshes."""
