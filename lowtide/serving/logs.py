"""Logs as one JSON object a line, so that users' text cannot forge an entry."""

import json
import logging
from datetime import UTC, datetime

from lowtide.serving.calls import current_call


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if call := current_call.get():
            entry["request_id"] = call.id
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def configure_logs(service: str, level: str) -> None:
    """Send all of this process's logs to stderr as JSON. `level` applies to Lowtide's own loggers."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(service))
    # Libraries stay at warning: below it, some of them log URLs with keys in them.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("lowtide").setLevel(level.upper())


def get_logger(name: str) -> logging.Logger:
    """A logger below `lowtide`, whichever package `name` is in."""
    return logging.getLogger(f"lowtide.{name}")
