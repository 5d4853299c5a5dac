"""From JSON to a table: each object in its list of rows is a row, with the fields of the objects around it."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from lowtide.errors import InvalidInputError
from lowtide.sdk.files.hints import at_line
from lowtide.sdk.files.size_limits import SizeLimits

_SPACE = re.compile(r"\s*")
_JOB_LISTS = ("grid", "grids", "weekdays", "hours")  # The fields of a job that may hold several values.
_LONGEST_PREFIX = 1000


def json_table(text: str, list_keys: Collection[str], size_limits: SizeLimits) -> pd.DataFrame:
    """The rows as text, numbered from 1. `text` is one document or several in a row, as in JSON Lines.

    Where an object holds several lists, the rows are in the one whose lower-case key is among `list_keys`.
    """
    rows = []
    names: set[str] = set()
    characters = 0
    try:
        for row in (row for document in _documents(text) for row in _rows(document, {}, list_keys)):
            # Each row repeats the fields around it, and gets a cell for every name of any other.
            rows.append(row)
            names.update(row)
            characters += sum(map(len, row.values()))
            size_limits.check_table(len(rows), len(names), len(text), in_memory=True)
            size_limits.check_bytes(characters)
    except json.JSONDecodeError as error:
        raise at_line(error.lineno, f"it is not valid JSON: {error.msg.lower()}") from None
    except RecursionError:
        raise InvalidInputError("its JSON is nested too deeply") from None
    if not rows:
        raise InvalidInputError("it is empty: its JSON lists no rows")
    return pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype="str").fillna("")


def _documents(text: str) -> Iterator[Any]:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        document, position = decoder.raw_decode(text, space.end())
        yield document


def _rows(node: Any, outer: dict[str, str], list_keys: Collection[str]) -> Iterator[dict[str, str]]:
    if isinstance(node, list):
        for item in node:
            yield from _rows(item, outer, list_keys)
    elif isinstance(node, dict):
        fields = outer | _fields(node)
        lists = [key for key, value in node.items() if isinstance(value, list)]
        chosen = [key for key in lists if key.lower() in list_keys]
        chosen = chosen or [key for key in lists if node[key] and isinstance(node[key][0], dict)]
        if len(chosen) > 1:
            raise InvalidInputError(f"{chosen[0]!r} and {chosen[1]!r} could both hold its rows; remove one")
        if chosen:
            yield from _rows(node[chosen[0]], fields, list_keys)
        else:
            yield fields


def _fields(node: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """An object's plain values. Those of an object inside it are named for both keys."""
    if len(prefix) > _LONGEST_PREFIX:
        raise InvalidInputError("its JSON is nested too deeply, or under too long names")
    fields: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            fields |= _fields(value, f"{prefix}{key} ")
        elif key.lower() in _JOB_LISTS and isinstance(value, list) and all(isinstance(one, str | int) for one in value):
            fields[prefix + key] = ",".join(map(str, value))
        elif not isinstance(value, list):
            fields[prefix + key] = "" if value is None else str(value)
    return fields
