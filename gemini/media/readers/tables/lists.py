"""A whole vector in one cell, as programs and databases print it."""

import ast
import base64
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gemini.media.readers.tables.table import check_width, folded, words_of
from index_store.rows import Array

LEAST_PLAIN_LENGTH = 8
"""Shorter lists may be a place, a colour or a telephone number."""

_VECTOR_WORD = re.compile(r"emb(ed(ding)?)?s?|vec(tor)?s?")
_LIKELY_WORD = re.compile(r"v|(feat(ure)?|value|encoding|descriptor|representation|latent)s?")

_START = re.compile(r"[-+.\d\[({]|[A-Za-z][\w.]*[\[(]")
# np.float32(0.5), Decimal('0.5') and tensor(0.5, device='cuda:0').
_SCALAR = re.compile(r"[A-Za-z][\w.]*\('?([-+.\w]+)'?(?:, \w+=[^()]*)?\)")
# One flat list, perhaps in more brackets or a call: {1,2}, [[1 2]], c(1, 2), array([1], dtype=f4).
_WRAPPED = re.compile(
    r"(?:[A-Za-z][\w.]*)?(?:[\[({]\s*)*(?:\[([^][(){}]*)\]|\(([^][(){}]*)\)|\{([^][(){}]*)\})"
    r"[\])}\s]*(?:,\s*\w+=.*\)|::[\w\[\]()]+)?",
    re.S,
)
_BRACKETED = re.compile(r"""\s*(?:[\w.]+\()?\[\s*[^\s["']""")
_SEPARATOR = re.compile(r"\s*[,;|]\s*|\s+")
_DECIMAL_COMMAS = re.compile(r"(?:[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?(?:[;|\s]\s*|$)){2,}")
_DIALLED = re.compile(r"^\+\d+ |(?:^|\s)0\d")
_JULIA_EXPONENT = re.compile(r"(?<=\d)f(?=-?\d)")
_ELLIPSIS = re.compile(r"\.\.\.|\u2026")
_GAP = re.compile(r"|null|none|na|<na>|\.\.\.|\u2026", re.I)
_PGVECTOR_SPARSE = re.compile(r"\{([^{}]*)\}/(\d+)")
_SPARK_SPARSE = re.compile(r"\((\d+), ?(\[[^][]*\]), ?(\[[^][]*\])\)")
_BASE64 = re.compile(r"[A-Za-z\d+/]{40,}={0,2}")
_RUN_OF_FRACTIONS = re.compile(r"(?:\d\.\d+(?:e[-+]?\d+)?\D{1,16}\d{0,3}?){8}")


def is_vector_name(name: str) -> bool:
    """Whether a column of lists is named as vectors are."""
    return any(_VECTOR_WORD.fullmatch(w) or _LIKELY_WORD.fullmatch(w) for w in words_of(name))


def is_abbreviated(cell: Any) -> bool:
    """Whether a list was printed with dots for its middle, as NumPy prints long arrays."""
    return isinstance(cell, str) and bool(_ELLIPSIS.search(cell))


def is_packed(cell: Any) -> bool:
    """Whether a cell is raw bytes, or bytes in base64."""
    return isinstance(cell, bytes) or (isinstance(cell, str) and bool(_BASE64.fullmatch(cell)))


def is_bracketed(cell: Any) -> bool:
    """Whether a list is spelt as little but a vector is: bare numbers in square brackets."""
    if isinstance(cell, str):
        return bool(_BRACKETED.match(cell))
    if isinstance(cell, list):
        return not isinstance(cell[0], str | list)
    return isinstance(cell, np.ndarray) or "size" in cell


def may_hide_vector(name: str, cell: Any) -> bool:
    """Whether a cell that `as_list` cannot read seems to hold a vector all the same."""
    text = str(cell)[:1000]
    is_named = any(map(_VECTOR_WORD.fullmatch, words_of(name)[-1:]))
    return (is_named and len(text) >= 32) or bool(_RUN_OF_FRACTIONS.search(text))


def as_list(cell: Any) -> Array | None:
    """The vector in a cell that holds a whole one, or else None. Its gaps are NaN."""
    if isinstance(cell, np.ndarray):
        return cell
    values = None
    with suppress(ValueError, TypeError, IndexError, OverflowError, SyntaxError, RecursionError):
        if is_packed(cell):
            values = _from_bytes(cell if isinstance(cell, bytes) else base64.b64decode(cell))
        elif isinstance(cell, str):
            values = _from_text(cell.strip())
        elif isinstance(cell, list):
            values = _from_items(cell)
        elif isinstance(cell, dict):
            values = _from_fields(cell)
    return values if values is not None and values.size else None


def _from_bytes(raw: bytes) -> Array | None:
    """Little-endian float32, if the values are of a size that other bytes would not give."""
    values = np.frombuffer(raw, "<f4")
    if len(values) < LEAST_PLAIN_LENGTH or not np.isfinite(values).all():
        return None
    sizes = np.abs(values[values != 0])
    is_likely = not sizes.size or (sizes.max() < 1e4 and np.median(sizes) > 1e-6)
    return values.astype(np.float64) if is_likely else None


