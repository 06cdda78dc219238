"""Masks of rows as the kernel sees them, in words of 64 bits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.native.jit import inlined
from index_store.rows import Array

WORD_BITS = 64


class MaskedRows(NamedTuple):
    """A `RowSet` as the kernel sees it."""

    words: NDArray[np.int64]
    n_full_words: int  # So many of the first words have every bit set, and need no reading.


@inlined
def has_bit(mask: Array, row: int) -> int:
    """1 if a row is in a mask, and else 0."""
    bit: int = mask[np.uint64(row // WORD_BITS)] >> row % WORD_BITS & 1
    return bit


@inlined
def holds(rows: MaskedRows, row: int) -> int:
    """1 if a row is in a set, and else 0."""
    return 1 if row < rows.n_full_words * WORD_BITS else has_bit(rows.words, row)


@inlined
def keep_only(rows: MaskedRows, mask: Array) -> None:
    """Clear the bits of the rows that are not in a set."""
    words = rows.words[rows.n_full_words :]
    rest = mask[rows.n_full_words :]
    for word in range(len(words)):
        rest[word] &= words[word]


@inlined
def set_bit(mask: Array, row: int) -> None:
    """Add a row to a mask."""
    mask[np.uint64(row // WORD_BITS)] |= 1 << row % WORD_BITS


@inlined
def fill(words: Array, word: int) -> None:
    """Set every word to one value."""
    for at in range(len(words)):
        words[at] = word


@inlined
def add_rows(rows: Array, mask: Array) -> None:
    """Add a list of rows to a mask."""
    for row in rows:
        set_bit(mask, row)


@inlined
def add_mask(other: Array, mask: Array) -> None:
    """Add the rows of another mask to a mask."""
    for word in range(len(mask)):
        mask[word] |= other[word]
