"""Dicts as rows of JSON in UTF-8, and back. An empty row stands for an empty dict."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from index_store.columns.values import Record, to_utf8
from index_store.errors import damaged

_encode = json.JSONEncoder(
    separators=(",", ":"), allow_nan=False, ensure_ascii=False, check_circular=False
).encode
_decode = json.JSONDecoder().raw_decode
_ESCAPES = {b"\\": b"\\\\", b'"': b'\\"', b"\n": b"\\n", b"\r": b"\\r", b"\t": b"\\t"}


def encode(record: Record) -> bytes:
    """The row of a dict in its stored form. Raises `ValueError` for NaN and infinity."""
    return to_utf8(_encode(record)) if record else b""


def encode_table(table: dict[str, Sequence[Any]]) -> list[bytes]:
    """What `encode` gives for each row of a table of scalars, several times as fast."""
    cells = {to_utf8(_encode(key)).replace(b"%", b"%%"): _cells(own) for key, own in table.items()}
    template = b"{%b}" % b",".join(key + b":" + form for key, (form, _) in cells.items())
    return [template % row for row in zip(*(own for _, own in cells.values()), strict=True)]


def _cells(values: Sequence[Any]) -> tuple[bytes, list[bytes]]:
    """A template, and for each value what makes its JSON of that."""
    types = set(map(type, values))
    if str not in types:
        return b"%b", _encode(values).encode()[1:-1].split(b",")
    if types == {str}:
        # Searching all the text for each character beats `json`, which looks at one at a time.
        text = to_utf8("\0".join(values))
        for character, escape in _ESCAPES.items():
            if character in text:
                text = text.replace(character, escape)
        if np.count_nonzero(np.frombuffer(text, np.uint8) < ord(" ")) == len(values) - 1:
            return b'"%b"', text.split(b"\0")
    return b"%b", [to_utf8(_encode(value)) for value in values]


def spellings(text: str) -> set[bytes]:
    """How a text appears inside a row's strings: in UTF-8, or in ASCII as format 1 wrote it."""
    return {to_utf8(json.dumps(text, ensure_ascii=each)[1:-1]) for each in (True, False)}


def decode(rows: Sequence[bytes | memoryview], origin: str) -> list[Record]:
    """New dicts for rows. `origin` says where they are from, should they be damaged."""
    try:
        text = b"[%b]" % b",".join([row or b"{}" for row in rows])
        records: list[Record] = _decode(text.decode("utf-8", "surrogatepass"))[0]
        if len(records) != len(rows) or not set(map(type, records)) <= {dict}:
            raise ValueError("its metadata is not one dict per object")
    except (ValueError, RecursionError) as error:
        raise damaged(origin, error) from error
    return records
