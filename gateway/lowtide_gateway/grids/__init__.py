"""What each RPC on forecasts, models and stored grids does, whatever transport it came by."""
