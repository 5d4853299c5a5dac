"""The pieces that every route's description is made of."""

from typing import Any

from lowtide.errors import Reason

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
        "default": {"description": _STATUSES, "content": problem},
    }


PROBLEM = record(  # As in RFC 9457.
    title=TEXT | {"description": "The name of the HTTP status."},
    status=INTEGER | {"description": "Its number."},
    detail=TEXT | {"description": "The cause, in words for a person."},
    reason=TEXT | {"description": f"The cause, for a program to act on. Releases may add to these.{_REASONS}"},
    traceId=TEXT | {"description": "The call's id in the gateway's logs."},
    errors=map_of(list_of(TEXT)) | {"description": "On the Carbon Aware SDK's routes, the causes by field."},
)
