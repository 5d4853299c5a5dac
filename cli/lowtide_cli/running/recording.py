"""Telling the gateway how a command ran."""

import shlex
from concurrent.futures import wait
from pathlib import Path
from typing import Any

from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError, NotFoundError
from lowtide.sdk.client.planning import Job
from lowtide.sdk.notices import tell
from lowtide_cli.connection import Connection
from lowtide_cli.running.attempts import attempt, reason_for
from lowtide_cli.running.handover import Handover


def keywords_of(connection: Connection) -> dict[str, Any]:
    """A connection's options, as JSON can hold them."""
    config = connection.config and str(connection.config)
    return {"gateway": connection.gateway, "db": connection.db, "config": config, "offline": connection.offline}


def record_run(handover: Handover, started: int, ended: int | None, exit_code: int | None) -> Job:
    """Record a run's start, or all of it."""
    assert handover.job_id is not None
    with _connection(handover).open(backends=()) as client:
        return client.record_run(
            handover.job_id,
            started=format_time(started),
            ended=None if ended is None else format_time(ended),
            exit_code=exit_code,
            grid=handover.grid,
            fallback_reason=handover.fallback_reason,
            job=handover.job,
        )


def try_to_record(handover: Handover, started: int, ended: int | None, exit_code: int | None, seconds: float) -> None:
    """`record_run` for a while. If an end cannot be recorded, a note gives the command that does it later."""
    recording = attempt(lambda: record_run(handover, started, ended, exit_code))
    wait([recording], seconds)
    error = recording.exception() if recording.done() else TimeoutError(f"no answer in {seconds:g} s")
    if ended is None or not error:
        return
    if isinstance(error, InvalidInputError | NotFoundError):
        tell(f"note: the run was not recorded: {error}")
        return
    job = handover.job or {}
    given = {
        "--start": format_time(started),
        "--end": format_time(ended),
        "--exit-code": exit_code,
        "--grid": handover.grid,
        "--ready": job.get("start"),
        "--power": job.get("power_kw"),
    }
    options = [word for option, value in given.items() if value is not None for word in (option, str(value))]
    cure = shlex.join(["lowtide", "record", str(handover.job_id), *options, *_connection(handover).as_options()])
    tell(f"note: the run was not recorded: {reason_for(error)}; `{cure}` records it")


def _connection(handover: Handover) -> Connection:
    given = handover.connection
    return Connection(given["gateway"], given["db"], given["config"] and Path(given["config"]), given["offline"])
