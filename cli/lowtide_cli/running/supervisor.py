"""A small process that runs one command, passes signals on to it, records its run, and ends as it did.

It has one thread, so that it can fork, and loads the client only in the children that report.
"""

import ctypes
import json
import os
import resource
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from lowtide.data import times
from lowtide_cli import STARTING_ENVIRONMENT
from lowtide_cli.running.launch import CONTEXT_VARIABLE, FORWARDED_SIGNALS, RunContext, execute, exit_by_signal

_AWAITED = FORWARDED_SIGNALS | {signal.SIGCHLD}
_REPORT_SECONDS = 30
_EXIT_CANNOT_RUN = 126  # As a shell reports it.
_PR_SET_PDEATHSIG = 1
_SAME_SIGNAL_SECONDS = 0.1  # A service manager signals one process after the other.


class SignalSentinel:
    """Tells a signal that was meant for the supervisor from one that went to every process of the job.

    A terminal, `timeout` and systemd send the second kind. The command has then had it already, and many programs take
    another as an order to quit at once. So an idle `cat` stands by: only a signal to everybody kills it. Without a
    `cat` on the path, every signal counts as the supervisor's alone.
    """

    def __init__(self) -> None:
        self._input, self._held_open = os.pipe()  # So it ends with this process.
        self._pid: int | None = None
        self._killed_by = 0
        self._killed_at = 0.0
        self._start()

    def also_received(self, number: int) -> bool:
        """Whether the signal that has just come went to the sentinel too."""
        came_at = time.monotonic()
        time.sleep(_SAME_SIGNAL_SECONDS)
        if self._pid and (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
            self.note_end(ended[0], os.waitstatus_to_exitcode(ended[1]))
        return self._killed_by == number and self._killed_at > came_at - _SAME_SIGNAL_SECONDS

    def note_end(self, pid: int, code: int) -> None:
        """Call it for each child that has ended. If a signal has killed the sentinel, another takes its place."""
        if pid == self._pid:
            self._pid = None
            if code < 0:
                self._killed_by = -code
                self._killed_at = time.monotonic()
                self._start()

    def _start(self) -> None:
        streams = [(os.POSIX_SPAWN_DUP2, self._input, stream) for stream in range(3)]
        with suppress(OSError):
            self._pid = os.posix_spawnp(
                "cat", ["cat"], {}, file_actions=streams, setsigmask=(), setsigdef=FORWARDED_SIGNALS
            )


def supervise(command: Sequence[str], context: RunContext) -> NoReturn:
    """Nothing that goes wrong with the record changes when the command starts, or how this process ends."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    started = round(times.now())
    child = _start(command)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # No dump of ours may replace the command's.
    first_report = _report(context, started, None, None)
    code, reaped = _wait_for(child)
    ended = max(started, round(times.now()))
    if first_report not in reaped:
        os.kill(first_report, signal.SIGKILL)  # The second says it all.
    os.waitpid(_report(context, started, ended, code if code >= 0 else 128 - code), 0)
    if code < 0:
        exit_by_signal(-code)
    sys.exit(code)


def _start(command: Sequence[str]) -> int:
    if child := os.fork():
        return child
    try:
        if sys.platform == "linux":  # SIGKILL cannot be passed on, so the kernel does it.
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _AWAITED)
        execute(command, {name: value for name, value in STARTING_ENVIRONMENT.items() if name != CONTEXT_VARIABLE})
    except OSError as error:
        print(f"error: {command[0]}: {error.strerror}", file=sys.stderr, flush=True)
    finally:
        os._exit(_EXIT_CANNOT_RUN)


def _wait_for(child: int) -> tuple[int, set[int]]:
    """The child's exit code, or minus the signal that killed it; and all the processes that ended meanwhile."""
    codes: dict[int, int] = {}
    sentinel = SignalSentinel()
    while child not in codes:
        number = signal.sigwait(_AWAITED)
        if number != signal.SIGCHLD and not sentinel.also_received(number):
            os.kill(child, number)
        with suppress(ChildProcessError):
            # Any child: a container's first process inherits the orphans.
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
                sentinel.note_end(ended[0], codes[ended[0]])
    return codes[child], set(codes)


def _report(context: RunContext, started: int, ended: int | None, exit_code: int | None) -> int:
    """Start a child that records the run, and gives up after a while."""
    if child := os.fork():
        return child
    try:
        from lowtide_cli.running.job_status import try_to_record

        try_to_record(context, started, ended, exit_code, _REPORT_SECONDS)
    finally:
        os._exit(0)


if __name__ == "__main__":
    supervise(sys.argv[1:], RunContext(**json.loads(os.environ[CONTEXT_VARIABLE])))
