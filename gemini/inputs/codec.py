"""Plain Python values as bytes. Decoding builds data and nothing else, so it is safe on any file.

The first byte says what follows: text, bytes, an array, or JSON in which every JSON object stands
for a value that JSON lacks, as {type's name: content}.
"""

import base64
import json
from collections.abc import Callable
from typing import Any

import numpy as np

_TEXT, _BYTES, _ARRAY, _JSON = b"t", b"b", b"a", b"j"
_UTF8 = ("utf-8", "surrogatepass")


class UnstorableError(TypeError):
    """A value would not come back from storage as it went in."""


def _is_array(value: Any) -> bool:
    is_plain = type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic)
    return is_plain and value.dtype.kind in "biufcSUmM"


def _jsonable(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str, np.str_):
        return value
    if kind is list:
        return [_jsonable(item) for item in value]
    if kind in (tuple, set, frozenset):
        return {kind.__name__: [_jsonable(item) for item in value]}
    if kind is dict:
        return {"dict": [[_jsonable(key), _jsonable(item)] for key, item in value.items()]}
    if kind is bytes or _is_array(value):
        return {"binary": base64.b64encode(to_bytes(value)).decode()}
    raise UnstorableError(f"a {kind.__name__} is not an array, a string, bytes or JSON")


def to_bytes(value: Any) -> bytes:
    """Encode arrays, strings, bytes, numbers, None, and lists, tuples, sets and dicts of those."""
    if type(value) in (str, np.str_):
        return _TEXT + str.encode(value, *_UTF8)
    if type(value) is bytes:
        return _BYTES + value
    if _is_array(value):
        array = np.asarray(value, value.dtype.newbyteorder("="))
        header = " ".join([array.dtype.str, *map(str, array.shape)])
        return _ARRAY + header.encode() + b"\n" + array.tobytes()
    text = json.dumps(_jsonable(value), ensure_ascii=False, separators=(",", ":"))
    return _JSON + text.encode(*_UTF8)


_REVIVERS: dict[str, Callable[[Any], Any]] = {
    **{kind.__name__: kind for kind in (tuple, set, frozenset, dict)},
    "binary": lambda text: from_bytes(base64.b64decode(text)),
}


def _revived(tagged: dict[str, Any]) -> Any:
    ((name, content),) = tagged.items()
    return _REVIVERS[name](content)


_read_json = json.JSONDecoder(object_hook=_revived).decode


def from_bytes(encoded: bytes) -> Any:
    """The inverse of `to_bytes`. Raises `ValueError` on anything that it did not give."""
    tag, content = encoded[:1], encoded[1:]
    if tag == _TEXT:
        return content.decode(*_UTF8)
    if tag == _BYTES:
        return content
    try:
        if tag == _JSON:
            return _read_json(content.decode(*_UTF8))
        if tag == _ARRAY:
            header, _, items = content.partition(b"\n")
            dtype, *shape = header.decode().split()
            array = np.frombuffer(items, dtype).reshape([int(size) for size in shape]).copy()
            return array if shape else array[()]
    except (KeyError, TypeError, SyntaxError) as error:
        raise ValueError(f"a stored value is malformed: {error}") from None
    raise ValueError(f"a stored value has the unknown tag {tag!r}")
