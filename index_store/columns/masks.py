"""Sets of rows as bits: row r is bit r % 16 of word r // 16, padded to whole blocks of 256 rows."""

import numpy as np
from numpy.typing import NDArray

from index_store.native.integers import round_up
from index_store.native.jit import frozen
from index_store.rows import Array

Mask = NDArray[np.uint16]

WORD_BITS = 16
BLOCK_ROWS = 256
_FEW_SHARE = 1 / 512  # Up to this share of the rows, setting bits one by one beats packing flags.


def words_for(size: int) -> int:
    """The length of a mask of `size` rows."""
    return round_up(size, BLOCK_ROWS) // WORD_BITS


def _blank(size: int) -> NDArray[np.uint8]:
    return np.zeros(2 * words_for(size), np.uint8)


def full(size: int) -> Mask:
    """All of `size` rows."""
    octets = _blank(size)
    octets[: size // 8] = 0xFF
    if size % 8:
        octets[size // 8] = (1 << size % 8) - 1
    return frozen(octets.view(np.uint16))


def from_flags(flags: NDArray[np.bool_]) -> Mask:
    """The rows whose flag is set."""
    octets, packed = _blank(len(flags)), np.packbits(flags, bitorder="little")
    octets[: len(packed)] = packed
    return frozen(octets.view(np.uint16))


def from_rows(rows: Array, size: int) -> Mask:
    """The given rows, of `size` in all."""
    if len(rows) < size * _FEW_SHARE:
        mask = np.zeros(words_for(size), np.uint16)
        np.bitwise_or.at(mask, rows >> 4, (1 << (rows & 15)).astype(np.uint16))
        return frozen(mask)
    flags = np.zeros(size, np.bool_)
    flags[rows] = True
    return from_flags(flags)


def to_flags(mask: Mask, size: int) -> NDArray[np.bool_]:
    """One flag for each of `size` rows."""
    return np.unpackbits(mask.view(np.uint8), count=size, bitorder="little").view(np.bool_)


def to_rows(mask: Mask) -> Array:
    """The rows in ascending order. Quick when they are few."""
    words = mask.view(np.uint64)
    occupied = np.flatnonzero(words != 0)
    bits = np.flatnonzero(np.unpackbits(words[occupied].view(np.uint8), bitorder="little"))
    rows: Array = occupied[bits >> 6] * 64 + (bits & 63)
    return rows


def holds(mask: Mask, rows: Array) -> Array:
    """Whether each of the rows is in the mask."""
    held: Array = (mask[rows >> 4] >> (rows & 15)) & 1 == 1
    return held


def without(mask: Mask, rows: Array) -> Mask:
    """A copy that lacks the given rows."""
    copied = mask.copy()
    np.bitwise_and.at(copied, rows >> 4, ~(1 << (rows & 15)).astype(np.uint16))
    return frozen(copied)


def with_span(mask: Mask, start: int, stop: int) -> Mask:
    """A copy of a short mask that has the rows from `start` to `stop` too."""
    bits = int.from_bytes(mask.tobytes(), "little") | (1 << stop) - (1 << start)
    return np.frombuffer(bits.to_bytes(mask.nbytes, "little"), np.uint16)


def count(mask: Mask) -> int:
    """How many rows the mask holds."""
    return int(np.bitwise_count(mask.view(np.uint64)).sum())
