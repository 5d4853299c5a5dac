"""From the process that planned to the one that runs, which then holds neither the services nor their memory."""

import json
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NoReturn

from lowtide_cli import STARTING_ENVIRONMENT

CONTEXT_VARIABLE = "_LOWTIDE_CONTEXT"  # Not an argument: a database's URL may hold a password.
FORWARDED_SIGNALS = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
}


@dataclass(frozen=True)
class RunContext:
    """Where a command runs, and what it takes to record that. Without a `job_id` nothing is recorded."""

    grid: str | None
    job_id: str | None = None
    connection: dict[str, Any] = field(default_factory=dict)  # A `Connection`'s fields. That class loads the client.
    job: dict[str, Any] | None = None  # In case it is not stored.
    fallback_reason: str = ""
    region: str | None = None
    labels: dict[str, str] = field(default_factory=dict)


def exec_or_supervise(command: Sequence[str], context: RunContext) -> NoReturn:
    """Replace this process by the command, or by its supervisor if the run is to be recorded."""
    told = {"LOWTIDE_GRID": context.grid, "LOWTIDE_REGION": context.region, "LOWTIDE_JOB_ID": context.job_id}
    environment = STARTING_ENVIRONMENT | {name: value for name, value in told.items() if value}
    sys.stdout.flush()
    if not context.job_id:
        execute(command, environment)
    signal.pthread_sigmask(signal.SIG_BLOCK, FORWARDED_SIGNALS)  # They wait until the supervisor can pass them on.
    # With -P, no file of the working folder is taken for a module.
    supervisor = [sys.executable, "-P", "-m", "lowtide_cli.running.supervisor", *command]
    os.execve(
        sys.executable, supervisor, environment | {CONTEXT_VARIABLE: json.dumps(asdict(context), default=os.fspath)}
    )


def execute(command: Sequence[str], environment: dict[str, str]) -> NoReturn:
    """Replace this process by the command, which does not inherit the signals that Python ignores."""
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execvpe(command[0], list(command), environment)


def exit_by_signal(number: int) -> NoReturn:
    """End as if this signal had killed the process, so that a shell or a service manager sees just that."""
    if number != signal.SIGKILL:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
    os.kill(os.getpid(), number)
    os._exit(128 + number)  # A container's first process outlives its own signals.
