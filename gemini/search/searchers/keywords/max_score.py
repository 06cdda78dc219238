"""The MaxScore algorithm (Turtle and Flood, 1995), on a window of consecutive rows at a time.

A query's terms come heaviest first. The last ones, which are the commonest, are *optional* while
the most that they can add up to is below the score that a hit needs. Only a row that has one of the
other, *essential* terms is then a candidate, and the optional terms are looked up for as long as it
can still reach that score. Terms are added in the query's order, so the sum is the true score.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.text.query_terms import LengthNorm, QueryArrays
from gemini.metrics.kernels.bm25 import first_at_least, term_score
from gemini.search.collect import node_heap
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING
from gemini.search.collect.stats import Stats, count_rows, count_time
from gemini.search.searchers.keywords.postings import LONG, Postings, TextLengths
from index_store.native import simd
from index_store.native.integers import one_if
from index_store.native.intrinsics import nanoseconds
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.reference import refer_to
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES
from index_store.rows import Array

STAGES = "essential terms", "optional terms", REFINING
_ESSENTIAL, _OPTIONAL, _TRUE = range(3)

WINDOW = 1 << 13
# A slot is a row's place in the window. Masking it keeps damaged postings within bounds.
_SLOT_MASK = WINDOW - 1
# Optional terms may add up to this share of the score needed. Any share up to 1 is exact, but near
# 1 almost every row with an essential term stays a candidate, which costs more than it saves.
_OPTIONAL_SHARE = 0.5
_POSTINGS_PER_LOOKUP = 16  # Reading so many in a row costs about as much as one binary search.
_SAMPLED_PER_HIT = 32  # Postings that are read for a first threshold.


class _Terms(NamedTuple):
    """The terms of one query that the segment has."""

    weights: NDArray[np.float64]
    cursors: NDArray[np.int64]  # The first posting that has not been passed.
    stops: NDArray[np.int64]
    remainders: NDArray[np.float64]  # The most that this term and the later ones add to a score.


class _KeywordSearch(NamedTuple):
    """One thread's search of a segment. It is passed on by reference."""

    postings: Postings
    lengths: TextLengths
    norm: LengthNorm
    mask: NDArray[np.uint16]
    terms: _Terms
    scores: NDArray[np.float64]  # [slot]: the sum so far for a candidate, and otherwise 0.
    candidates: NDArray[np.uint32]  # Their slots.
    sample: NDArray[np.int64]  # A heap of the bits of k scores.


