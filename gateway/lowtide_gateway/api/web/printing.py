"""From values and messages to a JSON response. A long one is sent while it is printed, so it is never held whole."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from lowtide.serving.calls import REQUEST_ID_KEY, this_call
from lowtide.serving.workers import run_in_worker

_BATCH_ITEMS = 500
_PIECE_BYTES = 4096  # Of a message.
_CHUNK_CHARACTERS = 1 << 18


@dataclass(frozen=True)
class Batches:
    """A list of plain values, which are made only as they are printed, a batch at a time."""

    lists: Iterable[list[Any]]


def slices(count: int) -> Iterator[slice]:
    """Cuts this many items into batches."""
    return (slice(first, first + _BATCH_ITEMS) for first in range(0, count, _BATCH_ITEMS))


async def respond(request: web.Request, body: Any, headers: Mapping[str, str] | None = None) -> web.StreamResponse:
    """`body` may hold messages, `Batches`, and iterators in place of lists. They must not fail: it is too late."""
    pieces = _pieces(body)
    text = await run_in_worker(_next_chunk, pieces)
    if len(text) < _CHUNK_CHARACTERS:
        return web.json_response(text=text, headers=headers)
    response = web.StreamResponse(headers={**(headers or {}), REQUEST_ID_KEY: this_call().id})
    response.content_type, response.charset = "application/json", "utf-8"
    with suppress(ConnectionError):  # The caller has left.
        await response.prepare(request)
        try:
            while text:
                await response.write(text.encode())
                text = await run_in_worker(_next_chunk, pieces)
        except BaseException:
            if request.transport:
                request.transport.abort()  # So that a part cannot pass for the whole.
            raise
    return response


def _next_chunk(pieces: Iterator[str]) -> str:
    gathered = []
    length = 0
    for piece in pieces:
        gathered.append(piece)
        length += len(piece)
        if length >= _CHUNK_CHARACTERS:
            break
    return "".join(gathered)


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, Message):
        if value.ByteSize() <= _PIECE_BYTES:
            yield json.dumps(MessageToDict(value))
        else:
            yield from _pieces({field.json_name: _field(value, field, held) for field, held in value.ListFields()})
    elif isinstance(value, Batches):
        yield from _joined("[", ([json.dumps(batch)[1:-1]] for batch in value.lists if batch), "]")
    elif isinstance(value, dict):
        yield from _joined("{", (_member(name, item) for name, item in value.items()), "}")
    elif isinstance(value, list | Iterator):
        yield from _joined("[", map(_pieces, value), "]")
    else:
        yield json.dumps(value)


def _member(name: str, value: Any) -> Iterator[str]:
    yield f"{json.dumps(name)}: "
    yield from _pieces(value)


def _joined(opening: str, items: Iterable[Iterable[str]], closing: str) -> Iterator[str]:
    yield opening
    for number, item in enumerate(items):
        if number:
            yield ", "
        yield from item
    yield closing


def _field(message: Message, field: FieldDescriptor, held: Any) -> Any:
    def plain(part: Any) -> Any:
        return MessageToDict(type(message)(**{field.name: part}))[field.json_name]

    kind = field.message_type
    if kind and not kind.GetOptions().map_entry:
        return (item for item in held) if field.is_repeated else held
    if field.is_repeated and not kind:
        return Batches(plain(held[part]) for part in slices(len(held)))
    return plain(held)
