"""Some of the five services, in this process."""

import asyncio
import gc
import importlib
import secrets
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Sequence
from functools import cache
from typing import Any, Self, TypeVar

from lowtide.modelling.checkpoints import forbid_downloads
from lowtide.serving.logs import configure_logs
from lowtide.serving.server import Server, Service, join_address, port_taken
from lowtide.settings import BACKENDS, Security, Settings

Value = TypeVar("Value")

LOOPBACK = "127.0.0.1"
_NOWHERE = "ipv4:"  # A gRPC target without addresses. Every call to it fails at once.
_SWITCH_SECONDS = 0.001  # A read waits this long for the interpreter, dozens of times, behind each busy thread.


class Host:
    """Runs the named services: on another thread for the length of a `with` block, or on this one with `serve`.

    A lone service listens on `settings.port`. Several listen on free ports, and the gateway is told those of the rest.
    """

    def __init__(self, names: Sequence[str], settings: Settings) -> None:
        self._names = names
        self._settings = settings
        self.servers: dict[str, Server] = {}

    def __enter__(self) -> Self:
        try:
            on_service_loop(self._start(open_database=False))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        on_service_loop(self._stop())

    def address(self, name: str) -> str:
        """Where one of its services listens."""
        return join_address(self._settings.host, self.servers[name].port)

    async def serve(self, on_ready: Callable[[], None], *, open_database: bool = True) -> None:
        """Take this process over until SIGTERM or SIGINT, then drain. It needs the main thread.

        Without `open_database`, the store is neither created nor migrated until a call needs it.
        """
        label = self._names[0] if len(self._names) == 1 else "local"
        configure_logs(label, self._settings.log_level)
        _serve_metrics(self._settings)
        await self._start(open_database=open_database)
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        gc.freeze()  # What start-up made stays, and scanning it would stall every large batch.
        gc.set_threshold(20_000)
        on_ready()
        await stopping.wait()
        await self._stop()

    async def _start(self, *, open_database: bool) -> None:
        sys.setswitchinterval(_SWITCH_SECONDS)
        if self._settings.offline:
            forbid_downloads()
        port = self._settings.port if len(self._names) == 1 else None

        async def start(name: str, settings: Settings) -> None:
            server = Server(service_class(name)(settings), settings)
            await server.start(port or 0, open_database=open_database)
            self.servers[name] = server

        backends = [name for name in self._names if name != "gateway"]
        await asyncio.gather(*(start(name, self._settings) for name in backends))
        if "gateway" in self._names:
            addresses = {name: self.address(name) for name in backends}
            await start("gateway", self._settings.with_changes(services=addresses))

    async def _stop(self) -> None:
        await asyncio.gather(*(server.stop() for server in self.servers.values()))


def service_class(name: str) -> Callable[[Settings], Service]:
    """Import the named service, and no other: an image has only its own service's dependencies."""
    module = importlib.import_module(f"lowtide_{name}.service")
    found: Callable[[Settings], Service] = getattr(module, f"{name.capitalize()}Service")
    return found


def private(settings: Settings) -> Settings:
    """Settings for a host with a single client: on loopback, behind a new token, and without background work."""
    ports = dict.fromkeys(("port", "http_port", "probe_port", "metrics_port"))
    local = settings.model_copy(update={"security": Security(), **ports})
    return local.with_changes(
        host=LOOPBACK,
        security={"write_tokens": [secrets.token_hex(16)]},  # Other users of this machine can reach loopback too.
        services=dict.fromkeys(BACKENDS, _NOWHERE),  # One that is not hosted must not be sought in a deployment.
        log_level="debug" if settings.log_level == "debug" else "warning",
        drain_pause=0,
        drain_time=0,
        require_checkpoints=False,  # A command goes on without a model that it does not use.
        refresh={"enabled": False},
        retention={"enabled": False},
    )


def on_service_loop(work: Coroutine[Any, Any, Value]) -> Value:
    """Run a coroutine on the event loop of the hosts in `with` blocks, and block until it has its result."""
    return asyncio.run_coroutine_threadsafe(work, _service_loop()).result()


@cache
def _service_loop() -> asyncio.AbstractEventLoop:
    """One for the whole process: grpc.aio does not get on with several."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="services", daemon=True).start()
    return loop


def _serve_metrics(settings: Settings) -> None:
    if settings.metrics_port:
        from prometheus_client import start_http_server

        try:
            start_http_server(settings.metrics_port, settings.host)
        except OSError:
            raise port_taken(settings.host, settings.metrics_port) from None