def _from_items(items: list[Any]) -> Array | None:
    if len(items) == 1 and isinstance(items[0], list):  # A batch of one.
        return _from_items(items[0])
    types = set(map(type, items))
    if types == {str} and all("." in item or item == "0" for item in items):
        return np.array(items, np.float64)
    types.discard(type(None))
    return np.array(items, np.float64) if types and types <= {int, float} else None


def _from_fields(fields: dict[Any, Any]) -> Array | None:
    if fields.keys() >= {"size", "indices", "values"}:  # Spark's vectors, dense or sparse.
        if fields["indices"] is None:
            return _from_items(fields["values"])
        return _dense(fields["size"], fields["indices"], fields["values"])
    if len(fields) > 1 and all(key == str(place) for place, key in enumerate(fields)):
        return _from_items(list(fields.values()))  # JavaScript's typed arrays.
    return None


def _dense(size: int, places: Sequence[int], values: Sequence[float]) -> Array | None:
    check_width(size)
    if len(places) != len(values) or min(places, default=0) < 0:
        return None
    vector = np.zeros(size)
    vector[list(places)] = values
    return vector


def _from_text(text: str) -> Array | None:
    if not _START.match(text):
        return None
    if text[0] == "[":
        with suppress(ValueError):
            return _from_items(json.loads(text))
    if sparse := _PGVECTOR_SPARSE.fullmatch(text):
        pairs = [pair.split(":") for pair in sparse[1].split(",") if pair]
        places, values = [int(at) - 1 for at, _ in pairs], [float(value) for _, value in pairs]
        return _dense(int(sparse[2]), places, values)
    if sparse := _SPARK_SPARSE.fullmatch(text):
        return _dense(int(sparse[1]), json.loads(sparse[2]), json.loads(sparse[3]))
    if text[0] == "{" and ":" in text and text[-1] == "}":
        fields = ast.literal_eval(text)
        if len(fields) == 1 and is_vector_name(str(key := next(iter(fields)))):
            return as_list(fields[key])
        return _from_fields(fields) if isinstance(fields, dict) else None
    if "(" in text:
        text = text[0] + _SCALAR.sub(r"\1", text[1:])
    if wrapped := _WRAPPED.fullmatch(text):
        return _from_tokens(wrapped[1] or wrapped[2] or wrapped[3] or "")
    if "." not in text and _DIALLED.search(text):
        return None
    if "." not in text and re.search(r"\d[;|\s]", text) and _DECIMAL_COMMAS.fullmatch(text):
        text = text.replace(",", ".")
    return _from_tokens(text)


def _from_tokens(text: str) -> Array | None:
    if "_" in text:  # Which Python, alone, allows within a number.
        return None
    text = _JULIA_EXPONENT.sub("e", text) if "f" in text else text
    text = text.replace("'", "").replace('"', "").replace("\\n", " ").strip().rstrip(",;")
    with suppress(ValueError):  # The fast way, for one separator and no gaps.
        tokens = text.split(next((mark for mark in ",;|" if mark in text), None))
        return np.array(tokens, np.float64) if len(tokens) > 1 else None
    tokens = _SEPARATOR.split(text)
    values = np.array(["nan" if _GAP.fullmatch(token) else token for token in tokens], np.float64)
    return values if np.isfinite(values).sum() > 1 else None


def nested_fields(name: str, cell: Any, wanted: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """A cell with its name or, if it is a record around a vector, its fields with dotted names.

    If some columns are `wanted`, no other counts as a vector.
    """
    if (fields := _fields_of(cell)) and holds_nested_vector(name, cell, wanted):
        for key, value in fields.items():
            yield from nested_fields(f"{name}.{key}", value, wanted)
    else:
        yield name, cell


def is_within(path: str, name: str) -> bool:
    """Whether a dotted path is `name`, or leads through it."""
    return f"{folded(path)}.".startswith(f"{folded(name)}.")


def _fields_of(cell: Any) -> dict[str, Any]:
    if isinstance(cell, list) and len(cell) == 1:
        cell = cell[0]
    # The parts of a sparse vector are not vectors.
    is_record = isinstance(cell, dict) and "indices" not in cell and as_list(cell) is None
    return cell if is_record else {}


def holds_nested_vector(name: str, cell: Any, wanted: Sequence[str]) -> bool:
    """Whether a cell is a record with a vector somewhere within it."""
    for key, value in _fields_of(cell).items():
        path = f"{name}.{key}"
        if isinstance(value, list | dict) and (values := as_list(value)) is not None:
            if wanted:
                if any(is_within(path, each) for each in wanted):
                    return True
            elif is_vector_name(path) or len(values) >= LEAST_PLAIN_LENGTH:
                return True
        elif holds_nested_vector(path, value, wanted):
            return True
    return False
