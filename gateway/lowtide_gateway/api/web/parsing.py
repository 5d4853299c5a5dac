"""From a request's body to JSON values or a message. It is unpacked and measured while it arrives."""

import asyncio
import codecs
import json
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from aiohttp import web
from google.protobuf import json_format
from google.protobuf.message import Message

from lowtide.errors import InvalidInputError, OverloadedError
from lowtide.serving.workers import raise_if_cancelled, run_in_pool, run_in_worker
from lowtide.settings import Limits

Parsed = TypeVar("Parsed")

_CHUNK_BYTES = 1 << 18
_PACKED_CHUNK_BYTES = 1 << 14  # What is left of one is copied at each piece that it unpacks to.
_VALUES_PER_ANSWER_STEP = 2
_CONTAINER_VALUES = 10  # An object or a list takes about as much time and memory as this many numbers.
_LONGEST_CAUSE = 2000  # Characters.
_MOST_QUOTED = 1000  # Items of a list or an object.
_LARGE_CHARACTERS = 1 << 20
# The largest body takes half a minute and 600 MB. So large ones go one at a time, and hold up no other work.
_large_bodies = ThreadPoolExecutor(1, thread_name_prefix="json")


async def read_body(
    request: web.Request, limits: Limits, parse: Callable[[str], Parsed], charset: str = "utf-8"
) -> Parsed:
    """What `parse` makes of the body's text, off the event loop."""
    text = await _text(request, limits, charset)
    if len(text) > _LARGE_CHARACTERS:
        return await run_in_pool(_large_bodies, partial(parse, text))
    return await run_in_worker(parse, text)


def parse_json(text: str, *, unique_names: bool = False) -> Any:
    """As `json.loads`. With `unique_names`, no object may repeat a name."""
    try:
        return json.loads(
            text,
            parse_int=partial(_number, int),
            parse_float=partial(_number, float),
            object_pairs_hook=_unique if unique_names else None,
        )
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"the body is not valid JSON: {str(error)[:_LONGEST_CAUSE]}") from None


def parse_message(kind: type[Message], text: str) -> Message:
    """As `json_format.Parse`. No text at all is the empty message."""
    members = parse_json(text or "{}", unique_names=True)
    try:
        return json_format.ParseDict(members, kind())
    except Exception as error:  # It raises whatever a wrong type happens to cause.
        cause = str(error) if isinstance(error, json_format.ParseError) else f"not a {kind.DESCRIPTOR.name}: {error}"
        raise InvalidInputError(cause[:_LONGEST_CAUSE]) from None


def _number(kind: Callable[[str], float], text: str) -> float:
    """The C parser keeps the interpreter lock, and so stops the event loop, until it calls Python code like this."""
    raise_if_cancelled()
    return kind(text)


class _JsonList(list[Any]):
    """protobuf quotes a wrong value in its error. Printing millions of items would keep that lock for seconds."""

    __slots__ = ()

    def __repr__(self) -> str:
        return super().__repr__() if len(self) <= _MOST_QUOTED else "[...]"


class _JsonObject(dict[str, Any]):
    """As `_JsonList`."""

    __slots__ = ()

    def __repr__(self) -> str:
        return super().__repr__() if len(self) <= _MOST_QUOTED else "{...}"


def _with_json_lists(value: Any) -> Any:
    return _JsonList(map(_with_json_lists, value)) if isinstance(value, list) else value


def _unique(pairs: list[tuple[str, Any]]) -> _JsonObject:
    members = _JsonObject()
    for name, value in pairs:
        if name in members:
            raise ValueError(f"duplicate key {name!r}")
        members[name] = _with_json_lists(value)
    return members


async def _text(request: web.Request, limits: Limits, charset: str) -> str:
    """Raises `OverloadedError` as soon as the body has too many bytes or values, and so before it is parsed."""
    most_bytes = limits.message_mb << 20
    most_values = limits.answer_steps * _VALUES_PER_ANSWER_STEP
    parts = []
    size = values = 0
    try:
        "".encode(charset)  # Not every codec is one of text.
        decoder = codecs.getincrementaldecoder(charset)()
        async for chunk in _unpacked(request):
            size += len(chunk)
            if max(size, request.content.total_bytes) > most_bytes:
                raise OverloadedError(f"a request holds at most {limits.message_mb} MB, once unpacked")
            parts.append(text := decoder.decode(chunk))
            values += text.count(",") + _CONTAINER_VALUES * (text.count("{") + text.count("["))
            if values > most_values:
                raise OverloadedError(
                    f"a request in JSON holds at most {most_values:,} values, with each object or list counting as "
                    f"{_CONTAINER_VALUES}; split it, or use gRPC"
                )
        parts.append(decoder.decode(b"", final=True))
    except (UnicodeError, LookupError):
        raise InvalidInputError(f"the body is not {charset[:40]!r} text") from None
    except (zlib.error, web.RequestPayloadError, ConnectionError):
        raise InvalidInputError("the body is cut short, or not packed as its headers say") from None
    return "".join(parts)


async def _unpacked(request: web.Request) -> AsyncIterator[bytes]:
    """aiohttp would go on unpacking a body that has been refused, on the event loop."""
    encoding = request.headers.get("Content-Encoding", "").lower()
    if encoding in ("br", "zstd"):
        raise InvalidInputError(f"the Content-Encoding may be gzip or deflate, not {encoding}")
    if encoding not in ("gzip", "deflate"):
        async for chunk in request.content.iter_chunked(_CHUNK_BYTES):
            yield chunk
        return
    inflater = _Inflater()
    async for chunk in request.content.iter_chunked(_PACKED_CHUNK_BYTES):
        for piece in inflater.pieces(chunk):
            yield piece
            await asyncio.sleep(0)  # Megabytes may come out of what has arrived already, with no wait for I/O.
    inflater.finish()


class _Inflater:
    """Takes gzip, zlib and bare deflate streams, one after another. Clients send either of the last as `deflate`."""

    def __init__(self) -> None:
        self._stream: zlib._Decompress | None = None

    def pieces(self, packed: bytes) -> Iterator[bytes]:
        is_full = False
        while packed or is_full:
            if not self._stream:
                has_header = packed[0] == 0x1F or packed[0] & 0x0F == zlib.DEFLATED
                self._stream = zlib.decompressobj(32 + zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
            yield (piece := self._stream.decompress(packed, _CHUNK_BYTES))
            packed, is_full = self._stream.unconsumed_tail, len(piece) == _CHUNK_BYTES
            if self._stream.eof:
                packed, is_full, self._stream = self._stream.unused_data, False, None

    def finish(self) -> None:
        if self._stream:
            raise zlib.error("the stream has no end")
