"""A lookup in a column that is not sorted, by reading all its values."""

import numpy as np
from numpy.typing import NDArray

from index_store.columns import by_key
from index_store.columns.by_key import Column
from index_store.columns.selection.byte_keys import BOTTOM, TOP, Bounds, fixed_keys
from index_store.columns.selection.sorting import LEADING_BYTES
from index_store.rows import Array

SCANNED_TYPES = by_key.NULL, by_key.BOOLEAN, by_key.INTEGER, by_key.FLOAT, by_key.STRING
MOST_BOUNDS = 8  # Each takes a pass over the column, so with more it is better sorted.
_WORD_BYTES = 8


def ranks_within(column: Column, type_: str, bounds: Bounds) -> Array:
    """The rank of each value that lies within the bounds."""
    keys = _TextKeys(column) if type_ == by_key.STRING else _NumberKeys(type_, column)
    is_within = np.zeros(len(column.ranks), np.bool_)
    for bound in bounds:  # A value is inside a pair if it reaches an odd number of bounds.
        if bound == BOTTOM:
            is_within ^= True
        elif bound != TOP:
            is_within ^= keys.at_least(bound)
    ranks: Array = column.ranks[is_within]
    return ranks


def _first_word(key: bytes) -> np.uint64:
    return np.uint64(int.from_bytes(key[:_WORD_BYTES].ljust(_WORD_BYTES, b"\0")))


class _NumberKeys:
    """The byte keys of a column without text, each of which is one word."""

    def __init__(self, type_: str, column: Column) -> None:
        self._words = fixed_keys(type_, column.values)

    def at_least(self, bound: bytes) -> NDArray[np.bool_]:
        if len(bound) > _WORD_BYTES:
            return self._words > _first_word(bound)
        return self._words >= _first_word(bound)


class _TextKeys:
    """The byte keys of a column of strings, which are compared a word at a time."""

    def __init__(self, column: Column) -> None:
        self._starts = column.texts.offsets[:-1]
        self._lengths = np.diff(column.texts.offsets)
        padded = np.concatenate([column.text, np.zeros(_WORD_BYTES, np.uint8)])
        self._words = np.ndarray(len(column.text) + 1, ">u8", padded, strides=(1,))
        self._first_words = self._words_at(self._starts, self._lengths)

    def _words_at(self, starts: Array, lengths: Array) -> Array:
        words: Array = self._words[starts] & LEADING_BYTES.take(lengths, mode="clip")
        return words

    def at_least(self, bound: bytes) -> NDArray[np.bool_]:
        reaches: NDArray[np.bool_] = self._first_words > _first_word(bound)
        tied = np.flatnonzero(self._first_words == _first_word(bound))
        for depth in range(_WORD_BYTES, len(bound), _WORD_BYTES):
            tied = tied[self._lengths[tied] > depth]  # One that has ended is less than the bound.
            words = self._words_at(self._starts[tied] + depth, self._lengths[tied] - depth)
            reaches[tied] = words > _first_word(bound[depth:])
            tied = tied[words == _first_word(bound[depth:])]
        reaches[tied] = self._lengths[tied] >= len(bound)
        return reaches
