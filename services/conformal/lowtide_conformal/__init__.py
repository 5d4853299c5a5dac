"""The conformal service: keeps hindcasts, and turns their residuals into ensemble weights and prediction intervals.

Start at `blending.py`.
"""
