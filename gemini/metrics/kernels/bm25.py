"""The BM25 score of a text, in a kernel and in NumPy.

Every score is the sum of `term_score` over the query's terms, in the query's order and starting
from 0. That is why all ways of finding it give the same bits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.text.query_terms import LengthNorm, QueryArrays
from gemini.inputs.text.word_counts import WordCounts, summed_by_term
from index_store.native.integers import one_if
from index_store.native.intrinsics import prefetch
from index_store.native.jit import FixedTypes, inlined, kernel
from index_store.rows import Array

_ROWS_AHEAD = 4


@inlined
def term_score(weight: Any, count: Any, length: Any, norm: LengthNorm) -> Any:
    """What a term adds to the score of a text that has it `count` times. It takes arrays too."""
    return weight * (count / (count + (norm.base + norm.slope * length)))


@inlined
def first_at_least(values: Array, start: int, stop: int, wanted: int) -> int:
    """The first place in `values[start:stop]`, which ascend, of one that is not below `wanted`."""
    count = stop - start
    while count > 1:
        half = count // 2
        start += half * one_if(values[np.uint64(start + half - 1)] < wanted)
        count -= half
    return start + 1 if count == 1 and values[np.uint64(start)] < wanted else start


@kernel
def _measure_rows(
    query: QueryArrays,
    texts: tuple[Array, Array, Array, Array],
    rows: Array,
    out: Array,
) -> None:
    offsets, words, counts, lengths = texts
    for at in range(len(rows)):
        # A row's offset is fetched first, since it says where its words are.
        later = rows[min(at + 2 * _ROWS_AHEAD, len(rows) - 1)]
        prefetch(offsets, later)
        prefetch(lengths, later)
        upcoming = offsets[rows[min(at + _ROWS_AHEAD, len(rows) - 1)]]
        prefetch(words, upcoming)
        prefetch(counts, upcoming)
        row = rows[at]
        stop = offsets[row + 1]
        score = 0.0
        for term in range(len(query.weights)):
            entry = first_at_least(words, offsets[row], stop, query.word_ranges[2 * term])
            count = 0.0
            while entry < stop and words[entry] < query.word_ranges[2 * term + 1]:
                count += counts[entry]
                entry += 1
            if count:
                score += term_score(query.weights[term], count, lengths[row], query.norm)
        out[at] = 0.0 - score


_measure = FixedTypes(_measure_rows)


def compiled_distances(query: QueryArrays, texts: WordCounts, rows: Array) -> NDArray[np.float64]:
    """Minus one query's score for each of the rows, a contiguous, read-only array of int64."""
    distances = np.empty(len(rows))
    arrays = (texts.entries.offsets, *texts.entries.fields, texts.lengths)
    _measure.call(query, arrays, rows, distances)
    return distances


def plain_distances(query: QueryArrays, texts: WordCounts, rows: Array) -> NDArray[np.float64]:
    """`compiled_distances` in NumPy."""
    is_few = len(rows) < len(texts) // 2
    entries = texts.entries.take(rows) if is_few else texts.entries
    lengths = texts.lengths[rows] if is_few else texts.lengths
    n_terms = len(query.weights)
    places = np.full(len(texts.vocabulary), n_terms, np.min_scalar_type(n_terms))
    for term, (start, stop) in enumerate(query.word_ranges.reshape(-1, 2).tolist()):
        places[start:stop] = term
    words, counts = entries.fields
    terms = places.take(words, mode="clip")
    matches = np.flatnonzero(terms < n_terms)
    owners = entries.offsets.searchsorted(matches, "right") - 1
    found = summed_by_term(owners, terms[matches], counts[matches])
    parts = term_score(query.weights[found.terms], found.counts, lengths[found.rows], query.norm)
    # `bincount` adds in the order given, which for each row must be that of the query.
    order = np.argsort(found.terms, kind="stable")
    scores = np.bincount(found.rows[order], parts[order], len(entries))
    return 0.0 - np.asarray(scores if is_few else scores[rows], np.float64)
