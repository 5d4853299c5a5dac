"""The pieces that every route's description is made of."""

from typing import Any

Json = dict[str, Any]

TEXT: Json = {"type": "string"}
TIME: Json = {"type": "string", "format": "date-time"}
INTEGER: Json = {"type": "integer"}


def reference(schema_name: str) -> Json:
    return {"$ref": f"#/components/schemas/{schema_name}"}


def list_of(item: Json) -> Json:
    return {"type": "array", "items": item}


def map_of(value: Json) -> Json:
    return {"type": "object", "additionalProperties": value}


def record(**properties: Json) -> Json:
    """An object that always has all of these."""
    return {"type": "object", "properties": properties, "required": list(properties)}


def as_json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def answers(schema: Json) -> Json:
    """A route's responses: this one, or a problem."""
    problem = {"application/problem+json": {"schema": reference("Problem")}}
    return {
        "200": {"description": "The answer.", "content": as_json(schema)},
        "default": {"description": "Why there is no answer, as in RFC 9457.", "content": problem},
    }


PROBLEM = record(title=TEXT, status=INTEGER, detail=TEXT, traceId=TEXT, errors=map_of(list_of(TEXT)))
