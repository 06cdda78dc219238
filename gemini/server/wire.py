"""Between the library's values and the bytes of requests and answers."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
from starlette.requests import Request
from starlette.responses import Response

from gemini.metrics.families.sparse import as_sparse
from gemini.server import bodies, limits
from gemini.server.errors import RequestError, describe
from index_store.native.threads import check_stop

T = TypeVar("T")

_UNWATCHED_SECONDS = 0.02  # Most answers take less, and need no task to watch their client.


async def chunks_of(
    request: Request, limit: int, take: Callable[[int], None]
) -> AsyncIterator[bytes]:
    """A request's body. One that declares a length over the limit is refused unread."""

    def check(size: int) -> None:
        limits.check(size, limit, "bytes in a request", "send less at a time")

    check(int(request.headers.get("content-length", 0)))
    size = 0
    has_more = True
    while has_more:
        try:
            async with asyncio.timeout(limits.SILENT_SECONDS):
                message = await request.receive()
        except TimeoutError:
            cause = f"nothing more of the request came for {limits.SILENT_SECONDS} seconds"
            raise RequestError(408, cause, {"connection": "close"}) from None
        if message["type"] == "http.disconnect":
            raise RequestError(400, "the request was cut short")
        chunk = message.get("body", b"")
        has_more = message.get("more_body", False)
        check(size := size + len(chunk))
        take(len(chunk))
        yield chunk


async def answered(request: Request, answer: Callable[[bytes], Awaitable[T]]) -> T:
    """What `answer` makes of a request's body. It is cancelled if the client leaves."""
    with limits.BODIES.share() as take:
        content = b"".join([chunk async for chunk in chunks_of(request, limits.BODY_BYTES, take)])
        return await while_connected(request, answer(content))


async def while_connected(request: Request, work: Awaitable[T]) -> T:
    """Await some work, and cancel it if the client leaves. The body must have been read."""
    watchers = []

    async def watch() -> None:
        if (await request.receive())["type"] == "http.disconnect":
            cancellation.reschedule(0)

    def start_watching() -> None:
        watchers.append(asyncio.create_task(watch()))

    timer = asyncio.get_running_loop().call_later(_UNWATCHED_SECONDS, start_watching)
    cancellation = asyncio.timeout(None)
    try:
        async with cancellation:
            return await work
    except TimeoutError:
        if cancellation.expired():
            raise RequestError(400, "the client left before its answer") from None
        raise
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()


def decode(content: bytes, form: type[T]) -> T:
    """Parse and check a request. No content means no arguments."""
    limits.check_json(content)
    try:
        body = msgspec.json.decode(content or b"{}", type=form)
    except msgspec.DecodeError as error:
        raise ValueError(str(error).replace("`$.", "`")) from None
    except UnicodeDecodeError:  # Older versions of msgspec pass it on.
        raise ValueError("the request is not valid UTF-8") from None
    if where := getattr(body, "where", None):
        limits.check_filter(where)
    return body


def objects_of(value: Any, has_fields: bool = False) -> Any:
    """One object or a batch, as the library takes it."""
    if not isinstance(value, list | str | dict):
        raise TypeError(f"expected a vector, a string or a list of them, not {json.dumps(value)}")
    if has_fields:
        return _by_field(value)
    if isinstance(value, dict):
        return _sparse(value)
    if value and isinstance(value, list) and isinstance(value[0], dict):
        return list(map(_sparse, value))
    return value


def _by_field(value: Any) -> Any:
    """Objects by field, or a field's values, with each sparse vector in them converted."""
    if isinstance(value, dict):
        if value.keys() == set(bodies.SparseBody.__struct_fields__):
            return _sparse(value)
        return {name: _by_field(each) for name, each in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], int | float | str):
        return list(map(_by_field, value))
    return value


def _sparse(value: Any) -> Any:
    from scipy.sparse import coo_array

    try:
        vector = msgspec.convert(value, bodies.SparseBody)
    except msgspec.ValidationError as error:
        raise ValueError(f'a sparse vector is {{"indices", "values", "width"}}: {error}') from None
    return coo_array((vector.values, (np.array(vector.indices, np.int64),)), (vector.width,))


def _plain(value: Any) -> Any:
    """A stored object as JSON's values."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return list(value)
    if (matrix := as_sparse(value)) is not None:
        entries = matrix.tocoo()
        indices, values = entries.coords[-1].tolist(), entries.data.tolist()
        return {"indices": indices, "values": values, "width": entries.shape[-1]}
    raise TypeError(f"objects of type {type(value).__name__} cannot be sent as JSON")


_ENCODER = msgspec.json.Encoder(enc_hook=_plain)


def encode(value: Any) -> bytes:
    """JSON in UTF-8."""
    try:
        return _ENCODER.encode(value)
    except UnicodeEncodeError:  # A lone surrogate, which only an escape can spell.
        return json.dumps(msgspec.to_builtins(value, enc_hook=_plain)).encode()


def json_response(content: bytes, status: int = 200, headers: Any = None) -> Response:
    """An answer of encoded JSON."""
    return Response(content, status, headers, "application/json")


def error_response(error: Exception) -> Response:
    """The answer to a request that raised."""
    status, message = describe(error)
    return json_response(encode(bodies.Error(message)), status, getattr(error, "headers", None))


class HitWriter:
    """Encodes hits a few at a time, so that an answer is refused before it fills the memory."""

    def __init__(self, ids_as_strings: bool = False) -> None:
        self._size = 0
        self._ids_as_strings = ids_as_strings

    def piece(self, hits: Sequence[Any]) -> bytes:
        """Some hits or other items, without the brackets of a list."""
        check_stop()
        if self._ids_as_strings:
            for hit in hits:
                hit.id = str(hit.id)
        content = encode(hits)[1:-1]
        self._size += len(content)
        limits.check(self._size, limits.ANSWER_BYTES, "bytes in an answer", "ask for fewer hits")
        return content

    @staticmethod
    def answer(lists: list[list[bytes]], is_single: bool) -> bytes:
        """The whole of `bodies.Hits`, from the pieces of each query."""
        joined = b",".join([b"[%b]" % b",".join(pieces) for pieces in lists])
        return (b'{"hits":%b}' if is_single else b'{"hits":[%b]}') % joined
