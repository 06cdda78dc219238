"""Between the library's values and the bytes of requests and answers."""

import json
from collections.abc import AsyncIterator
from typing import Any, TypeVar

import msgspec
import numpy as np
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from gemini.metrics.families.sparse import as_sparse
from gemini.server import bodies, limits
from gemini.server.errors import RequestError, describe

T = TypeVar("T")


async def chunks_of(request: Request, limit: int) -> AsyncIterator[bytes]:
    """A request's body. One that declares a length over the limit is refused unread."""

    def check(size: int) -> None:
        limits.check(size, limit, "bytes in a request", "send less at a time")

    check(int(request.headers.get("content-length", 0)))
    size = 0
    try:
        async for chunk in request.stream():
            check(size := size + len(chunk))
            yield chunk
    except ClientDisconnect:
        raise RequestError(400, "the request was cut short") from None


async def body_of(request: Request) -> bytes:
    """A request's JSON, not yet parsed."""
    return b"".join([chunk async for chunk in chunks_of(request, limits.BODY_BYTES)])


def decode(content: bytes, form: type[T]) -> T:
    """Parse and check a request. No content means no arguments."""
    try:
        return msgspec.json.decode(content or b"{}", type=form)
    except msgspec.DecodeError as error:
        raise ValueError(str(error).replace("`$.", "`")) from None
    except UnicodeDecodeError:  # Older versions of msgspec pass it on.
        raise ValueError("the request is not valid UTF-8") from None


def objects_of(value: Any) -> Any:
    """One object or a batch, as the library takes it."""
    if not isinstance(value, list | str | dict):
        raise TypeError(f"expected a vector, a string or a list of them, not {json.dumps(value)}")
    if isinstance(value, dict):
        return _sparse(value)
    if value and isinstance(value, list) and isinstance(value[0], dict):
        return list(map(_sparse, value))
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

    def __init__(self) -> None:
        self._size = 0

    def piece(self, hits: list[bodies.HitBody]) -> bytes:
        """Some hits, without the brackets of a list."""
        content = encode(hits)[1:-1]
        self._size += len(content)
        limits.check(self._size, limits.ANSWER_BYTES, "bytes in an answer", "ask for fewer hits")
        return content

    @staticmethod
    def answer(lists: list[list[bytes]], is_single: bool) -> bytes:
        """The whole of `bodies.Hits`, from the pieces of each query."""
        joined = b",".join([b"[%b]" % b",".join(pieces) for pieces in lists])
        return (b'{"hits":%b}' if is_single else b'{"hits":[%b]}') % joined
