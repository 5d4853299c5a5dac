"""The OpenAPI description of the HTTP routes. That of the RPCs is generated from the contract."""

import json
import re
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor, MethodDescriptor

from lowtide import __version__
from lowtide.errors import Reason
from lowtide_gateway.api.web.electricity_maps import VERSIONS

Json = dict[str, Any]

TEXT: Json = {"type": "string"}
TIME: Json = {"type": "string", "format": "date-time"}
INTEGER: Json = {"type": "integer"}
_REASONS = "".join(f"\n- `{reason}`: {reason.meaning}" for reason in Reason)
_STATUSES = (
    "Why there is no answer: 400 for input that is wrong or not enough, 401 or 403 for the token, 404 for what is not "
    "stored, 429 for a limit, 503 for an outage, which is worth another try, and 504 for a deadline."
)


def reference(schema_name: str) -> Json:
    return {"$ref": f"#/components/schemas/{schema_name}"}


def list_of(item: Json) -> Json:
    return {"type": "array", "items": item}


def map_of(value: Json) -> Json:
    return {"type": "object", "additionalProperties": value}


def object_of(**properties: Json) -> Json:
    """An object that always has all of these."""
    return {"type": "object", "properties": properties, "required": list(properties)}


def as_json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def responses_of(schema: Json) -> Json:
    """A route's responses: this one, or a problem."""
    problem = {"application/problem+json": {"schema": reference("Problem")}}
    return {
        "200": {"description": "The answer.", "content": as_json(schema)},
        "default": {"description": _STATUSES, "content": problem},
    }


PROBLEM = object_of(  # As in RFC 9457.
    title=TEXT | {"description": "The name of the HTTP status."},
    status=INTEGER | {"description": "Its number."},
    detail=TEXT | {"description": "The cause, in words for a person."},
    reason=TEXT | {"description": f"The cause, for a program to act on. Releases may add to these.{_REASONS}"},
    traceId=TEXT | {"description": "The call's id in the gateway's logs."},
    errors=map_of(list_of(TEXT)) | {"description": "On the Carbon Aware SDK's routes, the causes by field."},
)

_ABOUT = (
    "Carbon-intensity forecasts with calibrated intervals, and job scheduling on them. Each RPC that does not stream "
    "is a route under `/api/`, in protobuf's JSON form: an answer leaves out fields that have their default. "
    "Those that stream, such as Backtest, are served over gRPC alone."
)


