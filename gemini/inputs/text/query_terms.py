"""Keyword queries as rows."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from gemini.inputs.text.vocabulary import KEY, Vocabulary
from index_store.rows import Allocate, Array, Rows


class LengthNorm(NamedTuple):
    """A text of some length needs `base + slope * length` occurrences for half a term's weight."""

    base: float
    slope: float


class QueryArrays(NamedTuple):
    """Query q's terms are those from `offsets[q]` to `offsets[q + 1]`."""

    offsets: Array
    weights: Array
    word_ranges: Array  # Term t has a vocabulary's words from item 2t up to item 2t + 1.
    norm: LengthNorm


class QueryTerms(Rows):
    """For each query, the `term_key` of each of its terms, and that term's weight.

    As they are read, a weight is the number of repeats, and there is no `norm`. Once statistics
    have weighted them, the heaviest term comes first, which is the order that scores are summed in.
    """

    def __init__(self, queries: list[dict[bytes, float]], norm: LengthNorm | None = None) -> None:
        self.queries = queries
        self.norm = norm

    def __len__(self) -> int:
        return len(self.queries)

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.queries)) * 2 * KEY.itemsize

    def part(self, span: slice) -> Self:
        return type(self)(self.queries[span], self.norm)

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        return type(self)([self.queries[row] for row in rows.tolist()], self.norm)

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        return type(self)([query for part in (self, *others) for query in part.queries], self.norm)

    def to_arrays(self) -> dict[str, Array]:
        raise TypeError("queries are not stored")

    def arrays_for(self, vocabulary: Vocabulary) -> QueryArrays:
        """The weighted queries, with their terms looked up in a vocabulary."""
        if self.norm is None:
            raise TypeError("keyword queries must be weighted by statistics before they are scored")
        terms: list[bytes] = []
        weights: list[float] = []
        offsets = [0]
        for query in self.queries:
            terms += query
            weights += query.values()
            offsets.append(len(terms))
        word_ranges = [*chain.from_iterable(vocabulary.ranges_of(terms))]
        return QueryArrays(
            np.array(offsets, np.int64),
            np.array(weights, np.float64),
            np.array(word_ranges, np.int64),
            self.norm,
        )

    def arrays_of_one(self, query: int, vocabulary: Vocabulary) -> QueryArrays:
        """`arrays_for` one of the queries."""
        alone = self if len(self) == 1 else self.part(slice(query, query + 1))
        return alone.arrays_for(vocabulary)
