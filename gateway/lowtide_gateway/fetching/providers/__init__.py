"""Sources of live data. Adding one is a file here and a line in `feeds.PROVIDERS`."""
