"""The child process that runs the services.

In the caller's own process they would change its environment, logging and libraries' threads, and their event loop
would disturb an `AsyncClient` on another. This module imports nothing heavy, so that the child loads while the caller
does.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.metadata import entry_points
from pathlib import Path

_ENTRY_POINTS = "lowtide.hosts"
_EXIT_SECONDS = 2


class HostProcess:
    """Starts at once, and serves once it has its settings. It ends when this process does, if not stopped before."""

    def __init__(self) -> None:
        found = entry_points(group=_ENTRY_POINTS, name="local")
        if not found:
            from lowtide.errors import NotReadyError

            raise NotReadyError("Lowtide's services cannot be found; install the package again, with pip")
        entry = found["local"]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the process
        # Its own session keeps Ctrl-C away from it; -P keeps the user's folder out of its imports.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {entry.module} import {entry.attr}; {entry.attr}()"],
            bufsize=0,  # A buffer has a lock, which a fork could inherit held.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("LOWTIDE_LOG_LEVEL") == "debug" else self._log,
            env={**os.environ, "PYTHONPATH": _import_path()},
            start_new_session=True,
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def serve(self, settings_json: str) -> tuple[str, str]:
        """Hand over the settings, and wait for the gateway. Gives its address and token."""
        from lowtide.errors import UnavailableError, error_for

        assert self._process.stdin
        assert self._process.stdout
        with suppress(BrokenPipeError), open(self._process.stdin.fileno(), "w", closefd=False) as pipe:
            print(json.dumps({"settings": settings_json, "folder": str(Path.cwd())}), file=pipe)
        line = self._process.stdout.readline()
        if not line:
            self._log.seek(0)
            last_words = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise UnavailableError(f"Lowtide's services stopped while starting: {last_words or 'they gave no cause'}")
        report = json.loads(line)
        if "error" in report:
            raise error_for(report["code"], report["error"])
        return f"127.0.0.1:{report['port']}", report["token"]

    def stop(self, *, at_once: bool = False) -> None:
        """End the process and wait for it. `at_once` is for one that has served nothing."""
        self.let_go()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0 if at_once else _EXIT_SECONDS)
        finally:
            self._process.kill()
            self._process.wait()

    def let_go(self) -> None:
        """Close this process's ends of the pipes. The child ends once no process holds them."""
        for file in (self._process.stdin, self._process.stdout, self._log):
            if file:
                file.close()


def _import_path() -> str:
    """Where this program finds its packages, but for its own folder, whose scripts could shadow a library."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    own = {Path.cwd(), Path(script).resolve().parent} if script else {Path.cwd()}
    folders = [str(folder) for folder in sys.path if Path(folder).resolve() not in own]
    inherited = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    beside_lowtide = str(Path(__file__).parents[3])
    return os.pathsep.join(filter(None, dict.fromkeys([*inherited, *folders, beside_lowtide])))
