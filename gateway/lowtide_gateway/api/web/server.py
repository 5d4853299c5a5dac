"""The HTTP server. Every route that touches data passes the same gate as the RPCs."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

import grpc
from aiohttp import web
from google.protobuf import json_format
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message_factory import GetMessageClass
from prometheus_client import generate_latest

from lowtide.errors import InvalidInputError, LowtideError, OverloadedError, PermissionDeniedError
from lowtide.serving.calls import REQUEST_ID_KEY, this_call
from lowtide.serving.gate import Gate
from lowtide.serving.security import https_context, is_loopback
from lowtide.serving.server import port_taken
from lowtide.settings import Settings
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web.carbon_aware import CarbonAware, FieldError
from lowtide_gateway.store.regions import Regions

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_STATIC = Path(__file__).parent / "static"
_STATUSES = {
    grpc.StatusCode.INVALID_ARGUMENT: 400,
    grpc.StatusCode.FAILED_PRECONDITION: 400,
    grpc.StatusCode.UNAUTHENTICATED: 401,
    grpc.StatusCode.PERMISSION_DENIED: 403,
    grpc.StatusCode.NOT_FOUND: 404,
    grpc.StatusCode.RESOURCE_EXHAUSTED: 429,
    grpc.StatusCode.UNAVAILABLE: 503,
    grpc.StatusCode.DEADLINE_EXCEEDED: 504,
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@asynccontextmanager
async def serve_http(service: GatewayRpcs, regions: Regions, gate: Gate, settings: Settings) -> AsyncIterator[int]:
    """Yields the port."""
    runner = web.AppRunner(
        _application(service, regions, gate, settings),
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=settings.drain_time + 0.01,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(
                runner, settings.host, settings.http_port, ssl_context=https_context(settings.security)
            ).start()
        except OSError:
            raise port_taken(settings.host, settings.http_port or 0) from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def _application(service: GatewayRpcs, regions: Regions, gate: Gate, settings: Settings) -> web.Application:
    security = settings.security
    is_open = is_loopback(settings.host) and not (security.read_tokens or security.write_tokens or security.tls_cert)

    def gated(name: str, handler: Handler, *, writes: bool) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            authorization = request.headers.get("Authorization")
            offered_id = request.headers.get(REQUEST_ID_KEY)
            try:
                with gate.admit(
                    name,
                    writes=writes,
                    time_left=settings.limits.call_time,
                    authorization=authorization,
                    offered_id=offered_id,
                ):
                    # Any web page can point a name of its own at 127.0.0.1, and would then count as this one.
                    if is_open and not security.allow_insecure and not is_loopback(request.url.host or ""):
                        raise PermissionDeniedError(
                            "without tokens, only loopback host names are served; see --allow-insecure"
                        )
                    try:
                        response = await handler(request)
                    except web.HTTPRequestEntityTooLarge:
                        raise OverloadedError(f"a request holds at most {settings.limits.message_mb} MB") from None
            except LowtideError as error:
                response = _problem(error)
            response.headers[REQUEST_ID_KEY] = this_call().id
            return response

        return handle

    async def page(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def health(_: web.Request) -> web.StreamResponse:
        return web.Response(text="Healthy")

    async def metrics(_: web.Request) -> web.StreamResponse:
        return web.Response(body=await asyncio.to_thread(generate_latest), content_type="text/plain", charset="utf-8")

    async def harden(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    application = web.Application(client_max_size=settings.limits.message_mb << 20)
    application.on_response_prepare.append(harden)
    application.add_routes([web.get("/", page), web.static("/static", _STATIC), web.get("/health", health)])
    application.router.add_get("/metrics", gated("/metrics", metrics, writes=False))
    for method in service.descriptor.methods:
        if not (method.client_streaming or method.server_streaming):
            handler = gated(method.name, _transcoded(service, method), writes=method.name not in service.reading)
            application.router.add_post(f"/api/{method.name}", handler)
    for verb, path, handler in CarbonAware(service, regions, settings).routes():
        application.router.add_route(verb, path, gated(path, handler, writes=False))
    return application


def _transcoded(service: GatewayRpcs, method: MethodDescriptor) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        # Browsers send other types across origins without asking first.
        if request.content_type != "application/json":
            raise InvalidInputError("the Content-Type must be application/json")
        try:
            message = json_format.Parse(await request.read() or b"{}", GetMessageClass(method.input_type)())
        except (json_format.ParseError, UnicodeError) as error:
            raise InvalidInputError(str(error)) from None
        return web.json_response(json_format.MessageToDict(await getattr(service, method.name)(message)))

    return handle


def _problem(error: LowtideError) -> web.Response:
    """RFC 9457, with the fields that the Carbon Aware SDK adds."""
    status = error.status if isinstance(error, FieldError) else _STATUSES.get(error.code, 500)
    body: dict[str, Any] = {"title": HTTPStatus(status).phrase, "status": status, "detail": str(error)}
    body |= {"traceId": this_call().id, "errors": {error.field: [str(error)]} if isinstance(error, FieldError) else {}}
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response(body, status=status, content_type="application/problem+json", headers=headers)
