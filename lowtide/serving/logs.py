"""Logs as one JSON object a line, so that users' text cannot forge an entry."""

import asyncio
import json
import logging
import sys
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import TextIO

from lowtide.serving.calls import Call, current_call

_ENCODER = json.JSONEncoder(default=str)


class _JsonLines(logging.StreamHandler[TextIO]):
    def __init__(self, service: str) -> None:
        super().__init__(sys.stderr)
        self._service = service
        self._waiting: deque[tuple[float, str, Mapping[str, object], Call | None]] = deque()

    def format(self, record: logging.LogRecord) -> str:
        fields = getattr(record, "fields", {})
        entry = self._entry(record.levelname.lower(), record.created, record.getMessage(), fields, current_call.get())
        if record.exc_info:
            entry["traceback"] = logging.Formatter().formatException(record.exc_info)
        return _ENCODER.encode(entry)

    def add_routine(self, message: str, fields: Mapping[str, object], *, may_wait: bool) -> None:
        self._waiting.append((time.time(), message, fields, current_call.get()))
        if not may_wait:
            self.flush()
        elif len(self._waiting) == 1:
            try:
                asyncio.get_running_loop().call_soon(self.flush)
            except RuntimeError:  # The call outlived its loop.
                self.flush()

    def flush(self) -> None:
        self.acquire()
        try:
            lines = []
            while self._waiting:
                lines.append(_ENCODER.encode(self._entry("info", *self._waiting.popleft())) + "\n")
            with suppress(OSError, ValueError):  # Nobody is left to tell that stderr is closed.
                self.stream.write("".join(lines))
                self.stream.flush()
        finally:
            self.release()

    def _entry(
        self, level: str, created: float, message: str, fields: Mapping[str, object], call: Call | None
    ) -> dict[str, object]:
        when = datetime.fromtimestamp(created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": when, "level": level, "service": self._service, "message": message, **fields}
        if call:
            entry["request_id"] = call.id
        return entry


def configure_logs(service: str, level: str) -> None:
    """Send all of this process's logs to stderr as JSON. `level` applies to Lowtide's own loggers."""
    # Libraries stay at warning: below it, some of them log URLs with keys in them.
    logging.basicConfig(handlers=[_JsonLines(service)], level=logging.WARNING, force=True)
    logging.getLogger("lowtide").setLevel(level.upper())


def get_logger(name: str) -> logging.Logger:
    """A logger below `lowtide`, whichever package `name` is in."""
    return logging.getLogger(f"lowtide.{name}")


def log_routine(logger: logging.Logger, message: str, fields: Mapping[str, object], *, may_wait: bool) -> None:
    """`logger.info` for a line that every call on an event loop writes, at a fraction of the cost.

    It makes no `LogRecord`, and lines that `may_wait` are written together in the next turn of the loop.
    """
    if not logger.isEnabledFor(logging.INFO):
        return
    match logging.root.handlers:
        case [_JsonLines() as handler]:
            handler.add_routine(message, fields, may_wait=may_wait)
        case _:
            logger.info(message, extra={"fields": fields})
