"""Programs that make the data which the packages ship."""
