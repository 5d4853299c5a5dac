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
_MICROJOULES_PER_JOULE = 1e6


@dataclass(eq=False, slots=True)
class Usage:
    """What some work cost. `joules` is None where no energy was measured."""

    cpu_seconds: float = 0.0
    joules: float | None = None

    def add(self, cpu_seconds: float, joules: float | None) -> None:
        """Add a cost to this one. None for `joules` leaves the energy as it is."""
        self.cpu_seconds += cpu_seconds
        if joules is not None:
            self.joules = (self.joules or 0.0) + joules

    def add_message(self, usage: pb.Usage) -> None:
        """Add the message's cost to this one."""
        self.add(usage.cpu_seconds, usage.energy_joules if usage.HasField("energy_joules") else None)

    def add_to(self, usage: pb.Usage) -> None:
        """Add this cost to the message's."""
        usage.cpu_seconds += self.cpu_seconds
        if self.joules is not None:
            usage.energy_joules += self.joules

    def encode(self) -> pb.Usage:
        return pb.Usage(cpu_seconds=self.cpu_seconds, energy_joules=self.joules)


class Meter:
    """Measures what spans of work cost.

    Its clocks are the whole process's or processor's, so spans that overlap share what is spent meanwhile equally.
    """

    def __init__(self, powercap: Path = POWERCAP) -> None:
        self._lock = threading.Lock()
        self._open: list[Usage] = []
        self._wraps_at = _readable_packages(powercap)
        self._cpu, self._energy = self._read()

    @contextmanager
    def span(self) -> Iterator[Usage]:
        """Measure the work inside this block. The `Usage` is complete once the block ends."""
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
        """The CPU seconds so far, with those of finished children, and each energy counter in microjoules."""
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return cpu, {counter: int(counter.read_text()) for counter in self._wraps_at}

    def _settle(self) -> None:
        """Share what was spent since the last reading among the open spans."""
        cpu, energy = self._read()
        microjoules = sum((energy[path] - self._energy[path]) % wrap for path, wrap in self._wraps_at.items())
        joules = microjoules / _MICROJOULES_PER_JOULE
        for usage in self._open:
            usage.add((cpu - self._cpu) / len(self._open), joules / len(self._open) if self._wraps_at else None)
        self._cpu = cpu
        self._energy = energy


def _readable_packages(powercap: Path) -> dict[Path, int]:
    """Each processor package's RAPL counter, and the value at which it wraps. Other zones overlap these."""
    try:
        zones = [zone for zone in powercap.glob("intel-rapl:*") if (zone / "name").read_text().startswith("package")]
        for zone in zones:
            int((zone / "energy_uj").read_text())  # Only to find out whether it can be read.
        return {zone / "energy_uj": int((zone / "max_energy_range_uj").read_text()) for zone in zones}
    except (OSError, ValueError):
        return {}
