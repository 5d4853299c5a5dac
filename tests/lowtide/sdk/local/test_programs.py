"""What `lowtide.forecast` does to the program that calls it, seen from outside."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import nbformat
import psutil
import pytest
from nbclient import NotebookClient

from tests.support.hosting import eventually
from tests.support.tables import plain

NOTEBOOK = Path(__file__).parents[4] / "examples" / "quickstart.ipynb"


@pytest.fixture
def start():
    """Run a script as a user would: in its own process group, without the command's limits in its environment."""
    plain(8).to_csv("history.csv", index=False)
    started = []

    def run(script):
        Path("program.py").write_text(script)
        own = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name and "GRPC_" not in name}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-u", "-W", "error::ResourceWarning", "program.py"]
        started.append(subprocess.Popen(command, env=own, text=True, start_new_session=True, **pipes))
        return started[-1]

    yield run
    for program in started:
        with program:
            program.kill()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


def test_a_program_is_left_as_it_was_and_exits_quietly(start):
    Path("sqlalchemy.py").write_text("raise SystemExit('a script of the user was imported')")
    program = start("""
import asyncio, logging, multiprocessing, os, signal, sys, threading

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD)]
    method = multiprocessing.get_start_method(allow_none=True)
    return dict(os.environ), logging.root.level, logging.root.handlers[:], handlers, method

before = state()
import lowtide
lowtide.forecast
assert not {"numpy", "pandas", "grpc"} & set(sys.modules)
lowtide.forecast("history.csv")
assert state() == before
assert not {"lowtide_cli", "lowtide_gateway", "matplotlib"} & set(sys.modules)

import psutil
[host] = psutil.Process().children()

async def with_own_client():
    [own] = lowtide.sdk.local.hosting._hosts._hosts
    async with lowtide.AsyncClient(own.address, token=own.token) as client:
        asked = asyncio.ensure_future(client.forecast(lowtide.read("history.csv"), stateless=True))
        await asyncio.sleep(0)
        assert lowtide.forecast("history.csv").table.equals((await asked).table)

asyncio.run(with_own_client())
print(host.pid)
""")
    printed, said = program.communicate(timeout=100)
    assert (program.returncode, said) == (0, "")
    assert not psutil.pid_exists(int(printed))


def test_ctrl_c_cancels_only_the_call_and_a_killed_program_leaves_no_host(start):
    plain(200).to_csv("long.csv", index=False)
    program = start("""
import lowtide, lowtide.sdk.local.calls, psutil

table = lowtide.read("long.csv")
try:
    print("starting")
    lowtide.backtest(table, stride=1, progress=False)
except KeyboardInterrupt:
    pass
try:
    lowtide.backtest(table, stride=1, progress=lambda share: print("working"))
except KeyboardInterrupt:
    print("interrupted")
[host] = psutil.Process().children()
lowtide.forecast("history.csv", model="ewma")
assert psutil.Process().children() == [host]
print(host.pid)
input()
""")
    assert program.stdout.readline() == "starting\n"
    caller = psutil.Process(program.pid)
    eventually(lambda: any(host.cpu_times().user > 0.3 for host in caller.children()))  # It is still loading.
    os.killpg(program.pid, signal.SIGINT)
    assert program.stdout.readline() == "working\n"
    os.killpg(program.pid, signal.SIGINT)
    host = int(next(line for line in program.stdout if line.strip().isdigit()))
    program.kill()
    eventually(lambda: has_ended(host), 20)
    assert program.stderr.read() == ""


def test_a_forked_worker_gets_its_own_services_or_a_clear_error(start):
    program = start("""
import multiprocessing, lowtide

def work():
    try:
        return len(lowtide.forecast("history.csv", model="ewma").table)
    except lowtide.NotReadyError as error:
        return str(error)

def in_a_fork(*_):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work).get(60))

work()
in_a_fork()
lowtide.backtest("history.csv", model="ewma", progress=in_a_fork)
print(work())
""")
    printed, said = program.communicate(timeout=100)
    assert printed, said
    between_calls, *during_a_call, in_the_parent = printed.splitlines()
    assert (program.returncode, between_calls, in_the_parent) == (0, "96", "96"), said
    assert 'get_context("spawn")' in during_a_call[0]


@pytest.mark.parametrize("call", ["blocking()", "asyncio.run(awaiting())"])
def test_a_fork_straight_after_a_call_does_not_hang(start, cluster, call):
    program = start(f"""
import asyncio, os, signal, lowtide

def blocking():
    with lowtide.Client("{cluster.address()}") as client:
        client.grids()

async def awaiting():
    async with lowtide.AsyncClient("{cluster.address()}") as client:
        await client.grids()

for _ in range(60):
    {call}
    if not os.fork():
        signal.alarm(20)
        {call}
        os._exit(0)
    assert os.wait()[1] == 0
""")
    _, said = program.communicate(timeout=100)
    assert (program.returncode, said) == (0, "")


def test_the_example_notebook_runs(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=100).execute()
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        shown = [output.data for output in outputs if "data" in output]
        if cell.source.endswith(".plot()"):
            assert ["image/png" in data for data in shown] == [True]
        elif cell.source.endswith(("\nresult", "\nscored")):
            assert "<table" in shown[0]["text/html"]
        assert not any("Warning" in output.get("text", "") for output in outputs)
