"""What model work costs: processor time, and energy where the hardware counts it. Reads local files only."""

import resource
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lowtide.v1 import common_pb2 as pb

POWERCAP = Path("/sys/class/powercap")


@dataclass(eq=False, slots=True)
class Usage:
    cpu_seconds: float = 0.0
    joules: float | None = None

    def add(self, cpu_seconds: float, joules: float | None) -> None:
        self.cpu_seconds += cpu_seconds
        if joules is not None:
            self.joules = (self.joules or 0.0) + joules

    def add_message(self, usage: pb.Usage) -> None:
        self.add(usage.cpu_seconds, usage.energy_joules if usage.HasField("energy_joules") else None)

    def add_to(self, usage: pb.Usage) -> None:
        usage.cpu_seconds += self.cpu_seconds
        if self.joules is not None:
            usage.energy_joules += self.joules

    def encode(self) -> pb.Usage:
        return pb.Usage(cpu_seconds=self.cpu_seconds, energy_joules=self.joules)


class Meter:
    """The clocks are the whole process's or processor's, so spans that overlap share what is spent meanwhile."""

    def __init__(self, powercap: Path = POWERCAP) -> None:
        self._lock = threading.Lock()
        self._open: list[Usage] = []
        self._wraps_at = _readable_packages(powercap)
        self._cpu, self._energy = self._read()

    @contextmanager
    def span(self) -> Iterator[Usage]:
        usage = Usage()
        with self._lock:
            self._settle()
            self._open.append(usage)
        try:
            yield usage
        finally:
            with self._lock:
                self._settle()
                self._open.remove(usage)

    def _read(self) -> tuple[float, dict[Path, int]]:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return cpu, {counter: int(counter.read_text()) for counter in self._wraps_at}

    def _settle(self) -> None:
        cpu, energy = self._read()
        joules = sum((energy[path] - self._energy[path]) % wrap for path, wrap in self._wraps_at.items()) / 1e6
        for usage in self._open:
            usage.add((cpu - self._cpu) / len(self._open), joules / len(self._open) if self._wraps_at else None)
        self._cpu = cpu
        self._energy = energy


def _readable_packages(powercap: Path) -> dict[Path, int]:
    """Each processor package's RAPL counter, and the value at which it wraps. Other zones overlap these."""
    try:
        zones = [zone for zone in powercap.glob("intel-rapl:*") if (zone / "name").read_text().startswith("package")]
        for zone in zones:
            int((zone / "energy_uj").read_text())
        return {zone / "energy_uj": int((zone / "max_energy_range_uj").read_text()) for zone in zones}
    except (OSError, ValueError):
        return {}
