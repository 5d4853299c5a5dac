"""The routes of the Green Software Foundation's Carbon Aware SDK.

Each measures its work, reads arrays, and leaves the making of records to the printer, which takes them in batches.
"""

import json
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any
from urllib.parse import quote

import numpy as np
from aiohttp import web

from lowtide import wire
from lowtide.data import times
from lowtide.data.series import Basis, Floats, Series
from lowtide.data.times import DAY, HOUR, MINUTE, format_time
from lowtide.errors import InvalidInputError, NotFoundError, OverloadedError, Reason
from lowtide.serving.workers import raise_if_cancelled, run_in_worker
from lowtide.settings import Settings
from lowtide.v1 import grids_pb2
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web.fields import FieldError, Fields
from lowtide_gateway.api.web.locations import Location, Locations
from lowtide_gateway.api.web.parsing import parse_json, read_body
from lowtide_gateway.api.web.printing import Batches, respond, slices
from lowtide_gateway.scheduling import Curve, curve_of, true_curve

Json = dict[str, Any]
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_STALE_HEADER = "Lowtide-Stale-Locations"  # The SDK's body has no place for them.
_WITHOUT_IMPORTS_HEADER = "Lowtide-Without-Imports"
_LONGEST_HEADER = 3000  # Proxies refuse an answer whose headers pass 4 kB.
_LONGEST_ITEM = 8192  # Characters of one object in a batch.
_RECORD_STEPS = 6  # What one record of an answer counts as, against `limits.answer_steps`.
_CLOCK_TOLERANCE = 5 * MINUTE
_SEVENTH_DIGIT = 1e-6  # Values that are further apart than this share are printed differently.


@dataclass(frozen=True)
class _Span:
    """The steps of one location that overlap [start, end)."""

    location: Location
    start: int
    end: int

    @property
    def steps(self) -> int:
        return self.location.steps_between(self.start, self.end)


