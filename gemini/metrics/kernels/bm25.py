"""The BM25 score of a text, in a kernel and in NumPy.

Every score is the sum of `term_score` over the query's terms, in the query's order and starting
from 0. That is why all ways of finding it give the same bits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.text.query_terms import LengthNorm, QueryArrays
from gemini.inputs.text.word_counts import WordCounts
from index_store.native.integers import one_if
from index_store.native.jit import FixedTypes, inlined, kernel
from index_store.rows import Array


@inlined
def term_score(weight: float, count: float, length: float, norm: LengthNorm) -> float:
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
    terms = range(len(query.weights))
    word_ranges = query.word_ranges.reshape(-1, 2)
    is_asked = np.zeros(len(texts.vocabulary), np.bool_)
    for term in terms:
        is_asked[slice(*word_ranges[term])] = True
    matches = np.flatnonzero(is_asked.take(entries.fields[0], mode="clip"))
    matches = matches[np.argsort(entries.fields[0][matches], kind="stable")]
    words, counts = (field[matches] for field in entries.fields)
    owners = entries.offsets.searchsorted(matches, "right") - 1
    scores = np.zeros(len(entries))
    for term in terms:
        own = slice(*words.searchsorted(word_ranges[term].astype(words.dtype)))
        holders, places = np.unique(owners[own], return_inverse=True)
        summed: Any = np.bincount(places, counts[own])
        scores[holders] += term_score(query.weights[term], summed, lengths[holders], query.norm)
    return 0.0 - (scores if is_few else scores[rows])
