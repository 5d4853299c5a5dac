"""This checkout and the release, each run as its users run it, with the CPU time that it takes."""

import os
import re
import resource
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.peers import RELEASE, python_for, python_for_checkout


@dataclass(frozen=True)
class Running:
    address: str
    process: psutil.Process

    def cpu_seconds(self) -> float:
        """So far, of all five services."""
        return sum(sum(member.cpu_times()[:2]) for member in self.process.children(recursive=True))


@dataclass(frozen=True)
class Version:
    name: str
    python: Path

    def cpu_seconds_of(self, arguments: list[str | Path], folder: Path) -> float:
        """Run a `lowtide` command to its end. Start-up counts, and so do the processes that it starts."""
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(self._command(arguments), cwd=folder, env=self._environment(), check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    @contextmanager
    def serving(self, folder: Path, **settings: str) -> Iterator[Running]:
        """`lowtide serve` on a store in `folder`. `settings` are variables, without their `LOWTIDE_`."""
        folder.mkdir(exist_ok=True)
        command = self._command(["serve", "--port", "0", "--http-port", "0", "--db", folder / "store.db"])
        environment = self._environment() | {f"LOWTIDE_{name}": value for name, value in settings.items()}
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
            try:
                ready = re.search(r"gRPC on (\S+)", process.stdout.readline() if process.stdout else "")
                if not ready:
                    raise RuntimeError(f"{self.name} did not start")
                yield Running(ready[1], psutil.Process(process.pid))
            finally:
                process.terminate()

    def _command(self, arguments: list[str | Path]) -> list[str | Path]:
        return [self.python, "-P", "-m", "lowtide_cli", *arguments]

    def _environment(self) -> dict[str, str]:
        environment = os.environ | {"LOWTIDE_LOG_LEVEL": "warning"}
        if self != CURRENT:
            environment.pop("PYTHONPATH", None)  # The checkout must not shadow what is installed.
        return environment | {"LOWTIDE_OFFLINE": "true"}


CURRENT = Version("now", Path(sys.executable))


def installed(environments: Path) -> Version:
    """For timing commands: XGBoost takes a second longer to import where the tools have brought scikit-learn."""
    return Version(CURRENT.name, python_for_checkout(environments))


def release(environments: Path) -> Version:
    return Version(RELEASE, python_for(RELEASE, environments))
