"""Job traces in the Standard Workload Format."""

import math
from dataclasses import dataclass
from pathlib import Path

from lowtide.data.encodings import evident_encoding
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.cells import count_lines, open_bytes
from lowtide.sdk.files.hints import at_line
from lowtide.sdk.files.rows import path_in_errors
from lowtide.sdk.files.size_limits import SizeLimits

_FIELDS = 18
_CANCELLED = 5


@dataclass(frozen=True, slots=True)
class TracedJob:
    """A job that ran. `wait` and `duration` are seconds, and `wait` is None if the trace does not record it."""

    submitted: int  # Seconds after the trace begins.
    wait: int | None
    duration: int
    processors: int


def read_trace(path: Path, config: Path | None = None) -> list[TracedJob]:
    """The jobs that ran, from a trace that may be gzipped. Raises `InvalidInputError` if there are none.

    In a trace -1 stands for unknown. A job whose processors are unknown counts as using one.
    """
    jobs = []
    size_limits = SizeLimits.configured(config)
    with path_in_errors(path), open_bytes(path, size_limits) as file:
        size_limits.check_cells(count_lines(file) * _FIELDS)
        file.seek(0)
        data = file.read()
        text = data.decode(evident_encoding(data), errors="replace")
        for number, line in enumerate(text.splitlines(), 1):
            cells = line.partition(";")[0].split()  # A semicolon begins a comment.
            if not cells:
                continue
            try:
                fields = [float(cell) for cell in cells]
            except ValueError:
                fields = []
            if len(fields) != _FIELDS or not all(map(math.isfinite, fields)):
                raise at_line(number, f"a job is {_FIELDS} numbers, as in the Standard Workload Format")
            _, submitted, wait, duration, allocated, _, _, requested, _, _, status, *_ = fields
            if duration > 0 and submitted >= 0 and status != _CANCELLED:
                processors = int(allocated if allocated > 0 else max(1, requested))
                known_wait = int(wait) if wait >= 0 else None
                jobs.append(TracedJob(int(submitted), known_wait, math.ceil(duration), processors))
        if not jobs:
            raise InvalidInputError("it holds no job that ran")
    return jobs
