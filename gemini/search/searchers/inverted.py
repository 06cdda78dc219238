"""Postings lists, for sparse vectors and sets: each term lists the rows that hold it.

Walking the lists of a query's terms gives every row's score (see `metrics/families/terms.py`),
and only rows whose score is high enough for the cutoff get the true distance.
"""

from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound
from gemini.metrics.families.terms import (
    INTERCEPT,
    SLOPE,
    TermMetric,
    TermRows,
    call_least_score,
    call_weigh,
    entries,
    measure_pair,
    term_rows,
)
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.collect.node_heap import item_of, make_signed_key, push, sink
from gemini.search.collect.stats import Stats, count_rows, count_time
from gemini.search.searchers.base import Built, Plan, Searcher
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.integers import one_if, round_up
from index_store.native.intrinsics import lowest_bit, nanoseconds
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Rows, add_prefix, checked_array
from index_store.workspace import Workspace

# Scores of objects up to this size cannot overflow. A larger size becomes NaN, which never prunes.
_LARGEST_SIZE = 2.0**1000
# Scores start at minus zero, which any sum but one of negative underflows changes.
_UNTOUCHED = np.iinfo(np.int64).min
_STAGES = "postings", REFINING
_POSTINGS, _TRUE = range(2)
_COMMON_SHARE = 1 / 6  # A term in more of the rows than this is scored sooner from a bitmap.
_TYPICAL_CUTOFF = 0.75  # Sets the slope by which the first candidates are picked.


class Lists(NamedTuple):
    """A segment's postings lists.

    Term t's postings are `rows` and `weights` from `starts[t]` to `starts[t + 1]`.
    """

    terms: NDArray[np.int64]  # Ascending.
    starts: NDArray[np.int64]
    rows: NDArray[np.uint32]
    weights: NDArray[np.float64]
    sizes: NDArray[np.float64]  # [row], padded to whole groups of 16


class Bitmaps(NamedTuple):
    """The postings of common terms whose weights are all 1, again, as a bit for each row."""

    terms: NDArray[np.int64]  # Ascending.
    words: NDArray[np.uint16]  # [term, group of 16 rows]


class _PostingsSegment(NamedTuple):
    """One segment's postings and objects, with the addresses of its metric's routines."""

    lists: Lists
    bitmaps: Bitmaps
    objects: TermRows
    longest: int  # The most keys that an object has.
    distance: int
    weigh: int
    least_score: int
    disjoint_is_one: bool


class _PostingsScratch(NamedTuple):
    """One thread's working memory, used for each query in turn."""

    terms: NDArray[np.int64]
    weights: NDArray[np.float64]
    scores: NDArray[np.float64]
    waiting: NDArray[np.uint16]  # The live rows that have not been collected yet.
    initial: NDArray[np.int64]  # A `node_heap` of the first candidates.
    line: NDArray[np.float64]  # The least score that a row needs, as a line in its size.


@subroutine
def _weigh(routine: int, rows: TermRows, row: int, terms: Array, weights: Array) -> Any:
    """Write an object's terms and weights. Returns how many there are, and its size."""
    count = call_weigh(routine, (entries(rows, row), terms, weights))
    size = 0.0
    for weight in weights[:count]:
        size += weight * weight
    return count, size if size <= _LARGEST_SIZE else np.nan


@kernel
def _weigh_all(routine: int, objects: TermRows, out: Any) -> int:
    """Write the postings in order of row, and return how many there are."""
    terms, rows, weights, sizes = out
    done = 0
    for row in range(len(objects.offsets) - 1):
        count, sizes[row] = _weigh(routine, objects, row, terms[done:], weights[done:])
        for at in range(done, done + count):
            rows[at] = row
        done += count
    return done


@inlined
def _place_of(terms: Array, term: int) -> int:
    """Where a term is among the ascending terms, or -1."""
    first = 0
    count = len(terms)
    while count > 1:
        half = count // 2
        first += half * one_if(terms[np.uint64(first + half)] <= term)
        count -= half
    return first if count and terms[first] == term else -1


