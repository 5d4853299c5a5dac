"""The last look at a stored job before its command starts."""

from concurrent.futures import wait
from contextlib import suppress

from lowtide.errors import NotFoundError, NotReadyError
from lowtide.sdk.notices import tell
from lowtide_cli.connection import Connection
from lowtide_cli.running.attempts import attempt, reason_for

_PATIENCE_SECONDS = 10


class JobCancelledError(NotReadyError):
    """Someone withdrew the job, which no fallback overrules."""

    def __init__(self, job_id: str) -> None:
        super().__init__(f"job {job_id} was cancelled, and the command was not run")


def check_not_cancelled(connection: Connection, job_id: str) -> None:
    """Raise `JobCancelledError` if it was. A store that does not answer holds up no job."""
    asking = attempt(lambda: _is_cancelled(connection, job_id))
    for _ in range(_PATIENCE_SECONDS):  # Counted, so that being suspended does not use the time up.
        wait([asking], 1)
    error = asking.exception() if asking.done() else TimeoutError(f"no answer in {_PATIENCE_SECONDS} s")
    if error:
        tell(f"note: going ahead without knowing whether the job was cancelled: {reason_for(error)}")
    elif asking.result():
        raise JobCancelledError(job_id)


def _is_cancelled(connection: Connection, job_id: str) -> bool:
    with suppress(NotFoundError), connection.open(backends=()) as client:
        return client.job(job_id).state == "cancelled"
    return False
