"""One set of services for the whole program: started by the first call, and stopped at exit.

They run in a child process. In the caller's own they would change its environment, logging and libraries' threads, and
their event loop would disturb an `AsyncClient` on another.
"""

import atexit
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from lowtide.sdk.local.process import HostProcess

if TYPE_CHECKING:
    from lowtide.sdk.client.blocking import Client
    from lowtide.settings import Settings

_GATEWAY = "LOWTIDE_GATEWAY"
_FORKED = (
    "this process was forked while gRPC was in use, which it does not survive; "
    'use multiprocessing.get_context("spawn") or threads, or pass all the grids in one table'
)


@dataclass(eq=False)
class _Host:
    process: HostProcess = field(default_factory=lambda: HostProcess(private=True))
    configuration: tuple[str, Path | None] | None = None  # None until it serves.
    address: str = ""
    token: str | None = None
    callers: int = 0


class _Hosts:
    """The last host is the current one. Earlier ones have an older configuration, and end with their last call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._hosts: list[_Host] = []
        self._has_connected = False
        self._open_calls = 0
        self.is_unsafe_fork = False

    def launch(self) -> None:
        """Start a process if there is none, and do not wait for it."""
        with self._lock:
            if not self._hosts:
                self._hosts.append(_Host())

    @contextmanager
    def serving(self, settings: "Settings") -> Iterator[_Host]:
        """A host that runs with these settings, at least until the block ends."""
        with self._lock:
            host = self._ready(settings)
            host.callers += 1
        try:
            yield host
        finally:
            with self._lock:
                host.callers -= 1
                self._retire()

    @contextmanager
    def using_grpc(self) -> Iterator[None]:
        """Marks the time in which a fork would leave gRPC unusable in the child."""
        with self._lock:
            self._has_connected = True
            self._open_calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._open_calls -= 1

    def stop(self) -> None:
        """Stop them all. It takes no lock, because at exit a daemon thread may hold that for good."""
        while self._hosts:
            self._hosts.pop().process.stop()

    def after_fork(self) -> None:
        """In the child, let go of the parent's hosts, which would otherwise live as long as it does."""
        for host in self._hosts:
            host.process.close_pipes()
            _ = host.process.exit_code  # It is no child of this process, and asking keeps Python from warning of it.
        self._hosts = []
        self._lock = threading.Lock()
        survives = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "1").lower() in ("1", "true")
        if self._open_calls or (self._has_connected and not survives):
            self.is_unsafe_fork = True

    def _ready(self, settings: "Settings") -> _Host:
        wanted = (settings.reveal(), Path.cwd() if _depends_on_folder(settings) else None)
        last = self._hosts[-1] if self._hosts else None
        if not last or last.process.exit_code is not None or last.configuration not in (None, wanted):
            self._hosts.append(_Host())
            self._retire()
        host = self._hosts[-1]
        if host.configuration is None:
            try:
                host.process.configure(wanted[0])
                endpoint = host.process.wait_until_started()
                host.address = f"127.0.0.1:{endpoint.port}"
                host.token = endpoint.token
                host.configuration = wanted
            except BaseException:  # After Ctrl-C too, the next call starts afresh.
                self._hosts.pop().process.stop()
                raise
        return host

    def _retire(self) -> None:
        for host in self._hosts[:-1]:
            if not host.callers:
                self._hosts.remove(host)
                host.process.stop()


def _depends_on_folder(settings: "Settings") -> bool:
    """Whether a path in the settings is relative, and so means another file after `os.chdir`."""
    paths = [settings.db.get_secret_value().removeprefix("sqlite:///"), *settings.checkpoints.values()]
    return any("://" not in path and not Path(path).is_absolute() for path in paths)


_hosts = _Hosts()
atexit.register(_hosts.stop)
os.register_at_fork(after_in_child=_hosts.after_fork)


def start_early() -> None:
    """Have the services load while the caller imports pandas and reads its data."""
    if _hosts.is_unsafe_fork:
        from lowtide.errors import NotReadyError

        raise NotReadyError(_FORKED)
    if not os.environ.get(_GATEWAY):
        _hosts.launch()


@contextmanager
def connected() -> Iterator[tuple["Client", "Settings"]]:
    """A client of the gateway in $LOWTIDE_GATEWAY, or else of this program's own; and the configuration as it is now.

    Each call has a channel of its own. Closing it cancels an interrupted call, and leaves gRPC idle for a fork.
    """
    from lowtide.sdk.client.blocking import Client, client_for
    from lowtide.settings import load_settings

    settings = load_settings()
    if address := os.environ.get(_GATEWAY):
        with _hosts.using_grpc(), client_for(address, settings) as client:
            yield client, settings
    else:
        with (
            _hosts.serving(settings) as host,
            _hosts.using_grpc(),
            Client(host.address, token=host.token, timeout=settings.limits.call_time) as client,
        ):
            yield client, settings
