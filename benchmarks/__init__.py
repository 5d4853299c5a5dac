"""Run each from the repository's root, as `python -m benchmarks.NAME --help`. docs/benchmarks.md has the results."""

import lowtide_cli  # noqa: F401 - bounds the libraries' threads before they load
