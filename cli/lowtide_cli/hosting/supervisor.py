"""Several services as processes of their own, started and stopped together."""

import secrets
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from lowtide.errors import NotReadyError, UnavailableError
from lowtide.sdk.local.process import HostProcess
from lowtide.serving.security import check_exposure
from lowtide.serving.server import join_address
from lowtide.settings import Settings
from lowtide_cli.hosting.host import LOOPBACK

_EXIT_GRACE_SECONDS = 5  # After its time to drain, before a service is killed.
_POLL_SECONDS = 0.2


def configured_port(name: str, settings: Settings) -> int:
    """The port in a backend's address under `[services]`, or 0, for any free one, if it names none."""
    port = getattr(settings.services, name).rpartition(":")[2]
    return int(port) if port.isdigit() else 0


class Supervisor:
    """Runs the named services for the length of a `with` block. Once inside, `ports` holds their gRPC ports.

    Beside a gateway, the other services listen on free loopback ports. Without one, on their configured ports.
    """

    def __init__(self, names: Sequence[str], settings: Settings) -> None:
        check_exposure(settings.host, settings.security)
        security = settings.security
        self._names = names
        self._settings = settings
        self._backend_tokens = dict[str, list[str]]()
        if "gateway" in names and security.read_tokens and not (security.write_tokens or security.token):
            # Callers may only read, but the gateway itself has to write residuals.
            token = secrets.token_hex(16)
            self._backend_tokens["write_tokens"] = [token]
            self._settings = settings.with_changes(security={"token": token})
        self.processes: dict[str, HostProcess] = {}
        self.ports: dict[str, int] = {}
        self.http_port: int | None = None

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        grace = self._settings.drain_pause + self._settings.drain_time + _EXIT_GRACE_SECONDS
        if gateway := self.processes.get("gateway"):
            gateway.stop(grace)  # It drains first, while the services that its calls need are still there.
        for process in self.processes.values():
            process.terminate()
        for process in self.processes.values():
            process.stop(grace)

    def wait(self) -> None:
        """Block until SIGTERM or Ctrl-C. If a service dies first, raise `UnavailableError`."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            while True:
                for name, process in self.processes.items():
                    if process.exit_code is not None:
                        raise UnavailableError(f"the {name} service stopped with exit code {process.exit_code}")
                time.sleep(_POLL_SECONDS)

    def _start(self) -> None:
        for name in self._names:
            self.processes[name] = HostProcess([name])
        backends = [name for name in self._names if name != "gateway"]
        behind_gateway = "gateway" in self._names
        shared = self._settings.model_copy(update=dict.fromkeys(("http_port", "probe_port", "metrics_port")))
        for name in backends:
            if behind_gateway:
                own = shared.with_changes(host=LOOPBACK, port=0, drain_pause=0, security=self._backend_tokens)
            else:
                own = shared.with_changes(port=configured_port(name, shared))
            self.processes[name].configure(own.reveal())
        for name in backends:
            self._await_ready(name)
        if behind_gateway:
            host = "localhost" if shared.security.tls_cert else LOOPBACK
            addresses = {name: join_address(host, self.ports[name]) for name in backends}
            self.processes["gateway"].configure(self._settings.with_changes(services=addresses).reveal())
            self._await_ready("gateway")

    def _await_ready(self, name: str) -> None:
        endpoint = self.processes[name].wait_until_started()
        if endpoint.unready:  # No other replica could take its calls, and it would never mend itself.
            raise NotReadyError(f"{name}: {endpoint.unready}")
        self.ports[name] = endpoint.port
        self.http_port = endpoint.http_port
