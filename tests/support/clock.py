import os
import time
from pathlib import Path

from lowtide.data import times


class Clock:
    """Lowtide's clock, here and in child processes. It keeps running, from wherever it is set to."""

    def __init__(self, path, monkeypatch):
        self._path = path
        self.set(time.time())
        monkeypatch.setattr(times, "now", self.now)
        monkeypatch.setenv("LOWTIDE_TEST_CLOCK", str(path))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("shifted_clock")), prepend=os.pathsep)

    def now(self):
        return time.time() + self._offset

    def set(self, instant):
        self._offset = (times.parse_time(instant) if isinstance(instant, str) else instant) - time.time()
        self._path.with_suffix(".new").write_text(str(self._offset))
        self._path.with_suffix(".new").replace(self._path)

    def advance(self, hours):
        self.set(self.now() + hours * times.HOUR)
