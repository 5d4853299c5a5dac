"""The conformal service: keeps hindcasts, and turns their residuals into weights and intervals. See `blending.py`."""
