"""Small tables for the reader's tests."""

from pathlib import Path

import numpy as np

from lowtide.data.mix import with_intensity
from lowtide.data.times import HOUR, format_time, parse_time
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_series

START = parse_time("2024-03-01")


def read(content, name="data.csv", grids=(), **hints):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [with_intensity(series, {}) for series in read_series(Path(name), Hints(**hints), grids)]


def hourly(header, *rows):
    """A table whose first column is the hours from `START` on."""
    return "\n".join([header, *(f"{format_time(START + n * HOUR)},{row}" for n, row in enumerate(rows))]) + "\n"


def timed(seconds, values):
    """Intensities at these many seconds after `START`."""
    rows = (f"{format_time(START + int(time))},{value}\n" for time, value in zip(seconds, values, strict=True))
    return "time,carbon_intensity\n" + "".join(rows)


def assert_values(series, expected):
    np.testing.assert_allclose(series.values, expected, rtol=1e-5)
