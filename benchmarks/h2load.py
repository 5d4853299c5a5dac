"""Load on a gRPC server from `h2load`, of Debian's nghttp2-client. A Python client would take a core for itself."""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_FRAME_HEADER = 5  # Bytes before each gRPC message: a flag for compression, and the length.


class BadRepliesError(Exception):
    """Some calls failed, so their rate would say nothing."""


@dataclass(frozen=True)
class Load:
    per_second: float
    median_ms: float


def drive(url: str, request: bytes, reply_size: int, *, calls: int, callers: int) -> Load:
    """Make the calls over one connection, `callers` at a time. Raises `BadRepliesError` if any fails.

    h2load counts every HTTP 200 as a success, which is how gRPC sends its errors too, and it does not show trailers.
    So its replies must each hold a message of `reply_size` bytes, which no failed call or task does, and its sibling
    `nghttp` reads the gRPC status of `callers` simultaneous calls before and after.
    """
    with tempfile.TemporaryDirectory() as scratch:
        body, timings = Path(scratch, "body"), Path(scratch, "timings")
        body.write_bytes(b"\0" + len(request).to_bytes(4) + request)
        call = [url, f"--data={body}", "--header=content-type: application/grpc", "--header=te: trailers"]
        _check_statuses(call, callers)
        printed = _run(
            "h2load", *call, f"--requests={calls}", f"--max-concurrent-streams={callers}", f"--log-file={timings}"
        )
        _check_statuses(call, callers)
        microseconds = np.loadtxt(timings, usecols=2, ndmin=1)
    [received] = re.findall(r"\((\d+)\) data", printed)
    if int(received) != (expected := calls * (_FRAME_HEADER + reply_size)):
        raise BadRepliesError(f"{calls} replies came to {received} bytes, not {expected}")
    [rate] = re.findall(r"([\d.]+) req/s,", printed)
    return Load(float(rate), float(np.median(microseconds)) / 1000)


def _check_statuses(call: list[str], callers: int) -> None:
    printed = _run("nghttp", *call, "--verbose", "--null-out", f"--multiply={callers}")
    statuses = Counter(re.findall(r"\) grpc-status: (\d+)", printed))
    if statuses != {"0": callers}:
        raise BadRepliesError(f"{callers} calls got these gRPC statuses: {dict(statuses)}")


def _run(*command: str) -> str:
    return subprocess.check_output(command, text=True, timeout=120)