class CarbonAware:
    """Answers the SDK's requests in the SDK's JSON."""

    def __init__(self, gateway: GatewayRpcs, locations: Locations, settings: Settings) -> None:
        self._gateway = gateway
        self._locations = locations
        self._settings = settings

    def routes(self) -> list[tuple[str, str, Handler]]:
        """The HTTP method, path and handler of each route."""
        return [
            ("GET", "/emissions/bylocation", self._observations),
            ("GET", "/emissions/bylocations", self._observations),
            ("GET", "/emissions/bylocations/best", self._best),
            ("GET", "/emissions/forecasts/current", self._current_forecasts),
            ("POST", "/emissions/forecasts/batch", self._past_forecasts),
            ("GET", "/emissions/average-carbon-intensity", self._one_average),
            ("POST", "/emissions/average-carbon-intensity/batch", self._many_averages),
            ("GET", "/locations", self._list_locations),
        ]

    async def _observations(self, request: web.Request) -> web.StreamResponse:
        """With no time, each location's latest. With one time, the step that holds it."""
        fields = Fields(request.query.items())
        locations = await self._locations.find(fields.locations())
        start, end = _range(fields)
        spans = []
        for location in locations:
            is_latest = start is None or (end is None and self._awaits(location, start))
            first = location.data_end - 1 if start is None or is_latest else start
            spans.append(_Span(location, first, end or first + 1))
        self._check_reading(spans)
        self._check_records(sum(min(span.steps, _stored_count(span.location)) for span in spans))
        found = [(span.location, series) for span in spans if (series := await self._read(span))]
        return await _respond_with(request, found, self._staleness(locations))

    async def _best(self, request: web.Request) -> web.StreamResponse:
        fields = Fields(request.query.items())
        locations = await self._locations.find(fields.locations())
        if len({one.extent.basis if one.extent else Basis() for one in locations}) > 1:
            raise FieldError("location", "these locations are on different bases, and cannot be ranked together")
        start, end = _range(fields)
        if start is None or (end is None and self._is_present(locations, start)):
            fresh = [one for one in locations if not self._is_stale(one)] or locations
            spans = await self._at_one_instant(fresh)
        else:
            spans = [_Span(one, start, end or start + 1) for one in locations]
        self._check_reading(spans)
        lowest = np.inf
        found: list[tuple[Location, Series]] = []
        count = 0
        for span in spans:
            if (series := await self._read(span)) and (own := _number(float(np.nanmin(series.values)))) <= lowest:
                if own < lowest:
                    lowest, found, count = own, [], 0
                ties = _printed_as(series.values, lowest)
                self._check_records(count := count + int(np.count_nonzero(~np.isnan(ties))))
                found.append((span.location, replace(series, values=ties).trimmed()))
        return await _respond_with(request, found, self._staleness(locations) | _lack_of_imports(locations))

    async def _at_one_instant(self, locations: Sequence[Location]) -> list[_Span]:
        """At the last instant that all have reached. One that has no value then is judged by its latest."""
        shared = min((one.data_end for one in locations if one.data_end), default=0)
        spans = []
        for location in locations:
            span = _Span(location, shared - 1, shared)
            if location.data_end > shared and not await self._read(span):
                span = _Span(location, location.data_end - 1, location.data_end)
            spans.append(span)
        return spans

    def _is_stale(self, location: Location) -> bool:
        step = location.extent.step if location.extent else 0
        return self._settings.refresh.is_stale(times.now() - location.data_end, step)

    def _staleness(self, locations: Sequence[Location]) -> dict[str, str]:
        return _naming(_STALE_HEADER, filter(self._is_stale, locations))

    def _awaits(self, location: Location, time: int) -> bool:
        """Whether the time has come, and its value is only not published yet."""
        return location.data_end <= time <= times.now() + _CLOCK_TOLERANCE and not self._is_stale(location)

    def _is_present(self, locations: Sequence[Location], time: int) -> bool:
        is_newest = time >= min(times.now() - _CLOCK_TOLERANCE, max(one.data_end for one in locations))
        return is_newest and any(self._awaits(one, time) for one in locations)

    async def _current_forecasts(self, request: web.Request) -> web.StreamResponse:
        fields = Fields(request.query.items())
        locations = await self._locations.find(fields.locations())
        forecasts = await self._forecasts([(one, fields, None) for one in locations])
        return await respond(request, forecasts, self._staleness(locations))

    async def _past_forecasts(self, request: web.Request) -> web.StreamResponse:
        items = await self._items(request)
        locations = await self._first_locations(items)
        requested = await run_in_worker(lambda: [fields.required_time("requestedAt") for fields in items])
        asked = list(zip(locations, items, requested, strict=True))
        return await respond(request, await self._forecasts(asked), self._staleness(locations))

    async def _forecasts(self, asked: Sequence[tuple[Location, Fields, int | None]]) -> Iterator[Json]:
        """Each forecast as of a Unix time, or the current one for None, over the range in its fields."""
        found = []
        count = 0
        for location, fields, requested in asked:
            when = None if requested is None else wire.timestamp(requested)
            try:
                reply = await self._gateway.GetForecast(
                    grids_pb2.GetForecastRequest(grid=location.grid, issue_time=when)
                )
            except NotFoundError as error:
                if requested:
                    raise FieldError("requestedAt", str(error), reason=error.reason) from None
                raise FieldError("location", str(error), status=501, reason=error.reason) from None
            now = int(times.now()) if requested is None else requested
            windows = _windows(curve_of(reply.forecast), fields, now)
            self._check_records(count := count + len(windows.starts))
            found.append((location.name, reply.forecast.issue_time.seconds, now, windows))
        return (_forecast(*one) for one in found)

    async def _one_average(self, request: web.Request) -> web.StreamResponse:
        [average], headers = await self._averages([Fields(request.query.items())])
        return await respond(request, average, headers)

    async def _many_averages(self, request: web.Request) -> web.StreamResponse:
        return await respond(request, *await self._averages(await self._items(request)))

    async def _averages(self, items: Sequence[Fields]) -> tuple[list[Json], dict[str, str]]:
        """The averages, and the answer's headers."""
        ranges = await run_in_worker(lambda: [_averaged_range(fields) for fields in items])
        spans = [_Span(one, *when) for one, when in zip(await self._first_locations(items), ranges, strict=True)]
        self._check_reading(spans)
        averages = [
            _average(span, await self._read(span), fields.flag("allowPartial"))
            for span, fields in zip(spans, items, strict=True)
        ]
        return averages, self._staleness([span.location for span in spans])

    async def _list_locations(self, request: web.Request) -> web.StreamResponse:
        places = {}
        for key, grid in (await self._locations.names()).items():
            entry = self._settings.grids.get(grid)
            places[key] = {"latitude": entry and entry.latitude, "longitude": entry and entry.longitude, "name": grid}
        return await respond(request, places) if places else web.Response(status=204)

    async def _items(self, request: web.Request) -> list[Fields]:
        """The objects of a batch."""
        limits = self._settings.limits
        wanted = f"the body must be a JSON list of at most {limits.batch_series:,} objects"
        try:
            items = await read_body(request, limits, parse_json, request.charset or "utf-8")
        except InvalidInputError as error:
            raise FieldError("$", f"{wanted}; {error}") from None
        if not isinstance(items, list) or len(items) > limits.batch_series:
            raise FieldError("$", wanted)
        if not await run_in_worker(all, map(_is_short_object, items)):
            raise FieldError("$", f"{wanted}, each with a few short fields")
        return await run_in_worker(lambda: [Fields(item.items()) for item in items])

    async def _first_locations(self, items: Sequence[Fields]) -> list[Location]:
        return await self._locations.find([fields.locations()[0] for fields in items])

    async def _read(self, span: _Span) -> Series | None:
        return await self._locations.history(span.location, span.start, span.end)

    def _check_reading(self, spans: Sequence[_Span]) -> None:
        most = self._settings.limits.read_steps
        if (steps := sum(span.steps for span in spans)) > most:
            raise OverloadedError(
                f"this would read {steps:,} steps, and a call reads at most {most:,}; split it",
                reason=Reason.TOO_MANY_STEPS,
            )

    def _check_records(self, count: int) -> None:
        most = self._settings.limits.answer_steps // _RECORD_STEPS
        if count > most:
            raise OverloadedError(
                f"an answer holds at most {most:,} records; ask for less time or fewer locations",
                reason=Reason.TOO_MANY_STEPS,
            )


