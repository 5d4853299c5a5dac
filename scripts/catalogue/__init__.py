"""Derives the catalogue of zones. `__main__.py` says how to run it."""