@subroutine
def _score(lists: Lists, bitmaps: Bitmaps, terms: Array, weights: Array, scores: Array) -> None:
    """Write every row's score for a query's terms and weights."""
    for row in range(len(scores)):
        scores[row] = -0.0
    last = np.uint64(len(scores) - 1)  # A damaged row number must not write out of bounds.
    for at in range(len(terms)):
        place = _place_of(bitmaps.terms, terms[at])
        if place >= 0:
            words = bitmaps.words[place]
            weight = weights[at]
            for word in range(np.uint64(len(words))):
                first = word * np.uint64(LANES)
                old = simd.load(scores, first)
                simd.store(scores, first, simd.where(words[word], old + weight, old))
            continue
        place = _place_of(lists.terms, terms[at])
        if place >= 0:
            start = lists.starts[place]
            stop = lists.starts[place + 1]
            weight = weights[at]
            rows = lists.rows[start:stop]
            row_weights = lists.weights[start:stop]
            for posting in range(len(rows)):
                scores[min(np.uint64(rows[posting]), last)] += weight * row_weights[posting]


@subroutine
def _pick_initial_candidates(sizes: Array, scratch: _PostingsScratch) -> int:
    """Fill `scratch.initial`, a heap, with the most promising live rows. Returns how many."""
    scores = scratch.scores
    initial = scratch.initial
    slope = scratch.line[SLOPE]
    count = 0
    floor = -np.inf
    for word in range(len(scratch.waiting)):
        merits = simd.load(scores, word * LANES) - simd.load(sizes, word * LANES) * slope
        better = scratch.waiting[word] & ~simd.at_most(merits, floor)
        while better:
            row = word * LANES + lowest_bit(better)
            better &= better - 1
            key = make_signed_key(scores[row] - sizes[row] * slope, row)
            if count < len(initial):
                push(initial, count, key)
                count += 1
            elif key > initial[0]:
                sink(initial, count, 0, key)
                floor = scores[item_of(initial[0])] - sizes[item_of(initial[0])] * slope
    return count


