"""The tutorials, followed as a reader would: in an empty folder, block by block, offline.

A block after "Save this as `name`:" is written to that file, any other `sh` block is run, and a `text` block is what
the command before it prints. Dates may differ from the page's, and numbers with a decimal point by a little.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import pytest

from tests.support.hosting import free_port
from tests.system.test_recipes import parsed

TUTORIALS = Path(__file__).parents[2] / "docs/tutorials"
BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.S | re.M)
DECIMAL = r"\d+\.\d+"


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def follow(page, varying=None):
    """Does what the page says. Lines that match `varying` go by the clock or a model: only their words count."""
    printed = None
    with ExitStack() as running:
        for name, language, code in BLOCK.findall((TUTORIALS / page).read_text()):
            if name:
                Path(name).write_text(code)
            elif language == "text":
                compare(printed, code, varying)
                printed = None
            elif language == "crontab":
                [line] = re.findall(r"lowtide run .*", code)
                assert parsed(shlex.split(line))["fallback"]
            else:
                assert language == "sh", "a block that the reader neither saves nor runs"
                assert printed is None, "the page does not show what the last command prints"
                printed = running.enter_context(serving(code)) if code.startswith("lowtide serve") else shell(code)
    assert printed is None


def shell(code):
    done = subprocess.run(["sh", "-euc", code], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=120)
    output = done.stdout.decode()
    assert done.returncode == 0, output
    return re.sub(r"\r.*\n", "", output)  # Progress bars.


@contextmanager
def serving(code):
    """The reader's first terminal. Gives what the service prints once it is up, with the default ports for its own."""
    with subprocess.Popen(shlex.split(code), stdout=subprocess.PIPE, text=True) as service:
        try:
            lines = service.stdout.readline() + service.stdout.readline()
            yield lines.replace(os.environ["LOWTIDE_PORT"], "50050").replace(os.environ["LOWTIDE_HTTP_PORT"], "8050")
        finally:
            service.send_signal(signal.SIGINT)
            service.wait(60)


def compare(printed, shown, varying):
    def words(line):
        line = re.sub(r"(\d{4}-)?\d\d-\d\d(?=[ T])|run-[0-9a-f]+", "*", line)
        line = re.sub(r"\d+", "0", line) if varying and re.search(varying, line) else line
        return re.sub(DECIMAL, "#", line).split(), [float(number) for number in re.findall(DECIMAL, line)]

    assert len(printed.splitlines()) == len(shown.splitlines()), printed
    for real, promised in zip(map(words, printed.splitlines()), map(words, shown.splitlines()), strict=True):
        assert real[0] == promised[0], printed
        assert real[1] == pytest.approx(promised[1], rel=0.05, abs=0.1), printed


def test_every_tutorial_is_followed():
    tests = {f"test_{page.stem.replace('-', '_')}" for page in TUTORIALS.glob("*.md")}
    assert tests <= set(globals())


def test_first_forecast(monkeypatch):
    home = Path("home").resolve()
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    for name in ("XDG_CACHE_HOME", "ORT_DISABLE_TELEMETRY", "CI"):
        monkeypatch.delenv(name, raising=False)
    follow("first-forecast.md", varying=r"^why")
    forecast = pd.read_csv("forecast.csv")
    assert len(forecast) == 24
    assert forecast["forecast"].between(forecast["lower"], forecast["upper"]).all()
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")
    assert not list(Path().rglob("*.db"))
    assert not list(home.rglob("*onnxruntime*")), "ONNX Runtime's telemetry is on"


def test_nightly_job():
    follow("nightly-job.md", varying=r"^waiting to run|^\* windy|observed only until")
    assert list(Path().rglob("*.db")) == [Path("tutorial.db")]


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not on the path")
def test_call_from_another_language(monkeypatch):
    monkeypatch.setenv("LOWTIDE_PORT", str(free_port()))
    monkeypatch.setenv("LOWTIDE_HTTP_PORT", str(free_port()))
    follow("call-from-another-language.md")
    assert list(Path().rglob("*.db")) == [Path("tutorial.db")]
