"""A child process that hosts services. `lowtide_cli.hosting.__main__` is its other side.

This module imports nothing heavy, so that the child loads while its parent does.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_MODULE = "lowtide_cli.hosting"  # Run, and never imported: `lowtide` does not depend on the services.


@dataclass(frozen=True)
class Endpoint:
    """Where a host's gateway listens, or its lone service. `unready` says why that takes no calls, if it does not."""

    port: int
    http_port: int | None
    token: str | None
    unready: str


class HostProcess:
    """Starts at once, and serves once it has its settings. It ends when this process does, if not stopped before.

    It hosts the named services, or for none all five. A `private` one serves only this process, on loopback and behind
    a token of its own, and keeps its log to itself.
    """

    def __init__(self, names: Sequence[str] = (), *, private: bool = False) -> None:
        self._subject = f"the {names[0]} service" if len(names) == 1 else "Lowtide's services"
        self._is_private = private
        is_quiet = private and os.environ.get("LOWTIDE_LOG_LEVEL") != "debug"
        self._log = tempfile.TemporaryFile() if is_quiet else None  # noqa: SIM115 - it lasts as long as the process
        # Its own session keeps Ctrl-C away from it; -P keeps the user's folder out of its imports.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", _MODULE, *names],
            bufsize=0,  # A buffer has a lock, which a fork could inherit held.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**os.environ, "PYTHONPATH": _import_path()},
            start_new_session=True,
        )
        self.pid = self._process.pid

    @property
    def exit_code(self) -> int | None:
        """None while it runs."""
        return self._process.poll()

    def configure(self, settings_json: str) -> None:
        """Send the settings, upon which it starts its services."""
        assert self._process.stdin
        request = {"settings": settings_json, "folder": str(Path.cwd()), "private": self._is_private}
        with suppress(BrokenPipeError), open(self._process.stdin.fileno(), "w", closefd=False) as pipe:
            print(json.dumps(request), file=pipe)

    def wait_until_started(self) -> Endpoint:
        """After `configure`. Raises the error that kept it from starting, if any did."""
        from lowtide.errors import UnavailableError, error_for

        assert self._process.stdout
        line = self._process.stdout.readline()
        if not line:
            raise UnavailableError(": ".join([f"{self._subject} stopped while starting", *self._log_lines()[-1:]]))
        reply = json.loads(line)
        if "error" in reply:
            raise error_for(reply["code"], reply["error"], reply["reason"])
        return Endpoint(**reply)

    def terminate(self) -> None:
        """Have it drain and end, and do not wait for that."""
        self._process.terminate()

    def stop(self, grace_seconds: float = 2) -> None:
        """Have it drain and end, and kill it if that takes longer than this."""
        try:
            self.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(grace_seconds)
        finally:
            self._process.kill()
            self._process.wait()
            self.close_pipes()

    def close_pipes(self) -> None:
        """Close this process's ends. The child ends once no process holds them."""
        for file in (self._process.stdin, self._process.stdout, self._log):
            if file:
                file.close()

    def _log_lines(self) -> list[str]:
        if not self._log:
            return []
        self._log.seek(0)
        return self._log.read().decode(errors="replace").strip().splitlines()


def _import_path() -> str:
    """Where this program finds its packages, but for its own folder, whose scripts could shadow a library."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    own = {Path.cwd(), Path(script).resolve().parent} if script else {Path.cwd()}
    folders = [str(folder) for folder in sys.path if Path(folder).resolve() not in own]
    inherited = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    beside_lowtide = str(Path(__file__).parents[3])
    return os.pathsep.join(filter(None, dict.fromkeys([*inherited, *folders, beside_lowtide])))