@subroutine
def _search_one(
    segment: _PostingsSegment,
    queries: TermRows,
    query: int,
    live_rows: LiveRows,
    buffers: ResultBuffers,
    scratch: _PostingsScratch,
    stats: Stats,
) -> None:
    """Score every row, and measure those whose scores are high enough for the cutoff."""
    scores = scratch.scores
    waiting = scratch.waiting
    line = scratch.line
    sizes = segment.lists.sizes
    count, size = _weigh(segment.weigh, queries, query, scratch.terms, scratch.weights)
    _score(segment.lists, segment.bitmaps, scratch.terms[:count], scratch.weights[:count], scores)
    for word in range(len(waiting)):
        waiting[word] = live_rows.mask[word]
    refined = 0
    key_count = segment.longest + count
    if buffers.k and buffers.cutoffs[query] == np.inf:
        call_least_score(segment.least_score, (_TYPICAL_CUTOFF, size, key_count, line))
        refined = _pick_initial_candidates(sizes, scratch)
    began = nanoseconds(stats.clock)
    for candidate in scratch.initial[:refined]:
        row = item_of(candidate)
        waiting[row // LANES] ^= 1 << (row % LANES)
        distance = measure_pair(segment.distance, queries, query, segment.objects, row)
        collect(buffers, live_rows, query, row, distance)
    cutoff = np.nan
    # Rows lie in order of insertion, so of those that tie by sharing no term, k are enough.
    disjoint_wanted = buffers.k if buffers.k and size > 0 else len(scores)
    for word in range(len(waiting)):
        if cutoff != buffers.cutoffs[query]:
            cutoff = buffers.cutoffs[query]
            call_least_score(segment.least_score, (cutoff, size, key_count, line))
        least = simd.load(sizes, word * LANES) * line[SLOPE] + line[INTERCEPT]
        reached = simd.load(scores, word * LANES)
        left = waiting[word] & (~simd.at_most(reached, least) | simd.at_most(least, reached))
        if disjoint_wanted <= 0:
            is_touched = simd.nonzero(simd.reinterpret(reached, np.int64) - _UNTOUCHED)
            left &= is_touched | ~simd.at_most(simd.load(sizes, word * LANES), np.inf)
        while left:
            row = word * LANES + lowest_bit(left)
            left &= left - 1
            distance = 1.0
            is_disjoint = simd.reinterpret(scores[row], np.int64) == _UNTOUCHED
            if segment.disjoint_is_one and is_disjoint and size + sizes[row] > 0:
                disjoint_wanted -= 1
            else:
                distance = measure_pair(segment.distance, queries, query, segment.objects, row)
                refined += 1
            collect(buffers, live_rows, query, row, distance)
    count_rows(stats, _POSTINGS, 0, refined)
    count_rows(stats, _TRUE, refined, 0)
    count_time(stats, _TRUE, began)


@kernel
def _search(
    segment: _PostingsSegment,
    queries: TermRows,
    live_rows: LiveRows,
    buffers: ResultBuffers,
    stats: Stats,
) -> None:
    capacity = len(queries.keys)
    scratch = _PostingsScratch(
        np.empty(capacity, np.int64),
        np.empty(capacity),
        np.empty(len(segment.lists.sizes)),
        np.empty(len(segment.lists.sizes) // LANES, np.uint16),
        np.empty(buffers.k, np.int64),
        np.empty(2),
    )
    for query in range(len(queries.offsets) - 1):
        _search_one(segment, queries, query, live_rows, buffers, scratch, stats)


def _bitmaps_of(lists: Lists) -> Bitmaps:
    """The bitmaps of those terms that can have one and are common."""
    terms = []
    maps = []
    for place in np.flatnonzero(np.diff(lists.starts) >= _COMMON_SHARE * len(lists.sizes)):
        own = slice(*lists.starts[place : place + 2])
        flags = np.zeros(len(lists.sizes), bool)
        flags[lists.rows[own]] = True
        if (lists.weights[own] == 1).all() and flags.sum() == own.stop - own.start:
            terms.append(lists.terms[place])
            maps.append(np.packbits(flags, bitorder="little").view(np.uint16))
    words = np.array(maps, np.uint16).reshape(len(maps), len(lists.sizes) // LANES)
    return Bitmaps(np.array(terms, np.int64), words)


class InvertedSearcher(Searcher):
    """Searches sparse vectors and sets through postings lists."""

    name = "postings"

    def __init__(self, metric: TermMetric, objects: Rows, lists: Lists, bitmaps: Bitmaps) -> None:
        self._metric = metric
        self._objects = objects
        self._lists = lists
        self._bitmaps = bitmaps
        self.scan_below = len(objects) // 256  # About what scoring every row costs.

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        order = np.arange(len(objects), dtype=np.int32)
        objects = objects.take(order, workspace.allocate)
        view = term_rows(objects)
        sizes = np.zeros(round_up(len(objects), LANES))
        terms, rows, weights = (
            workspace.allocate(view.keys.shape, dtype) for dtype in (np.int64, np.uint32, float)
        )
        routine = cast(TermMetric, plan.metric).weigh_routine.address
        terms = terms[: _weigh_all(routine, view, (terms, rows, weights, sizes))]
        by_term = np.argsort(terms, kind="stable")
        terms, starts = np.unique(terms[by_term], return_index=True)
        rows, weights = (
            np.take(column, by_term, 0, workspace.allocate(by_term.shape, column.dtype), "clip")
            for column in (rows, weights)
        )
        lists = Lists(terms, np.append(starts, len(rows)), rows, weights, sizes)
        bitmaps = _bitmaps_of(lists)
        extra = add_prefix("bitmaps", bitmaps._asdict()) if len(bitmaps.terms) else {}
        return Built(order, objects, lists._asdict() | extra)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        terms = checked_array(arrays, "terms", np.int64, None)
        starts = checked_array(arrays, "starts", np.int64, len(terms) + 1)
        rows = checked_array(arrays, "rows", np.uint32, None)
        weights = checked_array(arrays, "weights", np.float64, len(rows))
        sizes = checked_array(arrays, "sizes", np.float64, round_up(len(objects), LANES))
        lists = Lists(*map(frozen, (terms, starts, rows, weights, sizes)))
        common = np.empty(0, np.int64)
        words = np.empty((0, 0), np.uint16)
        if "bitmaps.terms" in arrays:
            common = checked_array(arrays, "bitmaps.terms", np.int64, None)
            shape = len(common), len(sizes) // LANES
            words = checked_array(arrays, "bitmaps.words", np.uint16, *shape)
        bitmaps = Bitmaps(frozen(common), frozen(words))
        return cls(cast(TermMetric, plan.metric), objects, lists, bitmaps)

    @cached_property
    def _segment(self) -> _PostingsSegment:
        metric = self._metric
        objects = term_rows(self._objects)
        return _PostingsSegment(
            self._lists,
            self._bitmaps,
            objects,
            int(np.diff(objects.offsets).max()),
            metric.distance_routine.address,
            metric.weigh_routine.address,
            metric.least_score_routine.address,
            metric.disjoint_is_one,
        )

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        search = partial(_search, self._segment, term_rows(queries), live_rows)
        collector.run(_STAGES, search, live_rows)
