"""The gRPC server around any service: health, reflection, binding and draining."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, aclosing
from typing import TYPE_CHECKING, Any, ClassVar

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from lowtide.errors import InvalidInputError, LowtideError
from lowtide.serving.calls import REQUEST_ID_KEY, Call
from lowtide.serving.channels import PING_MILLISECONDS, set_status
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.logs import get_logger
from lowtide.serving.reflection import enable_reflection
from lowtide.serving.security import check_exposure, server_credentials
from lowtide.settings import Settings

if TYPE_CHECKING:
    from lowtide.serving.database import Database

LIVE = "live"
READY = "ready"
_log = get_logger("server")


class Service:
    name: str
    descriptor: ClassVar[ServiceDescriptor]
    # The RPCs that a read-only token may call, and that then write nothing. Every other one needs a write token.
    reading: ClassVar[frozenset[str]] = frozenset()
    database: "Database | None" = None
    http_port: int | None = None

    async def start(self, interceptor: CallInterceptor) -> None:
        """Load what the service needs. It is live meanwhile, and ready afterwards."""

    def unready_reason(self) -> str:
        """Why it must not be sent calls although it has started, or nothing."""
        return ""

    def drain(self) -> None:
        """End the streams that would otherwise never finish."""

    async def close(self) -> None:
        """Release everything. No call is running any more."""


def join_address(host: str, port: int) -> str:
    """`host:port`, with an IPv6 host in brackets."""
    return f"[{host}]:{port}" if ":" in host and not host.startswith("[") else f"{host}:{port}"


def port_taken(host: str, port: int) -> InvalidInputError:
    """The error for an address that cannot be bound."""
    return InvalidInputError(f"cannot listen on {join_address(host, port)}: the port is taken or the host is not local")


class _Health(health.aio.HealthServicer):
    """Clients watch health for as long as they are connected, and a drain would wait out its whole grace for that."""

    def __init__(self) -> None:
        super().__init__()
        self._ending = asyncio.Event()

    async def Watch(self, request: health_pb2.HealthCheckRequest, context: Any) -> None:
        either = [asyncio.ensure_future(super().Watch(request, context)), asyncio.ensure_future(self._ending.wait())]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in either:
                task.cancel()

    async def end_watches(self) -> None:
        self._ending.set()


class Server:
    """Serves one service. `port` is known once it has started."""

    def __init__(self, service: Service, settings: Settings) -> None:
        check_exposure(settings.host, settings.security)
        self._service = service
        self._settings = settings
        self._interceptor = CallInterceptor(service.name, settings)
        self._started = asyncio.Event()
        self._health = _Health()
        self._ready_names = ("", READY, service.descriptor.full_name)
        self._servers: list[grpc.aio.Server] = []
        self.port = 0

    @property
    def http_port(self) -> int | None:
        return self._service.http_port

    @property
    def unready_reason(self) -> str:
        """Why it is not ready although it has started, or nothing."""
        return self._service.unready_reason()

    async def start(self, port: int, *, open_database: bool = True) -> None:
        """Listen, then become ready. Without `open_database`, that is left until a call needs it."""
        settings = self._settings
        descriptor = self._service.descriptor
        await self._report(health_pb2.HealthCheckResponse.SERVING, LIVE)
        await self._report(health_pb2.HealthCheckResponse.NOT_SERVING, *self._ready_names)
        server, self.port = self._bind(port, server_credentials(settings.security))
        handlers = {method.name: self._handler(method) for method in descriptor.methods}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(descriptor.full_name, handlers)])
        enable_reflection(server, [descriptor.full_name, health.SERVICE_NAME])
        if settings.probe_port is not None:
            self._bind(settings.probe_port, None)  # Kubernetes probes cannot speak TLS.
        for bound in self._servers:
            await bound.start()
        try:
            if open_database and self._service.database:
                await asyncio.to_thread(self._service.database.open)
            await self._service.start(self._interceptor)
        except BaseException:
            await self._shut(grace=0)
            raise
        self._started.set()
        if reason := self._service.unready_reason():
            _log.error(f"not ready: {reason}")
            return
        await self._report(health_pb2.HealthCheckResponse.SERVING, *self._ready_names)
        _log.info("ready", extra={"fields": {"address": join_address(settings.host, self.port)}})

    async def stop(self) -> None:
        """Stop being ready, let callers notice, finish the running calls, then close."""
        await self._report(health_pb2.HealthCheckResponse.NOT_SERVING, *self._ready_names)
        await asyncio.sleep(self._settings.drain_pause)
        self._service.drain()
        await self._shut(self._settings.drain_time)

    async def _shut(self, grace: float) -> None:
        servers, self._servers = self._servers, []  # grpc.aio can crash if one server is stopped twice at once.
        await asyncio.gather(*(server.stop(grace) for server in servers), self._health.end_watches())
        await self._service.close()
        if self._service.database:
            self._service.database.close()

    async def _report(self, status: int, *names: str) -> None:
        for name in names:
            await self._health.set(name, status)

    def _bind(self, port: int, credentials: grpc.ServerCredentials | None) -> tuple[grpc.aio.Server, int]:
        settings = self._settings
        server = grpc.aio.server(
            options=[
                ("grpc.so_reuseport", 0),
                ("grpc.enable_channelz", 0),
                ("grpc.max_receive_message_length", settings.limits.message_mb << 20),
                ("grpc.http2.min_ping_interval_without_data_ms", PING_MILLISECONDS // 2),
                ("grpc.keepalive_permit_without_calls", 1),
                # Clients look up new replicas only when a connection closes.
                ("grpc.max_connection_age_ms", int(settings.connection_age * 1000)),
            ]
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        address = join_address(settings.host, port)
        try:
            _try_binding(settings.host, port)
            bound = server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
        except (OSError, RuntimeError):
            raise port_taken(settings.host, port) from None
        self._servers.append(server)
        return server, bound

    def _handler(self, method: MethodDescriptor) -> "grpc.RpcMethodHandler[bytes, Message]":
        answer: Callable[[Any], Any] = getattr(self._service, method.name)
        request_type = GetMessageClass(method.input_type)
        writes = method.name not in self._service.reading

        def admit(context: "grpc.aio.ServicerContext[bytes, Message]") -> AbstractContextManager[Call]:
            metadata = dict(context.invocation_metadata() or ())
            return self._interceptor.admit(
                method.name,
                authorization=metadata.get("authorization"),
                offered_id=metadata.get(REQUEST_ID_KEY),
                time_left=context.time_remaining(),
                writes=writes,
                watching=method.name.startswith("Watch"),
            )

        # Parsing only after admission keeps the cost of a refusal low.
        def parse(payload: bytes) -> Message:
            try:
                return request_type.FromString(payload)
            except DecodeError:
                raise InvalidInputError(f"the request is not a valid {method.input_type.name}") from None

        async def unary(payload: Any, context: "grpc.aio.ServicerContext[bytes, Message]") -> Any:
            try:
                with admit(context):
                    await self._started.wait()
                    return await answer(
                        (parse(part) async for part in payload) if method.client_streaming else parse(payload)
                    )
            except LowtideError as error:
                set_status(context, error)
                return None

        async def stream(payload: bytes, context: "grpc.aio.ServicerContext[bytes, Message]") -> AsyncIterator[Any]:
            try:
                with admit(context):
                    await self._started.wait()
                    async with aclosing(answer(parse(payload))) as responses:
                        async for response in responses:
                            yield response
            except LowtideError as error:
                set_status(context, error)

        serialize = GetMessageClass(method.output_type).SerializeToString
        if method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(stream, response_serializer=serialize)
        if method.client_streaming:
            return grpc.stream_unary_rpc_method_handler(unary, response_serializer=serialize)
        return grpc.unary_unary_rpc_method_handler(unary, response_serializer=serialize)


def _try_binding(host: str, port: int) -> None:
    """gRPC binds whichever of a name's addresses are free and logs noisily about the rest, so ask first."""
    for family, kind, _, _, address in socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM):
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
