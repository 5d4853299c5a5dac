"""The gateway's RPCs over an asyncio channel or a blocking one, behind one asynchronous interface."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, Reason, UnavailableError
from lowtide.serving.channels import PINGS, channel_options, from_status, service_config, target_of
from lowtide.serving.security import channel_credentials
from lowtide.v1 import gateway_pb2
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub

_SERVICE = gateway_pb2.DESCRIPTOR.services_by_name["GatewayService"]
# gRPC cannot repeat a stream that has begun, nor a large upload, so `Transport.with_retries` sees to those.
_STREAMS = [method.name for method in _SERVICE.methods if method.client_streaming or method.server_streaming]
SERVICE_CONFIG = service_config(_SERVICE, never_retried=_STREAMS)
_PAUSES_SECONDS = (0.05, 0.15, 0.45)
_PAGE_SIZE = 1000

Result = TypeVar("Result")


@cache
def _keep_grpc_up() -> grpc.Channel:
    """A channel that never connects and never closes.

    Once its last channel has closed, gRPC shuts down on a thread of its own, and a fork in that moment hangs.
    """
    return grpc.insecure_channel("127.0.0.1:0")


class Transport:
    """One channel to a gateway. `timeout` is seconds for each call, and `pem_files` are the CA, cert and key.

    With `blocking`, its coroutines block the thread and never suspend, so they need no event loop.
    """

    def __init__(
        self,
        address: str,
        *,
        blocking: bool,
        token: str | None,
        timeout: float | None,
        tls: bool,
        pem_files: Iterable[str | os.PathLike[str] | None],
    ) -> None:
        if token and not (token.isascii() and token.isprintable()):
            raise InvalidInputError("a token is printable ASCII")
        self._blocking = blocking
        self._timeout = timeout
        self._peer = f"the gateway at {address}"
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        _keep_grpc_up()
        api: Any = grpc if blocking else grpc.aio
        target = target_of(address)
        options = channel_options(SERVICE_CONFIG)
        # Pings are of use only where there is another replica to turn to, and a proxy may hang up on them.
        if "," in address or address.startswith("dns:"):
            options += PINGS
        paths = [Path(name) if name else None for name in pem_files]
        if tls or any(paths):
            self._channel = api.secure_channel(target, channel_credentials(*paths), options)
        else:
            self._channel = api.insecure_channel(target, options)
        self._stub = GatewayServiceStub(self._channel)

    async def call(self, method: str, request: Message | Iterable[Message]) -> Any:
        """The one reply of the RPC named `method`. A failure is raised as a `LowtideError`."""
        try:
            reply = getattr(self._stub, method)(request, timeout=self._timeout, metadata=self._metadata)
            return reply if self._blocking else await reply
        except grpc.RpcError as error:
            raise self._explain(error, method) from None

    async def pages(self, method: str, request: Any) -> list[Any]:
        """Every page of a listing."""
        request.page_size = _PAGE_SIZE
        pages = [await self.call(method, request)]
        while pages[-1].next_page_token:
            request.page_token = pages[-1].next_page_token
            pages.append(await self.call(method, request))
        return pages

    async def stream(self, method: str, request: Message, timeout: float | None = None) -> AsyncIterator[Any]:
        """The replies of the streaming RPC named `method`. A failure is raised as a `LowtideError`.

        A stream reports progress or waits for news, so it has no deadline unless `timeout` gives one in seconds.
        """
        replies = getattr(self._stub, method)(request, timeout=timeout, metadata=self._metadata)
        try:
            if self._blocking:
                for reply in replies:
                    yield reply
            else:
                async for reply in replies:
                    yield reply
        except grpc.RpcError as error:
            raise self._explain(error, method) from None
        finally:
            replies.cancel()

    async def with_retries(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """Do work that streams, and begin it anew if the gateway is lost. It must be safe to repeat."""
        for pause in _PAUSES_SECONDS:
            with suppress(UnavailableError):
                return await work()
            if self._blocking:
                time.sleep(pause)  # noqa: ASYNC251 - this coroutine has no event loop
            else:
                await asyncio.sleep(pause)
        return await work()

    async def collect(self, method: str, request: Message, on_reply: Callable[[Any], None] | None = None) -> list[Any]:
        """All the replies of a streaming RPC that is safe to repeat. `on_reply` sees each as it comes."""

        async def whole_stream() -> list[Any]:
            replies = []
            async for reply in self.stream(method, request):
                replies.append(reply)
                if on_reply:
                    on_reply(reply)
            return replies

        return await self.with_retries(whole_stream)

    async def close(self) -> None:
        closing = self._channel.close()
        if not self._blocking:
            await closing

    def _explain(self, error: grpc.RpcError, method: str) -> LowtideError:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            return NotReadyError(
                f"{self._peer} has no {method}; it may be of an older release", reason=Reason.GATEWAY_TOO_OLD
            )
        return from_status(error, self._peer)
