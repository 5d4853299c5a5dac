"""The conformal service: keeps replays, and turns their residuals into weights and intervals. See `blending.py`."""
