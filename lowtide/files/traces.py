"""Job traces in the Standard Workload Format."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path

from lowtide.errors import InvalidInputError
from lowtide.files.hints import at_line
from lowtide.files.rows import naming

_FIELDS = 18
_CANCELLED = 5


@dataclass(frozen=True, slots=True)
class TracedJob:
    submitted: int  # Seconds after the trace begins.
    wait: int | None
    duration: int
    processors: int


def read_trace(path: Path) -> list[TracedJob]:
    """The jobs that ran. -1 stands for unknown, and a job with unknown processors counts as one."""
    data = path.read_bytes()
    jobs = []
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", errors="replace")
    with naming(path):
        for number, line in enumerate(text.splitlines(), 1):
            if not (cells := line.partition(";")[0].split()):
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
                jobs.append(
                    TracedJob(int(submitted), int(wait) if wait >= 0 else None, math.ceil(duration), processors)
                )
        if not jobs:
            raise InvalidInputError("it holds no job that ran")
    return jobs
