"""Electricity Maps' routes for the carbon intensity, so that a tool written for them needs only another address."""

import math
from typing import Any

from aiohttp import web

from lowtide.data.times import DAY, HOUR, format_time
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide_gateway.api.web.carbon_aware import Handler
from lowtide_gateway.api.web.present import Present, PresentReader

Json = dict[str, Any]

VERSIONS = ("v3", "v4")
_HOURLY = {"temporalGranularity": "hourly"}


class ElectricityMapsRoutes:
    def __init__(self, reader: PresentReader) -> None:
        self._reader = reader

    def routes(self) -> dict[str, Handler]:
        handlers = {"latest": self._latest, "history": self._history, "forecast": self._forecast}
        return {f"/{version}/carbon-intensity/{name}": handlers[name] for version in VERSIONS for name in handlers}

    async def _latest(self, request: web.Request) -> web.StreamResponse:
        """The present hour, or if nothing is known of that, the last one that was observed."""
        present = await self._read(request)
        row = _row(request, present, present.now) or _row(request, present, present.data_end - 1)
        return web.json_response(row | _HOURLY, headers=present.headers)

    async def _history(self, request: web.Request) -> web.StreamResponse:
        present = await self._read(request)
        rows = (_row(request, present, time) for time in range(present.now - DAY + HOUR, present.now + 1, HOUR))
        answer = {"zone": present.grid, "history": list(filter(None, rows))}
        return web.json_response(answer | _HOURLY, headers=present.headers)

    async def _forecast(self, request: web.Request) -> web.StreamResponse:
        hours = request.query.get("horizonHours", "24")
        if hours not in map(str, range(1, MAX_HORIZON // HOUR + 1)):
            raise InvalidInputError(f"`horizonHours` is a whole number from 1 to {MAX_HORIZON // HOUR}")
        present = await self._read(request)
        curve = present.forecast_ahead()
        first = present.now // HOUR * HOUR
        rows = [
            {"carbonIntensity": round(value), "datetime": _stamp(start)}
            for start in range(first, first + int(hours) * HOUR + 1, HOUR)
            if not math.isnan(value := curve.mean_of_known(start, start + HOUR))
        ]
        answer = {"zone": present.grid, "forecast": rows, "updatedAt": _stamp(present.issued)}
        return web.json_response(
            answer | {"emissionFactorType": present.basis.scope} | _HOURLY, headers=present.headers
        )

    async def _read(self, request: web.Request) -> Present:
        """Raises InvalidInputError if the caller asks for another number than the grid has."""
        query = request.query
        zone = query.get("zone") or query.get("dataCenterRegion")
        if not zone:
            raise InvalidInputError("give a `zone` or a `dataCenterRegion`; Lowtide finds no zone by coordinates")
        present = await self._reader.read(zone)
        basis = present.basis
        if basis.signal != "average":
            raise InvalidInputError(f"{present.grid} is {basis}, and these routes give averages")
        has = _HOURLY | {"emissionFactorType": basis.scope}
        if basis.accounting:
            has["flowTraced"] = "true" if basis.accounting == "consumption" else "false"
        for name, value in has.items():
            if query.get(name, value).lower() != value:
                raise InvalidInputError(f"{present.grid} is served only with {name}={value}")
        return present


def _row(request: web.Request, present: Present, time: int) -> Json:
    """The hour that holds this time, or nothing. One that is not yet observed is estimated by the forecast."""
    start = time // HOUR * HOUR
    value = present.observed.mean_of_known(start, start + HOUR)
    is_estimated = math.isnan(value) and request.query.get("disableEstimations", "").lower() != "true"
    if is_estimated:
        value = present.forecast.mean_of_known(start, start + HOUR)
    if math.isnan(value):
        return {}
    updated = _stamp(present.issued if is_estimated else min(start + HOUR, present.now))
    return {
        "zone": present.grid,
        "carbonIntensity": round(value),
        "datetime": _stamp(start),
        "updatedAt": updated,
        "createdAt": updated,
        "emissionFactorType": present.basis.scope,
        "isEstimated": is_estimated,
        "estimationMethod": "FORECAST" if is_estimated else None,
    }


def _stamp(instant: int) -> str:
    return format_time(instant).replace("Z", ".000Z")
