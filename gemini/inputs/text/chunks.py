"""Numbering the distinct chunks of many texts, with a step in Python for few of them."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, count

import numpy as np

from index_store.rows import Array, Ragged

_SPACE = ord(" ")
_WORD_BYTES = 8
_COMPARED_BYTES = 2 * _WORD_BYTES
_BYTE_MASKS = np.array([(1 << 8 * size) - 1 for size in range(_WORD_BYTES + 1)], np.uint64)
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)  # Any odd numbers would do.


def _equal_runs(content: bytes, starts: Array, lengths: Array) -> tuple[Array, Array]:
    """An order of the chunks, and whether each one in it may differ from the one before.

    A hash brings equal chunks together. Only comparing their bytes says that they are equal.
    """
    words = np.ndarray(len(content) - _WORD_BYTES + 1, "<u8", content, strides=(1,))
    heads = words[starts] & _BYTE_MASKS.take(lengths, mode="clip")
    tails = words[starts + _WORD_BYTES] & _BYTE_MASKS.take(lengths - _WORD_BYTES, mode="clip")
    # A chunk's place goes in the low bits of its hash, since `sort` is far quicker than `argsort`.
    place_mask = np.uint64((1 << len(starts).bit_length()) - 1)
    keys = (heads * _MIXERS[0] + tails * _MIXERS[1]) & ~place_mask
    keys |= np.arange(len(starts), dtype=np.uint64)
    keys.sort()
    order = (keys & place_mask).view(np.int64)
    # A chunk that fills the compared bytes may go on, so it is taken to differ from any other.
    may_differ = (lengths >= _COMPARED_BYTES).take(order)
    may_differ[:1] = True
    for column in heads.take(order), tails.take(order):
        may_differ[1:] |= column[1:] != column[:-1]
    return order, may_differ


class ChunkNumbers:
    """Numbers chunks from 0, in the order in which they become `known`. Threads may share it."""

    def __init__(self) -> None:
        self.known: dict[bytes, int] = defaultdict(count().__next__)
        self._lock = threading.Lock()

    def of(self, texts: Sequence[bytes]) -> Ragged:
        """The numbers of each text's chunks. Spaces set them apart, and no byte is zero."""
        content = b" ".join([b"", *texts, b" " * _COMPARED_BYTES])
        is_space = np.frombuffer(content, np.uint8) == _SPACE
        edges = np.flatnonzero(is_space[1:] != is_space[:-1]) + 1
        starts = edges[::2]
        stops = edges[1::2]
        order, may_differ = _equal_runs(content, starts, stops - starts)
        firsts = order[may_differ]
        spans = zip(starts[firsts].tolist(), stops[firsts].tolist(), strict=True)
        with self._lock:
            distinct = np.array(
                [self.known[content[start:stop]] for start, stop in spans], np.uint32
            )
        chunks = np.empty(len(order), np.uint32)
        chunks[order] = distinct.take(np.cumsum(may_differ) - 1)
        text_starts = [0, *accumulate(len(text) + 1 for text in texts)]
        return Ragged(starts.searchsorted(text_starts), chunks)