def _lack_of_imports(ranked: Sequence[Location]) -> dict[str, str]:
    """A header that names the locations that count no imports, if others do."""
    accountings = [one.extent.basis.accounting if one.extent else None for one in ranked]
    without_imports = [one for one, accounting in zip(ranked, accountings, strict=True) if accounting == "generation"]
    return _naming(_WITHOUT_IMPORTS_HEADER, without_imports if "consumption" in accountings else [])


def _naming(header: str, locations: Iterable[Location]) -> dict[str, str]:
    """The header with these locations' names, or no header if there are none."""
    names = ", ".join(dict.fromkeys(quote(one.name, safe=":") for one in locations))
    if len(names) > _LONGEST_HEADER:
        names = names[:_LONGEST_HEADER].rpartition(", ")[0] + ", ..."
    return {header: names} if names else {}


def _range(fields: Fields) -> tuple[int | None, int | None]:
    """The start and the end of the observations that are asked for. One instant has no end."""
    start, end = fields.time("time"), fields.time("toTime")
    if end is not None and (start is None or end < start):
        raise FieldError("time", "time is required with toTime, and must not be after it")
    return start, None if end == start else end


def _averaged_range(fields: Fields) -> tuple[int, int]:
    start, end = fields.required_time("startTime"), fields.required_time("endTime")
    if end <= start:
        raise FieldError("startTime", "startTime must be before endTime")
    return start, end


def _is_short_object(item: object) -> bool:
    """Only as much of it is printed as it takes to tell."""
    raise_if_cancelled()
    pieces = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).iterencode(item)
    try:
        return isinstance(item, dict) and sum(map(len, islice(pieces, _LONGEST_ITEM + 1))) <= _LONGEST_ITEM
    except RecursionError:
        return False


def _stored_count(location: Location) -> int:
    return location.extent.observed + location.extent.future if location.extent else 0


def _printed_as(values: Floats, lowest: float) -> Floats:
    """With gaps for all values but those that are printed as `lowest`."""
    near = np.unique(values[values <= lowest * (1 + _SEVENTH_DIGIT)])
    return np.where(np.isin(values, [one for one in near if _number(one) == lowest]), values, np.float32(np.nan))


async def _respond_with(
    request: web.Request, found: Sequence[tuple[Location, Series]], headers: dict[str, str] | None = None
) -> web.StreamResponse:
    if not found:
        return web.Response(status=204, headers=headers)
    return await respond(request, Batches(rows for one in found for rows in _observed(*one)), headers)


