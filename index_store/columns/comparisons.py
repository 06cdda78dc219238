"""Which values of one column pass one comparison of a filter."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from index_store.columns import by_key
from index_store.columns.by_key import Column, fingerprint
from index_store.columns.ids import GREATEST_ID, LEAST_ID
from index_store.columns.values import to_utf8
from index_store.native.threads import spans
from index_store.rows import CHUNK_BYTES, Array

# Each is `test(value, operand)`. The orderings also work on arrays.
TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$in": lambda value, operands: value in operands,
    "$contains": operator.contains,
    "$startswith": str.startswith,
}
_FEW = 4  # Up to so many operands are looked for one by one.


def _is_in(values: Array, operands: list[Any]) -> Array:
    if len(operands) == 1:
        return np.equal(values, operands[0])  # type: ignore[no-any-return]
    return np.isin(values, np.array(operands, values.dtype))


def _nulls(column: Column, test: str, operand: Any) -> Array:
    return np.ones(len(column.ranks), np.bool_)


def _integers(column: Column, test: str, operand: Any) -> Array:
    """A float operand becomes an integer, since NumPy would round the column to floats."""
    if test == "$in":
        whole = [int(x) for x in operand if LEAST_ID <= x <= GREATEST_ID and x == int(x)]
        return _is_in(column.values, whole)
    if not LEAST_ID <= operand <= GREATEST_ID:
        return np.full(len(column.ranks), TESTS[test](0, operand))
    limit = math.floor(operand) if test in ("$gt", "$lte") else math.ceil(operand)
    passed: Array = TESTS[test](column.values, limit)
    return passed


def _nearest_float(number: float) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _floats(column: Column, test: str, operand: Any) -> Array:
    values = column.values.view(np.float64)
    if test == "$in":
        return _is_in(values, [float(x) for x in operand if _nearest_float(x) == x])
    # Only the float nearest to an integer can compare otherwise with it than with that float.
    nearest = _nearest_float(operand)
    passed: Array = TESTS[test](values, nearest)
    passed[values == nearest] = TESTS[test](nearest, operand)
    return passed


def _huge_integers(column: Column, test: str, operand: Any) -> Array:
    operand = frozenset(operand) if test == "$in" else operand
    texts = column.texts.to_bytes(np.arange(len(column.ranks)))
    return np.array([TESTS[test](int(text, 16), operand) for text in texts], np.bool_)


def _order_of_heads(column: Column, operand: bytes) -> Array:
    """-1, 0 or 1 as each text, cut or padded with zeros to the operand's length, sorts to it."""
    order, width = np.zeros(len(column.ranks), np.int8), len(operand)
    if not width:
        return order
    text = np.concatenate([column.text, np.zeros(width, np.uint8)])
    heads_at = np.ndarray(len(column.text) + 1, f"S{width}", text, strides=(1,))
    for span in spans(len(order), CHUNK_BYTES // width + 1):
        heads = heads_at[column.texts.offsets[span]]
        lengths = column.values[span] >> 32
        if lengths.min() < width:
            heads.view(np.uint8).reshape(-1, width)[np.arange(width) >= lengths[:, None]] = 0
        order[span] = (heads > operand).view(np.int8) - (heads < operand).view(np.int8)
    return order


def _equal_texts(column: Column, operands: list[bytes]) -> Array:
    """Fingerprints find the candidates, and their texts decide."""
    passed = np.zeros(len(column.ranks), np.bool_)
    if len(operands) > _FEW:
        places = np.flatnonzero(_is_in(column.values, list(map(fingerprint, operands))))
        passed[places] = list(map(set(operands).__contains__, column.texts.to_bytes(places)))
        return passed
    for operand in operands:
        places = np.flatnonzero(column.values == fingerprint(operand))
        if operand and len(places):
            count = len(column.text) - len(operand) + 1
            texts_at = np.ndarray(count, f"S{len(operand)}", column.text, strides=(1,))
            places = places[texts_at[column.texts.offsets[places]] == operand]
        passed[places] = True
    return passed


def _containing(column: Column, operand: bytes) -> Array:
    passed = np.full(len(column.ranks), not operand)
    text, offsets = column.text, column.texts.offsets
    if operand and len(operand) <= len(text):
        starts = np.flatnonzero(text[: len(text) - len(operand) + 1] == operand[0])
        for step, byte in enumerate(operand[1:], 1):
            starts = starts[text[starts + step] == byte]
        owners = offsets.searchsorted(starts, "right") - 1
        passed[owners[starts + len(operand) <= offsets[owners + 1]]] = True
    return passed


def _strings(column: Column, test: str, operand: Any) -> Array:
    if test == "$in":
        return _equal_texts(column, list(map(to_utf8, operand)))
    operand = to_utf8(operand)
    if test == "$contains":
        return _containing(column, operand)
    lengths = column.values >> 32
    # No text of the column is as long as this, so what follows in the operand cannot matter.
    operand = operand[: int(lengths.max(initial=0)) + 1]
    order = _order_of_heads(column, operand)
    if test == "$startswith":
        return (order == 0) & (lengths >= len(operand))  # type: ignore[no-any-return]
    passed: Array = TESTS[test](np.where(order, order, lengths - len(operand)), 0)
    return passed


# For each kind of operand, the columns that it is compared with. Long strings have no text here.
COMPARISONS: dict[str, dict[str, Callable[[Column, str, Any], Array]]] = {
    "null": {by_key.NULL: _nulls},
    "boolean": {by_key.BOOLEAN: _integers},
    "number": {by_key.INTEGER: _integers, by_key.FLOAT: _floats, by_key.HUGE: _huge_integers},
    "string": {by_key.STRING: _strings},
}
