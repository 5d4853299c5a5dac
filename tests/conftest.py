import os
import re
import secrets
import socket
from pathlib import Path

import pytest
import sqlalchemy as sa
from hypothesis import settings as hypothesis_settings

import lowtide_cli  # noqa: F401 - bounds the libraries' threads before they load
from lowtide.serving.database_urls import parse_url
from tests.support.hosting import hosted

hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
hypothesis_settings.load_profile("seeded")
os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "*", "no_proxy": "*"}
os.environ["LOWTIDE_OFFLINE"] = "true"  # For the fixtures that outlive a test, and so start before `isolated`.


def pytest_configure(config):
    config.addinivalue_line("markers", "long: takes minutes, and is run by `make test-long` alone")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test sees the developer's configuration or store, and none calls out unless it has stand-ins."""
    for name in [name for name in os.environ if name.startswith("LOWTIDE_") and not name.startswith("LOWTIDE_TEST_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("LOWTIDE_OFFLINE", "true")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data-home"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    """A provider without a stand-in is stopped before its name is looked up, and fails the run."""
    resolve, strays = socket.getaddrinfo, set()

    def guarded(host, *arguments, **options):
        is_loopback = not host or re.fullmatch(r"localhost|::1|127(\.\d+){3}", host)
        if not is_loopback and not (_POSTGRES and host == parse_url(_POSTGRES).host):
            strays.add(host)
            raise socket.gaierror(f"tests stay on loopback, and {host} is not")
        return resolve(host, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", guarded)
        yield
    assert not strays, "these hosts need a stand-in"


_POSTGRES = os.environ.get("LOWTIDE_TEST_POSTGRES")
_REAL_DATA = os.environ.get("LOWTIDE_TEST_DATA") and Path(os.environ["LOWTIDE_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def real_data():
    if not _REAL_DATA:
        pytest.skip("LOWTIDE_TEST_DATA does not name the folder of real data and samples")
    return _REAL_DATA


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """The five services, shared by the tests that keep no state."""
    with hosted(db=str(tmp_path_factory.mktemp("shared") / "store.db")) as cluster:
        yield cluster.client


@pytest.fixture
def postgres_url():
    """A new, empty database."""
    if not (server := _POSTGRES):
        pytest.skip("LOWTIDE_TEST_POSTGRES does not give the URL of a PostgreSQL server")
    engine, name = sa.create_engine(parse_url(server), isolation_level="AUTOCOMMIT"), f"lowtide_{secrets.token_hex(6)}"
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        yield parse_url(server).set(database=name).render_as_string(hide_password=False)
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
    engine.dispose()


@pytest.fixture(params=["sqlite", "postgresql"])
def db_url(request, tmp_path):
    return str(tmp_path / "store.db") if request.param == "sqlite" else request.getfixturevalue("postgres_url")


@pytest.fixture
def cluster(db_url):
    with hosted(db=db_url) as running:
        yield running


@pytest.fixture
def lowtide(capsys):
    """Run the command in this process. Returns its exit code, stdout and stderr."""
    from lowtide_cli.main import run

    def invoke(*arguments):
        capsys.readouterr()
        return run(list(map(str, arguments))), *capsys.readouterr()

    return invoke


@pytest.fixture
def calls(monkeypatch):
    """`calls(Model, "method")` gives a list, to which each call of that method adds its `Past`, or several."""

    def spy(kind, method):
        seen, original = [], getattr(kind, method)
        note = seen.extend if method == "forecast_batch" else seen.append
        monkeypatch.setattr(kind, method, lambda self, past, *rest: note(past) or original(self, past, *rest))
        return seen

    return spy


@pytest.fixture
def no_late_fits(monkeypatch):
    """A forecast waits for its own fit, so that none is stored while a test compares the store's contents."""
    from lowtide_gateway.forecasting.pipeline.fitting import Fits

    get = Fits.get
    monkeypatch.setattr(Fits, "get", lambda self, model, start, **_: get(self, model, start, previous_will_do=False))


@pytest.fixture
def clock(monkeypatch, tmp_path):
    from tests.support.clock import Clock

    return Clock(tmp_path / "clock", monkeypatch)