def _observed(location: Location, series: Series) -> Iterator[list[Json]]:
    known = np.flatnonzero(~np.isnan(series.values))
    duration = _timespan(series.step)
    for part in slices(len(known)):
        starts = series.start + series.step * known[part]
        yield [
            {"location": location.name, "time": _stamp(time), "rating": _number(value), "duration": duration}
            for time, value in zip(starts.tolist(), series.values[known[part]].tolist(), strict=True)
        ]


@dataclass(frozen=True)
class _Windows:
    """The stretches of a forecast that are its points. `minutes` is 0 if they are its own steps."""

    curve: Curve
    start: int
    end: int
    minutes: int
    starts: list[int]


def _windows(curve: Curve, fields: Fields, now: int) -> _Windows:
    # KEDA looks for the point that holds the present, so the current step is included.
    start = fields.time("dataStartAt") or max(curve.start, now - (now - curve.start) % curve.step)
    end = fields.time("dataEndAt") or curve.end
    minutes = fields.minutes("windowSize")
    for name, time in (("dataStartAt", start), ("dataEndAt", end)):
        if not curve.start <= time <= curve.end:
            raise FieldError(name, f"{name} must be within the forecast, {_stamp(curve.start)} to {_stamp(curve.end)}")
    if end <= start:
        raise FieldError("dataStartAt", "dataStartAt must be before dataEndAt")
    if minutes * MINUTE > end - start:
        raise FieldError("windowSize", "windowSize is longer than the range")
    step_start = start - (start - curve.start) % curve.step
    stop = end - minutes * MINUTE + 1  # Windows lie wholly inside the range.
    if not minutes:
        starts = [*range(step_start, end, curve.step)]  # The steps that overlap it.
    elif fields.flag("stepFromStart"):
        starts = [*range(start, stop, curve.step)]
    else:
        starts = [start, *range(step_start + curve.step, stop, curve.step)]
    return _Windows(curve, start, end, minutes, starts)


def _forecast(location: str, issued: int, now: int, windows: _Windows) -> Json:
    length = windows.minutes * MINUTE or windows.curve.step
    values = [_number(windows.curve.mean(((first, first + length),))) for first in windows.starts]
    points = [
        {"location": location, "timestamp": _stamp(first), "duration": length // MINUTE, "value": value}
        for first, value in zip(windows.starts, values, strict=True)
    ]
    lowest = min(values)
    optimal = [point for point in points if point["value"] == lowest]
    return {
        "generatedAt": _stamp(issued),
        "requestedAt": _stamp(now),
        "location": location,
        "dataStartAt": _stamp(windows.start),
        "dataEndAt": _stamp(windows.end),
        "windowSize": windows.minutes,
        "forecastData": Batches(points[part] for part in slices(len(points))),
        "optimalDataPoints": Batches(optimal[part] for part in slices(len(optimal))),
    }


def _average(span: _Span, series: Series | None, allow_partial: bool) -> Json:
    name = span.location.name
    if not series:
        raise FieldError("startTime", f"{name} has no observation in that range")
    series = series.trimmed()
    start, end = max(span.start, series.start), min(span.end, series.end)
    if (start, end) != (span.start, span.end) and not allow_partial:
        raise FieldError(
            "startTime" if start > span.start else "endTime",
            f"the observations of {name} cover only {_stamp(start)} to {_stamp(end)} of that range; "
            "ask for that, or pass allowPartial=true",
        )
    mean = true_curve(series).mean_of_known(start, end)
    return {
        "location": name,
        "startTime": _stamp(span.start),
        "endTime": _stamp(span.end),
        "carbonIntensity": _number(mean),
    }


def _stamp(instant: int) -> str:
    return format_time(instant).replace("Z", "+00:00")


def _timespan(seconds: int) -> str:
    """A duration as .NET writes a TimeSpan: `[days.]hh:mm:ss`."""
    days = f"{seconds // DAY}." if seconds >= DAY else ""
    return f"{days}{seconds % DAY // HOUR:02}:{seconds % HOUR // MINUTE:02}:{seconds % MINUTE:02}"


def _number(value: float) -> float:
    """Rounded to seven digits, which is all that a float32 holds."""
    return float(f"{value:.7g}")
