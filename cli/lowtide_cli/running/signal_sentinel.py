"""Telling a signal that was meant for the supervisor from one that went to every process of the job.

A terminal, `timeout` and systemd send the second kind. The command has then had it already, and many programs take
another as an order to quit at once. So an idle `cat` stands by: only a signal to everybody kills it.
"""

import os
import time
from contextlib import suppress

from lowtide_cli.running.launch import FORWARDED_SIGNALS

_SAME_SIGNAL_SECONDS = 0.1  # A service manager signals one process after the other.


class SignalSentinel:
    """Without a `cat` on the path, every signal counts as the supervisor's alone."""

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
