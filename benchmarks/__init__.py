"""Run each from the repository's root, as `python -m benchmarks.NAME --help`. docs/benchmarks.md has the results."""

import os

import lowtide_cli  # noqa: F401 - bounds the libraries' threads before they load

os.environ["LOWTIDE_OFFLINE"] = "true"  # The grids here have the ids of real zones, which a command would fetch.
