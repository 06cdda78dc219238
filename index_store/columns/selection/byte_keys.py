"""Values as bytes that sort as the values do, so that every comparison is a range of bytes.

Each type of column has its own encoding. Keys of different types are never compared.
"""

import math
import struct
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from index_store.columns import by_key
from index_store.columns.ids import GREATEST_ID, LEAST_ID
from index_store.columns.values import to_utf8

# Ascending keys in pairs. A value passes from a pair's first key up to, but not at, its second.
Bounds = tuple[bytes, ...]

BOTTOM = b""
TOP = b"\xff" * 9  # Above all keys: a number's has 8 bytes, and UTF-8 never has this byte.
_NEXT = b"\0"  # Appended to a key, it gives the least key above it.
_SIGN = 1 << 63
_ALL_BITS = (1 << 64) - 1
_pack_float = struct.Struct(">d").pack

# For each kind of operand, the types of column that it is compared with.
TYPES_OF_KIND = {
    "null": (by_key.NULL,),
    "boolean": (by_key.BOOLEAN,),
    "number": (by_key.INTEGER, by_key.FLOAT, by_key.HUGE),
    "string": (by_key.STRING, by_key.LONG),
}


def fixed_keys(type_: str, values: NDArray[np.int64]) -> NDArray[np.uint64]:
    """The keys of the `values` of a column that has no text. They are stored big-endian."""
    if type_ != by_key.FLOAT:
        return values.view(np.uint64) ^ np.uint64(_SIGN)
    bits = (values.view(np.float64) + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
    return np.where(bits >= _SIGN, ~bits, bits | np.uint64(_SIGN))


def huge_key(number: int) -> bytes:
    """The key of an integer of any size: its signed length, and then its digits."""
    length = (number.bit_length() + 7) // 8
    if number < 0:
        return (_SIGN - length).to_bytes(8) + (number + (1 << 8 * length)).to_bytes(length)
    return (_SIGN + length).to_bytes(8) + number.to_bytes(length)


def value_of(type_: str, key: bytes) -> Any:
    """The value that has a key."""
    if type_ in TYPES_OF_KIND["string"]:
        return key.decode("utf-8", "surrogatepass")
    head = int.from_bytes(key[:8])
    if type_ == by_key.FLOAT:
        bits = head ^ _SIGN if head >= _SIGN else head ^ _ALL_BITS
        return struct.unpack(">d", bits.to_bytes(8))[0]
    number = head - _SIGN
    if type_ == by_key.HUGE:
        digits = int.from_bytes(key[8:])
        return digits - 256**-number if number < 0 else digits
    if type_ == by_key.BOOLEAN:
        return bool(number)
    return None if type_ == by_key.NULL else number


def _integer_limit(operand: Any, is_above: bool) -> bytes:
    if not LEAST_ID <= operand <= GREATEST_ID:
        return TOP if operand > 0 else BOTTOM
    least: int = math.floor(operand) + 1 if is_above else math.ceil(operand)
    return TOP if least > GREATEST_ID else (least + _SIGN).to_bytes(8)


def _huge_limit(operand: Any, is_above: bool) -> bytes:
    if abs(operand) == math.inf:
        return TOP if operand > 0 else BOTTOM
    return huge_key(math.floor(operand) + 1 if is_above else math.ceil(operand))


def _float_limit(operand: Any, is_above: bool) -> bytes:
    try:
        nearest = float(operand) + 0.0
    except OverflowError:
        return TOP if operand > 0 else BOTTOM
    bits = int.from_bytes(_pack_float(nearest))
    key = (bits ^ _ALL_BITS if bits >= _SIGN else bits | _SIGN).to_bytes(8)
    # No float lies between an integer and the float nearest to it, so only that one is in doubt.
    passes = nearest > operand if is_above else nearest >= operand
    return key if passes else key + _NEXT


def _text_limit(operand: str, is_above: bool) -> bytes:
    return to_utf8(operand) + _NEXT if is_above else to_utf8(operand)


def _null_limit(operand: None, is_above: bool) -> bytes:
    return TOP if is_above else BOTTOM


# Each gives the key at which the values start that are above an operand, or else at least it.
_LIMITS: dict[str, Callable[[Any, bool], bytes]] = {
    by_key.NULL: _null_limit,
    by_key.BOOLEAN: _integer_limit,
    by_key.INTEGER: _integer_limit,
    by_key.COUNT: _integer_limit,
    by_key.FLOAT: _float_limit,
    by_key.HUGE: _huge_limit,
    by_key.STRING: _text_limit,
    by_key.LONG: _text_limit,
}


def bounds_of(type_: str, operator: str, operand: Any) -> Bounds:
    """The keys of a type's values that pass `$in`, `$startswith` or an ordering."""
    if operator == "$in":
        return _equal_to(type_, operand)
    if operator == "$startswith":
        return to_utf8(operand), to_utf8(operand) + TOP
    limit = _LIMITS[type_]
    if operator in ("$gt", "$gte"):
        return limit(operand, operator == "$gt"), TOP
    return BOTTOM, limit(operand, operator == "$lte")


def _equal_to(type_: str, values: Sequence[Any]) -> Bounds:
    """The bounds of `$in`. Strings and integers are their commonest kinds, and may be thousands."""
    if type_ == by_key.STRING and len(values) == 1:
        key = to_utf8(values[0])
        return key, key + _NEXT
    if type_ == by_key.STRING:
        keys = set(map(to_utf8, values))
    elif type_ == by_key.LONG:  # A short operand never has long strings read.
        keys = {to_utf8(text) for text in values if len(text) > by_key.LONGEST_STRING}
    elif type_ == by_key.INTEGER and set(map(type, values)) == {int}:
        keys = {(x + _SIGN).to_bytes(8) for x in values if LEAST_ID <= x <= GREATEST_ID}
    else:
        limit = _LIMITS[type_]
        pairs = sorted({(limit(value, False), limit(value, True)) for value in values})
        return tuple(chain.from_iterable(pairs))
    return tuple(chain.from_iterable([(key, key + _NEXT) for key in sorted(keys)]))
