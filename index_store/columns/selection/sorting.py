"""Sorting the keys of a column, and finding which of them are equal."""

from operator import ne
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.columns.row_set import starts_of_runs
from index_store.rows import Array, Ragged

_PIECE_BYTES = 7  # Of a text, compared in one round. An eighth byte says how many are left.
_FEW_TEXTS = 1024  # Python sorts so many sooner than rounds of NumPy do.
_DEEPEST = 128  # Texts that agree in so many bytes are left to Python too.
# For each number of bytes, the mask that keeps so many at the start of a big-endian word.
LEADING_BYTES = np.array([(1 << 64) - (1 << 64 - 8 * count) for count in range(9)], np.uint64)


class Sorted(NamedTuple):
    """The places of some keys in ascending order, and whether each differs from the one before."""

    order: Array
    is_first: NDArray[np.bool_]


def sort_numbers(keys: Array) -> Sorted:
    """Sort keys of a fixed width."""
    order = keys.argsort()
    return Sorted(order, starts_of_runs(keys[order]))


def sort_texts(texts: Ragged) -> Sorted:
    """Sort keys of any length by a radix sort, the most significant piece first."""
    order = np.arange(len(texts))
    if len(texts) <= _FEW_TEXTS:
        return _sort_few(texts.to_bytes(order))
    is_first = order == 0
    tied = order.copy()  # The places in `order` of the texts that agree with a neighbour so far.
    padded = np.concatenate([texts.fields[0], np.zeros(8, np.uint8)])
    words = np.ndarray(len(padded) - 7, ">u8", padded, strides=(1,))
    for depth in range(0, _DEEPEST, _PIECE_BYTES):
        if len(tied) > _FEW_TEXTS:
            tied = _sort_by_piece(texts.offsets, words, depth, Sorted(order, is_first), tied)
    rest = _sort_few(texts.to_bytes(order[tied]))
    order[tied] = order[tied][rest.order]
    is_first[tied] |= rest.is_first
    return Sorted(order, is_first)


def _sort_few(texts: list[bytes]) -> Sorted:
    order = sorted(range(len(texts)), key=texts.__getitem__)
    ascending = list(map(texts.__getitem__, order))
    is_first = list(map(ne, ascending, [None, *ascending]))
    return Sorted(np.array(order, np.int64), np.array(is_first, np.bool_))


def _sort_by_piece(offsets: Array, words: Array, depth: int, so_far: Sorted, tied: Array) -> Array:
    """Order each group of tied texts by its next piece, in place. Returns what is still tied."""
    order, is_first = so_far
    places = order[tied]
    starts = offsets[places] + depth
    left = np.minimum(offsets[1:][places] - starts, _PIECE_BYTES + 1)
    pieces = words[starts] & LEADING_BYTES[np.minimum(left, _PIECE_BYTES)] | left.astype(np.uint64)
    starts_group = is_first[tied]
    if ((pieces[1:] < pieces[:-1]) & ~starts_group[1:]).any():
        by_piece = np.argsort(pieces)
        if starts_group[1:].any():
            groups = np.cumsum(starts_group)[by_piece]
            by_piece = by_piece[np.sort(groups << 32 | np.arange(len(tied))) & 0xFFFFFFFF]
        order[tied] = places[by_piece]
        pieces = pieces[by_piece]
        left = left[by_piece]
    starts_group |= starts_of_runs(pieces)
    is_first[tied] = starts_group
    is_alone = starts_group & np.append(starts_group[1:], True)
    still_tied: Array = tied[~is_alone & (left > _PIECE_BYTES)]
    return still_tied
