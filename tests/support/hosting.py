"""Real services on loopback: in this process, or as processes."""

import itertools
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import grpc

from lowtide import Client, LowtideError
from lowtide.settings import SERVICES, Settings
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub
from lowtide_cli.hosting.host import Host, on_service_loop

LOWTIDE = [sys.executable, "-m", "lowtide_cli"]
_port_numbers = itertools.count(100 * os.getpid())


@dataclass
class Cluster:
    servers: dict
    client: Client

    def address(self, service="gateway"):
        return f"127.0.0.1:{self.servers[service].port}"

    @property
    def url(self):
        return f"http://127.0.0.1:{self.servers['gateway'].http_port}"

    def stub(self, service="gateway", kind=GatewayServiceStub):
        return kind(channel(self.address(service)))

    def stop(self, service):
        on_service_loop(self.servers[service].stop())


def channel(address):
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)])


@contextmanager
def hosted(client=None, **changes):
    """`client` holds arguments for the client. Unless `changes` say otherwise, it is offline, with no refresh loop."""
    settings = (
        Settings()
        .with_changes(offline=True, drain_time=0, refresh={"enabled": False}, compute={"threads": 1})
        .with_changes(**changes)
    )
    with (
        Host(SERVICES, settings) as host,
        Client(f"127.0.0.1:{host.servers['gateway'].port}", **client or {}) as connected,
    ):
        yield Cluster(host.servers, connected)


def free_port():
    """Below those that the system hands out, so that no connection takes it before its server, or between restarts."""
    while True:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", 20_000 + next(_port_numbers) % 12_000))
            return probe.getsockname()[1]


def eventually(check, seconds=60):
    """The first true result of `check`. Until then, Lowtide's errors count as not yet."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if result := check():
                return result
        except LowtideError as error:
            last = error
        time.sleep(0.1)
    raise AssertionError(f"it never happened; last error: {last}")


class Served:
    """A `lowtide serve` process. Its log goes to a file, and its settings come through the environment."""

    def __init__(self, arguments, log, environment=None, program=LOWTIDE):
        self.log, self._command, self._environment = log, list(map(str, [*program, *arguments])), environment or {}
        self.launch()

    def launch(self):
        own = {name: str(value) for name, value in self._environment.items()}
        environment = os.environ | {"LOWTIDE_OFFLINE": "true"} | own
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self._command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment
            )
        self.address = None
        return self

    def ready(self):
        while not self.address:
            line = self.process.stdout.readline()
            assert line, self.log.read_text()
            self.address = (found := re.search(r"gRPC on (\S+)", line)) and found[1]
        return self

    def dashboard(self):
        return self.ready().process.stdout.readline().split()[-1].rstrip("/")

    def stop(self, kill=False):
        (self.process.kill if kill else self.process.terminate)()
        self.process.stdout.close()
        return self.process.wait(40)

    def __enter__(self):
        try:
            return self.ready()
        except BaseException:
            self.stop(kill=True)
            raise

    def __exit__(self, *_):
        self.stop()


class Replicas:
    """Each service as some `lowtide serve SERVICE` processes on fixed ports, so that one can be restarted."""

    def __init__(self, folder, db, counts=None, environment=None):
        counts = dict.fromkeys(("tsfm", "statistical", "imputation", "conformal", "gateway"), 1) | (counts or {})
        ports = {name: [free_port() for _ in range(count)] for name, count in counts.items()}
        self.addresses = {name: ",".join(f"127.0.0.1:{port}" for port in own) for name, own in ports.items()}
        shared = {f"LOWTIDE_SERVICES__{name.upper()}": to for name, to in self.addresses.items() if name != "gateway"}
        shared |= {"LOWTIDE_DB": db, "LOWTIDE_HTTP_PORT": 0, **(environment or {})}
        self.of = {
            name: [Served(["serve", name, "--port", port], folder / f"{name}-{port}.log", shared) for port in own]
            for name, own in ports.items()
        }

    @property
    def all(self):
        return [replica for replicas in self.of.values() for replica in replicas]

    def __enter__(self):
        try:
            for replica in self.all:
                replica.ready()
            self.client = Client(self.addresses["gateway"], timeout=60)
            eventually(lambda: self.client.models()["id"].ne("").all())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for replica in self.all:
            replica.stop(kill=True)
