"""Named arrays laid end to end as bytes, with a description in JSON. Nothing here can run code."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from index_store.rows import CHUNK_BYTES, Array, Arrays
from index_store.workspace import ALIGNMENT

# For each array's name: its dtype, its shape and the offset of its first byte.
Layout = dict[str, tuple[str, list[int], int]]

_PLAIN_DTYPE = re.compile(r"[<|][biufcSU][1-9][0-9]*")


def _stored_dtype(array: Array) -> str:
    if array.dtype == object and array.size:
        raise TypeError(
            f"{array.flat[0]!r:.80} cannot be stored: only arrays, strings, bytes and JSON can, "
            "or what a metric's encode and decode turn into those"
        )
    code = array.dtype.newbyteorder("<").str
    if not _PLAIN_DTYPE.fullmatch(code):
        raise TypeError(f"an array of dtype {array.dtype} cannot be stored")
    return code


def layout_of(arrays: Arrays) -> Layout:
    """Where `serialized` puts each array."""
    layout: Layout = {}
    end = 0
    for name, array in arrays.items():
        start = end + -end % ALIGNMENT
        layout[name] = (_stored_dtype(array), list(array.shape), start)
        end = start + array.nbytes
    return layout


def span_of(form: tuple[str, list[int], int]) -> range:
    """The bytes of the array that an item of a layout describes."""
    code, shape, start = form
    return range(start, start + math.prod(shape) * np.dtype(code).itemsize)


def serialized(arrays: Arrays) -> Iterator[memoryview]:
    """The arrays' bytes, a few megabytes at a time."""
    end = 0
    for array in arrays.values():
        padding = -end % ALIGNMENT
        yield memoryview(bytes(padding))
        rows = np.atleast_1d(array)
        step = CHUNK_BYTES // max(rows[:1].nbytes, 1) + 1
        for first in range(0, len(rows), step):
            piece = np.ascontiguousarray(rows[first : first + step], _stored_dtype(array))
            yield piece.reshape(-1).view(np.uint8).data
        end += padding + array.nbytes


def arrays_in(content: Any, layout: Layout) -> dict[str, Array]:
    """Views of a buffer. Raises `ValueError` or `TypeError` if the layout does not fit it."""
    arrays = {}
    for name, (code, shape, start) in dict(layout).items():
        if not _PLAIN_DTYPE.fullmatch(code) or start % ALIGNMENT or min([start, *shape]) < 0:
            raise ValueError(f"the array {name!r} has an impossible description")
        if span_of((code, shape, start)).stop > len(content):
            raise ValueError(f"the array {name!r} of shape {tuple(shape)} runs past the end")
        arrays[name] = np.frombuffer(content, code, math.prod(shape), start).reshape(shape)
    return arrays


def plain(value: Any) -> Any:
    """The Python value of a NumPy one, for `json.dumps(default=plain)`."""
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUOT":
        return value.tolist()
    raise TypeError(f"{value!r} is a {type(value).__name__}, which JSON cannot hold")


def to_json(value: Any) -> bytes:
    """Compact JSON in ASCII, on one line."""
    return json.dumps(value, separators=(",", ":"), default=plain).encode()


def pack(fields: Any, arrays: Arrays) -> bytes:
    """A JSON value and some small arrays as one blob: a line of JSON, then the arrays."""
    return b"".join([to_json([fields, layout_of(arrays)]), b"\n", *serialized(arrays)])


def unpack(blob: bytes) -> tuple[Any, dict[str, Array]]:
    """The inverse of `pack`. The arrays are read-only."""
    header, _, content = blob.partition(b"\n")
    fields, layout = json.loads(header)
    return fields, arrays_in(content, layout)