def describe(methods: dict[str, MethodDescriptor]) -> Json:
    """The whole document, given the RPC behind each path."""
    messages = [message for method in methods.values() for message in (method.input_type, method.output_type)]
    return {
        "openapi": "3.1.0",
        "info": {"title": "Lowtide", "version": __version__, "description": _ABOUT},
        # The empty choice is for a gateway that has no tokens.
        "security": [{"token": []}, {}],
        "paths": {
            **{path: {"post": _rpc(method)} for path, method in methods.items()},
            **_PLAIN_PATHS,
            **_SDK_PATHS,
            "/health": _as_text("Health", "Liveness.", security=[]),
            "/metrics": _as_text("Metrics", "The metrics, for Prometheus."),
        },
        "components": {
            "schemas": {**schemas_of(messages), **_SDK_SCHEMAS, "Problem": PROBLEM},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _rpc(method: MethodDescriptor) -> Json:
    return {
        "operationId": method.name,
        "summary": method.name,
        "description": comment_on(method.full_name),
        "tags": ["Lowtide"],
        "requestBody": {"required": True, "content": as_json(reference(method.input_type.full_name))},
        "responses": responses_of(reference(method.output_type.full_name)),
    }


def _as_text(name: str, description: str, **more: object) -> Json:
    text = {"description": "The answer.", "content": {"text/plain": {"schema": {"type": "string"}}}}
    operation = {"operationId": name, "description": description, "tags": ["Monitoring"], "responses": {"200": text}}
    return {"get": operation | more}


# The contract's messages, in protobuf's JSON form and with the contract's own comments.

_WELL_KNOWN: dict[str, Json] = {
    "google.protobuf.Timestamp": TIME,
    "google.protobuf.Duration": {"type": "string", "pattern": r"^-?\d+(\.\d+)?s$", "examples": ["3600s"]},
}
# JSON has no NaN, which marks a gap, and its numbers cannot hold 64 bits. Both are written as text.
_REAL: Json = {"anyOf": [{"type": "number"}, {"type": "string", "enum": ["NaN", "Infinity", "-Infinity"]}]}
_SCALARS: dict[int, Json] = {
    FieldDescriptor.CPPTYPE_BOOL: {"type": "boolean"},
    FieldDescriptor.CPPTYPE_FLOAT: _REAL,
    FieldDescriptor.CPPTYPE_DOUBLE: _REAL,
    FieldDescriptor.CPPTYPE_INT32: {"type": "integer", "format": "int32"},
    FieldDescriptor.CPPTYPE_UINT32: {"type": "integer", "format": "int64", "minimum": 0},
    FieldDescriptor.CPPTYPE_INT64: {"type": "string", "pattern": r"^-?\d+$"},
    FieldDescriptor.CPPTYPE_UINT64: {"type": "string", "pattern": r"^\d+$"},
    FieldDescriptor.CPPTYPE_STRING: TEXT,
}


def comment_on(full_name: str) -> str:
    """What the contract says of an RPC, a message, a field or an enum's value, with fields named as in JSON."""
    return re.sub(r"`[\w.]+`", _as_json_name, _comments().get(full_name, ""))


def schemas_of(messages: Iterable[Descriptor]) -> dict[str, Json]:
    """By full name: those of the messages, and of all that they hold."""
    schemas: dict[str, Json] = {}
    waiting = list(messages)
    while waiting:
        message = waiting.pop()
        if message.full_name in schemas or message.full_name in _WELL_KNOWN:
            continue
        if not message.GetOptions().map_entry:
            schemas[message.full_name] = {
                "type": "object",
                "description": comment_on(message.full_name),
                "properties": {field.json_name: _field(field) for field in message.fields},
            }
        waiting += [field.message_type for field in message.fields if field.message_type]
    return dict(sorted(schemas.items()))


@cache
def _comments() -> dict[str, str]:
    comments: dict[str, str] = json.loads(files("lowtide.v1").joinpath("comments.json").read_text("utf-8"))
    return comments


def _as_json_name(quoted: re.Match[str]) -> str:
    """Other names, such as those of settings, stay as they are."""
    name = quoted[0].strip("`").rpartition(".")[2]
    is_field = name in _field_names() and not re.match(r"`[a-z]+\.", quoted[0])
    return re.sub(r"_([a-z])", lambda match: match[1].upper(), quoted[0]) if is_field else quoted[0]


@cache
def _field_names() -> set[str]:
    return {full_name.rpartition(".")[2] for full_name in _comments()}


def _field(field: FieldDescriptor) -> Json:
    if field.message_type and field.message_type.GetOptions().map_entry:
        schema = map_of(_value(field.message_type.fields_by_name["value"]))
    else:
        schema = list_of(_value(field)) if field.is_repeated else _value(field)
    sentences = [comment_on(field.full_name)]
    if field.containing_oneof and len(choices := field.containing_oneof.fields) > 1:
        sentences.append(f"It is one choice among {', '.join(f'`{choice.json_name}`' for choice in choices)}.")
        sentences.append(comment_on(field.containing_oneof.full_name))
    if enum := field.enum_type:
        sentences += [f"\n- `{value.name}`: {comment_on(f'{enum.full_name}.{value.name}')}" for value in enum.values]
    return schema | {"description": " ".join(filter(None, sentences))}


def _value(field: FieldDescriptor) -> Json:
    if message := field.message_type:
        return _WELL_KNOWN.get(message.full_name) or reference(message.full_name)
    if enum := field.enum_type:
        return TEXT | {"enum": [value.name for value in enum.values]}
    if field.type == FieldDescriptor.TYPE_BYTES:
        return TEXT | {"contentEncoding": "base64"}
    return _SCALARS[field.cpp_type]


# The Carbon Aware SDK's routes. They follow the SDK and not the contract, so they are written out.

_INTENSITY: Json = {"type": "number", "description": "In gCO2eq/kWh."}
_DEGREES: Json = {"type": ["number", "null"], "description": "In degrees, if it is known."}
_FLAG: Json = {"type": "boolean", "default": False}
_LOCATION = TEXT | {"description": "A stored grid or a cloud region."}
_LOCATIONS = list_of(_LOCATION)
_OBSERVED_RANGE = {
    "time": TIME | {"description": "The start of the range, or one instant. Without it: the latest observation."},
    "toTime": TIME | {"description": "The end of the range. It needs `time`."},
}
_FORECAST_RANGE = {
    "dataStartAt": TIME | {"description": "Without it: the step that holds the time of asking."},
    "dataEndAt": TIME | {"description": "Without it: the end of the forecast."},
    "windowSize": INTEGER | {"description": "Each point is the mean of this many minutes. Without it: of one step."},
    "stepFromStart": _FLAG | {"description": "Begin the windows whole steps after the first, as the SDK does."},
}
_AVERAGED_RANGE = {"location": _LOCATION, "startTime": TIME, "endTime": TIME}
_PARTIAL = {"allowPartial": _FLAG | {"description": "Average a range whose first or last steps have no value."}}
_POINTS = list_of(reference("EmissionsPoint"))
_START = TIME | {"description": "When it begins."}
_END = TIME | {"description": "When it ends."}
_MINUTES = INTEGER | {"description": "Of each point, in minutes."}

_SDK_SCHEMAS = {
    "EmissionsData": object_of(
        location=_LOCATION,
        time=_START,
        rating=_INTENSITY,
        duration=TEXT | {"description": "Of the step.", "examples": ["01:00:00"]},
    ),
    "EmissionsPoint": object_of(location=_LOCATION, timestamp=_START, duration=_MINUTES, value=_INTENSITY),
    "EmissionsForecast": object_of(
        generatedAt=TIME | {"description": "When the forecast was issued."},
        requestedAt=TIME | {"description": "The time of asking."},
        location=_LOCATION,
        dataStartAt=_START,
        dataEndAt=_END,
        windowSize=_MINUTES,
        forecastData=_POINTS | {"description": "In order of time."},
        optimalDataPoints=_POINTS | {"description": "The lowest of them."},
    ),
    "AverageIntensity": object_of(location=_LOCATION, startTime=_START, endTime=_END, carbonIntensity=_INTENSITY),
    "Place": object_of(latitude=_DEGREES, longitude=_DEGREES, name=TEXT | {"description": "The grid's id."}),
}
_OBSERVATIONS = list_of(reference("EmissionsData"))
_FORECASTS = list_of(reference("EmissionsForecast"))
_AVERAGE = reference("AverageIntensity")


def _sdk_operation(name: str, description: str, answer: Json) -> Json:
    responses = responses_of(answer)
    if name != "Locations":
        stale = {"description": "Those of the locations whose data is stale, if any.", "schema": TEXT}
        responses["200"]["headers"] = {"Lowtide-Stale-Locations": stale}
    return {"operationId": name, "description": description, "tags": ["Carbon Aware SDK"], "responses": responses}


def _sdk_get(
    name: str, description: str, required: Json, optional: Json, answer: Json, *, or_none: bool = False
) -> Json:
    operation = _sdk_operation(name, description, answer)
    if or_none:
        operation["responses"]["204"] = {"description": "There are none."}
    parameters = [
        {"name": field, "in": "query", "required": field in required, "schema": schema}
        for field, schema in (required | optional).items()
    ]
    return {"get": operation | {"parameters": parameters}}


def _sdk_batch(name: str, description: str, required: Json, optional: Json, answer: Json) -> Json:
    item = {"type": "object", "properties": required | optional, "required": list(required)}
    body = {"required": True, "content": as_json(list_of(item))}
    return {"post": _sdk_operation(name, description, answer) | {"requestBody": body}}


def _observations(name: str, description: str, location: Json) -> Json:
    return _sdk_get(name, description, {"location": location}, _OBSERVED_RANGE, _OBSERVATIONS, or_none=True)


_SDK_PATHS = {
    "/emissions/bylocation": _observations("EmissionsByLocation", "One location's observations.", _LOCATION),
    "/emissions/bylocations": _observations("EmissionsByLocations", "Several locations' observations.", _LOCATIONS),
    "/emissions/bylocations/best": _observations("BestEmissions", "The lowest of their observations.", _LOCATIONS),
    "/emissions/forecasts/current": _sdk_get(
        "CurrentForecasts", "Each location's current forecast.", {"location": _LOCATIONS}, _FORECAST_RANGE, _FORECASTS
    ),
    "/emissions/forecasts/batch": _sdk_batch(
        "PastForecasts",
        "The forecasts that were current at earlier times.",
        {"location": _LOCATION, "requestedAt": TIME},
        _FORECAST_RANGE,
        _FORECASTS,
    ),
    "/emissions/average-carbon-intensity": _sdk_get(
        "AverageIntensity", "The mean of the observations in a range.", _AVERAGED_RANGE, _PARTIAL, _AVERAGE
    ),
    "/emissions/average-carbon-intensity/batch": _sdk_batch(
        "AverageIntensities", "The means of several ranges.", _AVERAGED_RANGE, _PARTIAL, list_of(_AVERAGE)
    ),
    "/locations": _sdk_get("Locations", "The grid behind each name.", {}, {}, map_of(reference("Place")), or_none=True),
}


# The plain routes, and Electricity Maps'.


def _plain_get(name: str, description: str, tag: str, query: Json, answer: Json) -> Json:
    parameters = [{"name": field, "in": "query", "schema": schema} for field, schema in query.items()]
    if "zone" not in query:
        parameters.append({"name": "grid", "in": "path", "required": True, "schema": _LOCATION})
    operation = {"operationId": name, "description": description, "tags": [tag], "parameters": parameters}
    return {"get": operation | {"responses": responses_of(answer)}}


def _or_null(schema: Json, description: str) -> Json:
    return schema | {"type": [schema["type"], "null"], "description": f"{description} Null without a forecast."}


_BOOLEAN: Json = {"type": "boolean"}
_NOW_QUERY = {
    "hours": INTEGER | {"description": "How many of the day's hours count as good.", "default": 6},
    "duration": TEXT | {"description": "Of the best window.", "default": "1h"},
    "within": TEXT | {"description": "The window ends this long from now at the latest.", "default": "24h"},
}
_NOW = object_of(
    grid=TEXT,
    time=TIME,
    intensity=_INTENSITY,
    source=TEXT | {"enum": ["observed", "forecast", "last observed"]},
    unit=TEXT,
    basis=TEXT,
    rank=_or_null(INTEGER, "This hour's place among the 24 that begin with it, from 1 for the cleanest."),
    good=_BOOLEAN | {"description": "Whether the rank is at most `hours`, and the grid is not stale."},
    best_start=_or_null(TIME, "When the cleanest window begins."),
    best_end=_or_null(TIME, "When it ends."),
    best_intensity=_or_null(_INTENSITY, "Its mean."),
    data_age_seconds=INTEGER | {"description": "Since the last trusted observation ended."},
    stale=_BOOLEAN,
)
_HOUR = {"carbonIntensity": INTEGER, "datetime": _START}
_ZONE_HOUR = object_of(zone=TEXT, **_HOUR, updatedAt=TIME, emissionFactorType=TEXT, isEstimated=_BOOLEAN)
_ZONE_ROUTES: dict[str, tuple[str, Json, Json]] = {
    "latest": ("The present hour.", {}, _ZONE_HOUR),
    "history": ("The last 24 hours.", {}, object_of(zone=TEXT, history=list_of(_ZONE_HOUR))),
    "forecast": (
        "The coming hours.",
        {"horizonHours": INTEGER | {"default": 24}},
        object_of(zone=TEXT, forecast=list_of(object_of(**_HOUR)), updatedAt=TIME),
    ),
}
_RATES = list_of(object_of(start=_START, end=_END, value=_INTENSITY))
_PLAIN_PATHS = {
    "/now/{grid}": _plain_get("Now", "The intensity, and whether now is a good time.", "Plain", _NOW_QUERY, _NOW),
    "/rates/{grid}": _plain_get("Rates", "The forecast, as evcc reads it.", "Plain", {}, _RATES),
    **{
        f"/{version}/carbon-intensity/{name}": _plain_get(
            f"{name.title()}{version.upper()}", about, "Electricity Maps", {"zone": _LOCATION, **query}, answer
        )
        for version in VERSIONS
        for name, (about, query, answer) in _ZONE_ROUTES.items()
    },
}
