"""The HTTP server. Every route that touches data passes the same interceptor as the RPCs."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from http import HTTPStatus
from pathlib import Path

import grpc
from aiohttp import web
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message_factory import GetMessageClass
from prometheus_client import generate_latest

from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, PermissionDeniedError
from lowtide.serving.calls import REQUEST_ID_KEY, this_call
from lowtide.serving.interceptor import CallInterceptor
from lowtide.serving.security import https_context, is_loopback
from lowtide.serving.server import port_taken
from lowtide.settings import Limits, Settings
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web.carbon_aware import CarbonAware, Handler
from lowtide_gateway.api.web.electricity_maps import ElectricityMapsRoutes
from lowtide_gateway.api.web.fields import FieldError
from lowtide_gateway.api.web.locations import Locations
from lowtide_gateway.api.web.openapi import describe
from lowtide_gateway.api.web.parsing import parse_message, read_body
from lowtide_gateway.api.web.plain import PlainRoutes
from lowtide_gateway.api.web.present import PresentReader
from lowtide_gateway.api.web.printing import respond
from lowtide_gateway.store.regions import Regions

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
async def serve_http(
    service: GatewayRpcs, regions: Regions, interceptor: CallInterceptor, settings: Settings
) -> AsyncIterator[int]:
    """Yields the port."""
    runner = web.AppRunner(
        _application(service, regions, interceptor, settings),
        access_log=None,
        handler_cancellation=True,
        auto_decompress=False,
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


def _application(
    service: GatewayRpcs, regions: Regions, interceptor: CallInterceptor, settings: Settings
) -> web.Application:
    security = settings.security
    is_open = is_loopback(settings.host) and not (security.read_tokens or security.write_tokens or security.tls_cert)

    def intercepted(name: str, handler: Handler, *, writes: bool) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            token = request.headers.get("auth-token")  # As Electricity Maps' clients send it.
            authorization = request.headers.get("Authorization", token and f"Bearer {token}")
            offered_id = request.headers.get(REQUEST_ID_KEY)
            try:
                with interceptor.admit(
                    name,
                    writes=writes,
                    time_left=settings.limits.call_time,
                    authorization=authorization,
                    offered_id=offered_id,
                ):
                    # Any web page can point a name of its own at 127.0.0.1, and would then count as this one.
                    if is_open and not security.allow_insecure and not is_loopback(_host_name(request)):
                        raise PermissionDeniedError(
                            "without tokens, only loopback host names are served; see --allow-insecure"
                        )
                    response = await handler(request)
            except LowtideError as error:
                response = _problem(error)
            response.headers[REQUEST_ID_KEY] = this_call().id
            return response

        return handle

    async def dashboard(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def health(_: web.Request) -> web.StreamResponse:
        return web.Response(text="Healthy")

    async def metrics(_: web.Request) -> web.StreamResponse:
        return web.Response(body=await asyncio.to_thread(generate_latest), content_type="text/plain", charset="utf-8")

    rpcs = {
        f"/api/{method.name}": method
        for method in service.descriptor.methods
        if not (method.client_streaming or method.server_streaming)
    }

    @cache
    def description() -> str:
        return json.dumps(describe(rpcs))

    async def openapi(_: web.Request) -> web.StreamResponse:
        return web.json_response(text=description())

    async def add_security_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    assert service.database
    locations = Locations(service.database, regions, settings)
    reader = PresentReader(service, locations, settings)
    routes = CarbonAware(service, locations, settings).routes()
    sdk_routes = {(verb, path): intercepted(path, handler, writes=False) for verb, path, handler in routes}

    @web.middleware
    async def match_sdk_paths(request: web.Request, handler: Handler) -> web.StreamResponse:
        """The SDK's paths match as in ASP.NET: in any case, and with a slash at the end."""
        route = request.method, request.path.lower().removesuffix("/")
        return await (health if route == ("GET", "/health") else sdk_routes.get(route, handler))(request)

    application = web.Application(middlewares=[match_sdk_paths])
    application.on_response_prepare.append(add_security_headers)
    # These hold no data, so they need no token.
    application.add_routes([web.get("/", dashboard), web.static("/static", _STATIC), web.get("/health", health)])
    application.router.add_get("/metrics", intercepted("/metrics", metrics, writes=False))
    application.router.add_get("/openapi.json", openapi)
    for path, method in rpcs.items():
        transcoded = _transcoded(service, method, settings.limits)
        application.router.add_post(
            path, intercepted(method.name, transcoded, writes=method.name not in service.reading)
        )
    application.router.add_post("/api/{name}", intercepted("/api", _not_served(service.descriptor), writes=False))
    for (verb, path), handler in sdk_routes.items():
        application.router.add_route(verb, path, handler)
    for path, handler in (PlainRoutes(reader).routes() | ElectricityMapsRoutes(reader).routes()).items():
        application.router.add_get(path, intercepted(path, handler, writes=False))
    return application


def _host_name(request: web.Request) -> str:
    try:
        return request.url.host or ""
    except ValueError:
        raise InvalidInputError("the Host header is not a host and a port") from None


def _transcoded(service: GatewayRpcs, method: MethodDescriptor, limits: Limits) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        # Browsers send other types across origins without asking first.
        if request.content_type != "application/json":
            raise InvalidInputError("the Content-Type must be application/json")
        message = await read_body(request, limits, partial(parse_message, GetMessageClass(method.input_type)))
        return await respond(request, await getattr(service, method.name)(message))

    return handle


def _not_served(contract: ServiceDescriptor) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        if name in [method.name for method in contract.methods]:
            raise NotFoundError(f"{name} streams, so it is served over gRPC and not over HTTP")
        raise NotFoundError(f"there is no RPC {name[:40]!r}; /openapi.json lists them")

    return handle


def _problem(error: LowtideError) -> web.Response:
    """RFC 9457, with the error's reason and the fields that the Carbon Aware SDK adds."""
    status = error.status if isinstance(error, FieldError) else _STATUSES.get(error.code, 500)
    body = {
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": str(error),
        "reason": error.reason,
        "traceId": this_call().id,
        "errors": {error.field: [str(error)]} if isinstance(error, FieldError) else {},
    }
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response(body, status=status, content_type="application/problem+json", headers=headers)
