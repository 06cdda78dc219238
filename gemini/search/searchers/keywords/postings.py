"""A segment's postings. They hold counts and not scores, since every write changes the scores."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.text.word_counts import WordCounts, sorted_pairs
from index_store.native.jit import frozen
from index_store.rows import Allocate, Arrays, checked_array, offsets_of

LONG = np.iinfo(np.uint8).max
_MOST_LONG_SHARE = 0.05


class TextLengths(NamedTuple):
    """Each text's length, and again in a byte, as more of those stay in the processor's cache."""

    exact: NDArray[np.uint32]
    short: NDArray[np.uint8]  # `LONG` says to read the exact one.

    @classmethod
    def of(cls, exact: NDArray[np.uint32]) -> Self:
        """If many texts are long then all count as long, so that the branch stays predictable."""
        short = np.minimum(exact, LONG).astype(np.uint8)
        if np.count_nonzero(short == LONG) > _MOST_LONG_SHARE * len(short):
            short.fill(LONG)
        return cls(exact, frozen(short))


class Postings(NamedTuple):
    """Term t is in `rows[starts[t] : starts[t + 1]]`, which ascend, so many `counts` of times."""

    starts: NDArray[np.int64]
    rows: NDArray[np.uint32]
    counts: NDArray[np.uint32]
    # For each term, what bounds its score: its largest count, and its least length // count.
    largest_counts: NDArray[np.uint32]
    least_spacings: NDArray[np.uint32]

    @classmethod
    def of(cls, texts: WordCounts, allocate: Allocate = np.empty) -> Self:
        """The postings of some texts."""
        by_row = texts.term_counts()
        _, order = sorted_pairs(by_row.terms, np.arange(len(by_row.terms), dtype=np.uint32))
        rows, counts = (
            column.take(order, out=allocate(order.shape, np.uint32), mode="clip")
            for column in (by_row.rows, by_row.counts)
        )
        frequencies = np.bincount(by_row.terms, minlength=len(texts.vocabulary))
        starts = offsets_of(frequencies)
        terms = np.flatnonzero(frequencies)
        largest_counts = np.zeros(len(frequencies), np.uint32)
        largest_counts[terms] = np.maximum.reduceat(counts, starts[terms])
        least_spacings = np.zeros(len(frequencies), np.uint32)
        least_spacings[terms] = np.minimum.reduceat(texts.lengths[rows] // counts, starts[terms])
        return cls(*map(frozen, (starts, rows, counts, largest_counts, least_spacings)))

    @classmethod
    def from_arrays(cls, arrays: Arrays, n_words: int) -> Self:
        """The inverse of `_asdict`, for a vocabulary of so many words."""
        rows = checked_array(arrays, "rows", np.uint32, None)
        checked = (
            checked_array(arrays, "starts", np.int64, n_words + 1),
            rows,
            checked_array(arrays, "counts", np.uint32, len(rows)),
            checked_array(arrays, "largest_counts", np.uint32, n_words),
            checked_array(arrays, "least_spacings", np.uint32, n_words),
        )
        return cls(*map(frozen, checked))
