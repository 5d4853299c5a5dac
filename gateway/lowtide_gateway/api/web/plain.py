"""`/now` and `/rates`: flat answers for Home Assistant, evcc, Grafana and shell scripts."""

import math
from contextlib import suppress
from typing import Any

from aiohttp import web

from lowtide.data.series import UNIT
from lowtide.data.times import DAY, HOUR, format_time, parse_duration
from lowtide.errors import InvalidInputError, NotReadyError
from lowtide_gateway.api.web.carbon_aware import Handler
from lowtide_gateway.api.web.present import Present, PresentReader
from lowtide_gateway.api.web.printing import respond
from lowtide_gateway.scheduling import RANKED_HOURS, Demand, hour_rank, place

_GOOD_HOURS = 6


class PlainRoutes:
    def __init__(self, reader: PresentReader) -> None:
        self._reader = reader

    def routes(self) -> dict[str, Handler]:
        return {"/now/{grid}": self._now, "/rates/{grid}": self._rates}

    async def _now(self, request: web.Request) -> web.StreamResponse:
        duration, within = _seconds(request, "duration", HOUR), _seconds(request, "within", DAY)
        if duration > within:
            raise InvalidInputError("`duration` must not be longer than `within`")
        good_hours = request.query.get("hours", str(_GOOD_HOURS))
        if good_hours not in map(str, range(1, RANKED_HOURS + 1)):
            raise InvalidInputError(f"`hours` is a whole number from 1 to {RANKED_HOURS}")
        present = await self._reader.read(request.match_info["grid"])
        intensity, source = _intensity(present)
        rank = hour_rank(present.forecast, present.now)
        answer = {
            "grid": present.grid,
            "time": format_time(present.now),
            "intensity": round(intensity, 1),
            "source": source,
            "unit": UNIT,
            "basis": str(present.basis),
            "rank": None if math.isnan(rank) else rank,
            "good": rank <= int(good_hours) and not present.is_stale,
            **_best_window(present, duration, within),
            "data_age_seconds": max(0, present.now - present.data_end),
            "stale": present.is_stale,
        }
        return web.json_response(answer)

    async def _rates(self, request: web.Request) -> web.StreamResponse:
        present = await self._reader.read(request.match_info["grid"])
        curve = present.forecast_ahead()
        rates = [
            {"start": format_time(start), "end": format_time(start + curve.step), "value": round(value, 1)}
            for start, value in zip(range(curve.start, curve.end, curve.step), curve.values.tolist(), strict=True)
        ]
        return await respond(request, rates, present.headers)


def _seconds(request: web.Request, name: str, usual: int) -> int:
    text = request.query.get(name)
    seconds = usual if text is None else parse_duration(text[:40])
    if not 0 < seconds <= 366 * DAY:
        raise InvalidInputError(f"`{name}` must be between a second and a year")
    return seconds


def _intensity(present: Present) -> tuple[float, str]:
    for curve, source in ((present.observed, "observed"), (present.forecast, "forecast")):
        if not math.isnan(value := curve.mean(((present.now, present.now + 1),))):
            return value, source
    return present.observed.mean(((present.data_end - 1, present.data_end),)), "last observed"


def _best_window(present: Present, duration: int, within: int) -> dict[str, Any]:
    with suppress(NotReadyError):
        slots = place(present.forecast, Demand(duration, present.now, present.now + within))
        [(start, end)] = slots
        intensity = round(present.forecast.mean(slots), 1)
        return {"best_start": format_time(start), "best_end": format_time(end), "best_intensity": intensity}
    return dict.fromkeys(("best_start", "best_end", "best_intensity"))
