"""Which services a command starts, and what they import."""

import subprocess
import sys
from collections import Counter

import pytest

from lowtide import UnavailableError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.serving.server import Server
from lowtide.settings import BACKENDS
from lowtide_cli.connection import Connection
from lowtide_cli.running.job_status import record_run
from tests.support.hosting import hosted
from tests.support.tables import day, plain


@pytest.fixture
def started(monkeypatch):
    """How often each service has been started."""
    counts, start = Counter(), Server.start

    def counting(server, *arguments, **options):
        counts[server._service.name] += 1
        return start(server, *arguments, **options)

    monkeypatch.setattr(Server, "start", counting)
    return counts


def test_jobs_starts_no_model_service_and_loads_no_checkpoint(lowtide, started, monkeypatch):
    opened, open_checkpoint = [], Checkpoint.open
    monkeypatch.setattr(Checkpoint, "open", lambda source: opened.append(source) or open_checkpoint(source))
    assert lowtide("jobs") == (0, "(none)\n", "")
    assert (started, opened) == ({"gateway": 1}, [])
    assert lowtide("models")[0] == 0
    assert opened, "a command that does load checkpoints is seen to"


def test_run_starts_the_model_services_only_to_plan(lowtide, started, clock, monkeypatch):
    def supervise(_, context):
        """The supervisor's two reports, without replacing this process."""
        now = int(clock.now())
        record_run(context, now, None, None)
        assert record_run(context, now, now, 0).state == "finished"

    monkeypatch.setattr("lowtide_cli.commands.run.exec_or_supervise", supervise)
    monkeypatch.setenv("LOWTIDE_MODEL", "ewma")
    clock.set(day(10).timestamp())
    plain(10).to_csv("history.csv", index=False)
    assert lowtide("import", "history.csv")[0] == 0
    assert started == {"gateway": 1}
    started.clear()
    code, _, said = lowtide("run", "--duration", "1h", "--within", "1h", "A", "--", "true")
    assert code == 0, said
    # The gateway plans, looks for a cancellation, and records the start and the end.
    assert started == dict.fromkeys(BACKENDS, 1) | {"gateway": 4}


def test_a_service_that_was_not_started_is_not_sought_in_a_deployment(monkeypatch):
    with hosted() as deployment:
        for name in BACKENDS:
            monkeypatch.setenv(f"LOWTIDE_SERVICES__{name.upper()}", deployment.address(name))
        with Connection().open(backends=()) as client, pytest.raises(UnavailableError):
            client.forecast(plain(3), model="ewma", intervals="none", stateless=True)


def test_serving_one_service_imports_no_library_of_the_others_or_of_the_sdk():
    script = """
import sys
from lowtide_cli.main import lowtide
from lowtide_cli.hosting.host import service_class

lowtide.get_command(None, "serve")
unwanted = {"pandas", "pyarrow", "matplotlib", "tqdm", "xgboost", "torch", "aiohttp", "requests", "sqlalchemy"}
for name in ("statistical", "imputation", "tsfm", "conformal"):
    assert f"lowtide_{name}" not in sys.modules, name
    service_class(name)
    assert unwanted & set(sys.modules) == ({"sqlalchemy"} if name == "conformal" else set()), name
assert "lowtide_gateway" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
