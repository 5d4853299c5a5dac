"""The dashboard's page and files. They hold no data, so they need no token."""

from pathlib import Path

from aiohttp import web

_STATIC = Path(__file__).parent / "static"


def dashboard_routes() -> list[web.AbstractRouteDef]:
    async def page(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    return [web.get("/", page), web.static("/static", _STATIC)]
