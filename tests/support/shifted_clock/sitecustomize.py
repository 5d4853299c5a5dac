"""On the path of a test's child processes, this makes Lowtide's clock follow the test's."""

import os
import time
from pathlib import Path

import lowtide.data.times

lowtide.data.times.now = lambda: time.time() + float(Path(os.environ["LOWTIDE_TEST_CLOCK"]).read_text())
