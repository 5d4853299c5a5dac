"""JSON Schemas of the contract's messages, in protobuf's JSON form and with the contract's own comments."""

import json
import re
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

from google.protobuf.descriptor import Descriptor, FieldDescriptor

from lowtide_gateway.api.web.openapi.parts import TEXT, TIME, Json, list_of, map_of, reference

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
