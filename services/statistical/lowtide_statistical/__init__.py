"""The statistical service: forecasters that run on a CPU and learn from one grid at a time."""
