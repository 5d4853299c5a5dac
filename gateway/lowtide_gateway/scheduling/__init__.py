"""From forecasts to decisions: LiteCast's scheduler."""
