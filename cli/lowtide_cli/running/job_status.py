"""Asking the gateway whether a job was cancelled, and telling it how the job ran. Neither may hold up the command."""

import shlex
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError, NotFoundError, NotReadyError
from lowtide.sdk.client.planning import Job
from lowtide.sdk.notices import tell
from lowtide_cli.connection import Connection
from lowtide_cli.running.launch import RunContext

Value = TypeVar("Value")

_TIMEOUT_SECONDS = 10


class JobCancelledError(NotReadyError):
    """Someone cancelled the job, which no fallback overrules."""

    def __init__(self, job_id: str) -> None:
        super().__init__(f"job {job_id} was cancelled, and the command was not run")


def check_not_cancelled(connection: Connection, job_id: str) -> None:
    """Raise `JobCancelledError` if it was. A store that does not answer holds up no job."""
    asking = in_daemon_thread(lambda: _is_cancelled(connection, job_id))
    for _ in range(_TIMEOUT_SECONDS):  # Counted, so that being suspended does not use the time up.
        wait([asking], 1)
    error = asking.exception() if asking.done() else TimeoutError(f"no answer in {_TIMEOUT_SECONDS} s")
    if error:
        tell(f"note: going ahead without knowing whether the job was cancelled: {error_message(error)}")
    elif asking.result():
        raise JobCancelledError(job_id)


def _is_cancelled(connection: Connection, job_id: str) -> bool:
    with suppress(NotFoundError), connection.open(backends=()) as client:
        return client.job(job_id).state == "cancelled"
    return False


def record_run(
    context: RunContext, started: int, ended: int | None, exit_code: int | None, energy_kwh: float | None = None
) -> Job:
    """Record a run's start, or all of it."""
    assert context.job_id is not None
    with _connection(context).open(backends=()) as client:
        return client.record_run(
            context.job_id,
            started=format_time(started),
            ended=None if ended is None else format_time(ended),
            exit_code=exit_code,
            grid=context.grid,
            fallback_reason=context.fallback_reason,
            job=context.job,
            energy_kwh=energy_kwh,
            labels=context.labels,
        )


def try_to_record(context: RunContext, started: int, ended: int | None, exit_code: int | None, seconds: float) -> None:
    """`record_run` for a while. If an end cannot be recorded, a note gives the command that does it later."""
    recording = in_daemon_thread(lambda: record_run(context, started, ended, exit_code))
    wait([recording], seconds)
    error = recording.exception() if recording.done() else TimeoutError(f"no answer in {seconds:g} s")
    if ended is None or not error:
        return
    if isinstance(error, InvalidInputError | NotFoundError):
        tell(f"note: the run was not recorded: {error}")
        return
    job = context.job or {}
    given = {
        "--start": format_time(started),
        "--end": format_time(ended),
        "--exit-code": exit_code,
        "--grid": context.grid,
        "--ready": job.get("start"),
        "--power": job.get("power_kw"),
    }
    options = [word for option, value in given.items() if value is not None for word in (option, str(value))]
    options += [f"--label={key}={value}" for key, value in context.labels.items()]
    command = shlex.join(["lowtide", "record", str(context.job_id), *options, *_connection(context).as_options()])
    tell(f"note: the run was not recorded: {error_message(error)}; `{command}` records it")


def _connection(context: RunContext) -> Connection:
    given = context.connection
    return Connection(given["gateway"], given["db"], given["config"] and Path(given["config"]), given["offline"])


def in_daemon_thread(work: Callable[[], Value]) -> Future[Value]:
    """Start work that may get stuck. The process does not wait for it when it ends, as it would for a pool's."""
    outcome = Future[Value]()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def error_message(error: BaseException) -> str:
    """An error in words, even if it has no message."""
    return str(error) or type(error).__name__