@inlined
def _is_live(search: Any, row: int) -> bool:
    return row < len(search.lengths.exact) and search.mask[row // LANES] >> row % LANES & 1 == 1


@inlined
def _length_of(lengths: Any, row: int) -> int:
    length: int = lengths.short[row]
    if length == LONG:
        length = lengths.exact[row]
    return length


@subroutine
def _find_terms(search: Any, queries: QueryArrays, query: int) -> int:
    """Fill `search.terms`, and return how many there are."""
    postings = search.postings
    terms = search.terms
    n_terms = 0
    for at in range(queries.offsets[query], queries.offsets[query + 1]):
        term = queries.word_ranges[2 * at]
        if term < queries.word_ranges[2 * at + 1]:
            terms.weights[n_terms] = queries.weights[at]
            terms.stops[n_terms] = min(max(postings.starts[term + 1], 0), len(postings.rows))
            terms.cursors[n_terms] = min(max(postings.starts[term], 0), terms.stops[n_terms])
            # A term scores weight / (1 + base / count + slope * length / count).
            least_base = search.norm.base / postings.largest_counts[term]
            least_slope = search.norm.slope * postings.least_spacings[term]
            terms.remainders[n_terms] = queries.weights[at] / (1 + least_base + least_slope)
            n_terms += 1
    terms.remainders[n_terms] = 0.0
    for term in range(n_terms - 1, -1, -1):
        terms.remainders[term] += terms.remainders[term + 1]
    return n_terms


@subroutine
def _first_threshold(search: Any, n_terms: int) -> float:
    """A score that k live rows reach by one term alone, or 0. More terms never lower a sum."""
    terms = search.terms
    sample = search.sample
    k = len(sample)
    for term in range(n_terms):
        start = terms.cursors[term]
        size = 0
        for posting in range(start, min(terms.stops[term], start + k * _SAMPLED_PER_HIT)):
            row = search.postings.rows[posting]
            if _is_live(search, row):
                score = _posting_score(search, term, posting)
                key = simd.reinterpret(score, np.int64)  # Positive floats sort as their bits do.
                if size < k:
                    node_heap.push(sample, size, key)
                    size += 1
                elif key > sample[0]:
                    node_heap.sink(sample, size, 0, key)
        if size == k > 0:
            least: float = simd.reinterpret(sample[0], np.float64)
            return least
    return 0.0


@inlined
def _posting_score(search: Any, term: int, posting: int) -> float:
    count = search.postings.counts[np.uint64(posting)]
    length = _length_of(search.lengths, search.postings.rows[np.uint64(posting)])
    score: float = term_score(search.terms.weights[term], np.float64(count), length, search.norm)
    return score


@subroutine
def _add_essential(search: Any, term: int, first: int, end: int, n_candidates: int) -> int:
    """Score a term's rows from `first` up to `end`. Returns how many candidates there are now."""
    rows = search.postings.rows
    counts = search.postings.counts
    lengths = TextLengths(search.lengths.exact, search.lengths.short)
    scores = search.scores
    candidates = search.candidates
    weight = search.terms.weights[term]
    norm = LengthNorm(search.norm.base, search.norm.slope)
    posting = np.uint64(search.terms.cursors[term])
    stop = np.uint64(search.terms.stops[term])
    while posting < stop and rows[posting] < end:
        row = rows[posting]
        slot = (row - first) & _SLOT_MASK
        before = scores[slot]
        length = _length_of(lengths, row)
        scores[slot] = before + term_score(weight, np.float64(counts[posting]), length, norm)
        # The slot is always written and only a new one is kept, since a branch would mispredict.
        candidates[np.uint64(min(n_candidates, WINDOW))] = slot
        n_candidates += one_if(before == 0)
        posting += np.uint64(1)
    search.terms.cursors[term] = posting
    return min(n_candidates, WINDOW)


@subroutine
def _keep_reaching(search: Any, n_candidates: int, least: float) -> int:
    """Drop the candidates whose sum is below `least`. Returns how many are left."""
    scores = search.scores
    candidates = search.candidates
    n_kept = 0
    for at in range(n_candidates):
        slot = candidates[at]
        score = scores[slot]
        is_kept = one_if(score >= least)
        scores[slot] = score * is_kept
        candidates[np.uint64(n_kept)] = slot
        n_kept += is_kept
    return n_kept


@subroutine
def _keep_live(search: Any, n_candidates: int, first: int) -> int:
    """Drop the candidates that the query may not return. Returns how many are left."""
    n_kept = 0
    for at in range(n_candidates):
        slot = search.candidates[at]
        if _is_live(search, first + slot):
            search.candidates[n_kept] = slot
            n_kept += 1
        else:
            search.scores[slot] = 0.0
    return n_kept


@inlined
def _gallop(rows: Array, start: int, stop: int, wanted: int) -> int:
    """`first_at_least`, for a place that is likely to be near the start."""
    step = 16
    while start + step < stop and rows[np.uint64(start + step)] < wanted:
        start += step
        step *= 4
    return first_at_least(rows, start, min(start + step, stop), wanted)


@subroutine
def _add_optional(search: Any, term: int, first: int, end: int, n_candidates: int) -> None:
    """Add a term to the sums of those candidates that have it."""
    rows = search.postings.rows
    scores = search.scores
    start = _gallop(rows, search.terms.cursors[term], search.terms.stops[term], first)
    stop = _gallop(rows, start, search.terms.stops[term], end)
    search.terms.cursors[term] = stop
    if stop - start < n_candidates * _POSTINGS_PER_LOOKUP:
        for posting in range(start, stop):
            row = rows[np.uint64(posting)]
            slot = (row - first) & _SLOT_MASK
            if scores[slot] != 0 and row < end:
                scores[slot] += _posting_score(search, term, posting)
        return
    for slot in search.candidates[:n_candidates]:
        posting = first_at_least(rows, start, stop, first + slot)
        if posting < stop and rows[np.uint64(posting)] == first + slot:
            scores[slot] += _posting_score(search, term, posting)


@inlined
def _next_row(search: Any, n_essential: int, passed: int) -> int:
    """The first row from `passed` on that has an essential term, or else the number of rows."""
    terms = search.terms
    first = len(search.lengths.exact)
    for term in range(n_essential):
        if terms.cursors[term] < terms.stops[term]:
            first = min(first, search.postings.rows[terms.cursors[term]])
    return max(first, passed)


@subroutine
def _search_one(
    search: Any, n_terms: int, query: int, live_rows: LiveRows, buffers: ResultBuffers, stats: Stats
) -> None:
    remainders = search.terms.remainders
    # All terms are positive. A score passes through at most n + 5 operations, and a remainder or a
    # partial sum through as many, so each is within 2 (n + 5) u of its exact value. The rest of
    # this allowance is for the two operations by which the threshold is lowered.
    slack = 1 - (4 * n_terms + 32) * ROUNDOFF_64
    threshold = _first_threshold(search, n_terms)
    n_essential = n_terms
    end = 0
    while True:
        threshold = max(threshold, -buffers.cutoffs[query])
        needed = threshold * slack
        while n_essential and remainders[n_essential - 1] < needed * _OPTIONAL_SHARE:
            n_essential -= 1
        first = _next_row(search, n_essential, end)
        if first == len(search.lengths.exact) or remainders[0] < needed:
            return
        end = min(first + WINDOW, len(search.lengths.exact))
        n_candidates = 0
        for term in range(n_essential):
            n_candidates = _add_essential(search, term, first, end, n_candidates)
        n_candidates = _keep_reaching(search, n_candidates, needed - remainders[n_essential])
        n_candidates = _keep_live(search, n_candidates, first)
        n_examined = n_candidates
        began = nanoseconds(stats.clock)
        for term in range(n_essential, n_terms):
            if not n_candidates:
                break
            _add_optional(search, term, first, end, n_candidates)
            n_candidates = _keep_reaching(search, n_candidates, needed - remainders[term + 1])
        began = count_time(stats, _OPTIONAL, began)
        for slot in search.candidates[:n_candidates]:
            collect(buffers, live_rows, query, first + slot, -search.scores[slot])
            search.scores[slot] = 0.0
        count_time(stats, _TRUE, began)
        count_rows(stats, _ESSENTIAL, 0, n_examined)
        count_rows(stats, _OPTIONAL, n_examined, n_candidates)
        count_rows(stats, _TRUE, n_candidates, 0)


@subroutine
def _search_all(
    state: _KeywordSearch,
    queries: QueryArrays,
    live_rows: LiveRows,
    buffers: ResultBuffers,
    stats: Stats,
) -> None:
    search = refer_to(state)
    for slot in range(WINDOW):
        state.scores[slot] = 0.0
    for query in range(len(queries.offsets) - 1):
        _search_one(search, _find_terms(search, queries, query), query, live_rows, buffers, stats)


@kernel
def search_postings(
    postings: Postings,
    lengths: TextLengths,
    queries: QueryArrays,
    live_rows: LiveRows,
    buffers: ResultBuffers,
    stats: Stats,
) -> None:
    """Collect for each query the live rows that have one of its terms and are within its cutoff."""
    size = len(queries.weights) + 1
    terms = _Terms(
        np.empty(size), np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    )
    state = _KeywordSearch(
        postings,
        lengths,
        queries.norm,
        live_rows.mask,
        terms,
        np.empty(WINDOW),
        np.empty(WINDOW + 1, np.uint32),
        np.empty(buffers.k, np.int64),
    )
    _search_all(state, queries, live_rows, buffers, stats)
