"""Hamming search: sorted codes, dropped a run at a time and then a word at a time.

Codes are sorted, so a run of them shares its leading bits, and where those differ from the query's
they bound the whole run. Inside a run, blocks of 16 codes are stored word by word. The count over
the first words bounds the distance, and the count over all of them is the distance.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound
from gemini.metrics.hamming import words_of
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.collect.stats import Stats, count_rows
from gemini.search.searchers.base import Built, Plan, Searcher
from index_store.native import simd
from index_store.native.integers import ceil_div, one_if
from index_store.native.intrinsics import count_bits, lowest_bit, prefetch
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.simd import LANES, counts_at_most, differing_bits
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Arrays, Rows, checked_array
from index_store.workspace import Workspace

_RUN_BLOCKS = 4
_RUN = _RUN_BLOCKS * LANES
_BLOCKS_AHEAD = 8  # Of the one being counted, for prefetching.
# The columns of `_BitCodes.prefixes`.
_SHARED = 0  # A mask of the bits on which the run's first words agree.
_VALUE = 1  # The run's first word, which has the values of those bits.
_WORD_BYTES = 8
_NO_LIMIT = 2.0**40  # More bits than any code has. It stands for an infinite cutoff.
_CACHED_BYTES = 1 << 15  # Every query of a tile visits this much before the sweep moves on.
_BYTES_PER_THREAD = 1 << 22  # Waking a thread for less than this costs more than it saves.
# Unrelated words differ in about 32 bits, so a cutoff above this many a word seldom drops a block.
_TELLING_BITS = 26
_STAGES = "leading bits", "first words", REFINING
_PREFIXES, _WORDS, _TRUE = range(3)


class _BitCodes(NamedTuple):
    """A segment's sorted codes, in blocks, and the bits that each run of blocks shares."""

    blocks: NDArray[np.int64]  # [block, word * 16 + code within the block]
    prefixes: NDArray[np.int64]  # [run, _SHARED or _VALUE]


class _Sweep(NamedTuple):
    """One thread's search state."""

    codes: _BitCodes
    queries: NDArray[np.int64]
    live_rows: LiveRows
    buffers: ResultBuffers
    counts: NDArray[np.int64]  # Scratch space for the distances of one block.
    stats: Stats


@inlined
def _limit(sweep: _Sweep, query: int) -> int:
    """The query's cutoff as a whole number of bits."""
    return int(min(sweep.buffers.cutoffs[query], _NO_LIMIT))


@subroutine
def _collect_block(sweep: _Sweep, query: int, block: int, near: Any) -> None:
    """Collect a block's `near` codes, a bit each, whose distances are in `sweep.counts`."""
    while near:
        lane = lowest_bit(near)
        near &= near - 1
        distance = float(sweep.counts[lane])
        collect(sweep.buffers, sweep.live_rows, query, block * LANES + lane, distance)


@subroutine
def _visit(sweep: _Sweep, query: int, first_run: int, stop_run: int) -> None:
    """Collect one query's hits in a span of runs."""
    blocks, prefixes = sweep.codes
    code = sweep.queries[query]
    mask = sweep.live_rows.mask
    explaining = len(sweep.stats.totals) > 0
    last = len(code) - 1
    for run in range(first_run, stop_run):
        limit = _limit(sweep, query)
        if count_bits((code[0] ^ prefixes[run, _VALUE]) & prefixes[run, _SHARED]) > limit:
            continue
        limits = simd.splat(limit)
        unchecked = min(limit // _TELLING_BITS, last)
        for block in range(run * _RUN_BLOCKS, min((run + 1) * _RUN_BLOCKS, len(mask))):
            near = np.int64(mask[np.uint64(block)])
            counts = simd.splat(np.int64(0))
            ahead = min(block + _BLOCKS_AHEAD, len(blocks) - 1)
            if explaining:
                count_rows(sweep.stats, _PREFIXES, 0, count_bits(near))
                count_rows(sweep.stats, _WORDS, count_bits(near), 0)
            if not near:
                continue
            for word in range(len(code)):
                prefetch(blocks, (ahead, word * LANES))
                prefetch(blocks, (ahead, word * LANES + LANES // 2))
                words = simd.load(blocks, (block, word * LANES))
                counts += differing_bits(words, simd.splat(code[word]))
                if word >= unchecked:
                    if explaining and word == last:
                        count_rows(sweep.stats, _WORDS, 0, count_bits(near))
                        count_rows(sweep.stats, _TRUE, count_bits(near), 0)
                    near &= counts_at_most(counts, limits)
                    if not near:
                        break
            if near:
                simd.store(sweep.counts, 0, counts)
                _collect_block(sweep, query, block, near)


@inlined
def _home(prefixes: Array, word: int) -> int:
    """The run where a code with this first word would be."""
    first = 0
    count = len(prefixes)
    while count > 1:
        half = count // 2
        is_beyond_half = np.uint64(prefixes[first + half, _VALUE]) <= np.uint64(word)
        first += half * one_if(is_beyond_half)
        count -= half
    return first


@kernel
def _sweep_runs(sweep: _Sweep, first_run: int, stop_run: int) -> None:
    """Search a span of runs. Each query starts at its own place, which tightens its cutoff."""
    prefixes = sweep.codes.prefixes
    count = len(sweep.queries)
    step = max(_CACHED_BYTES // (sweep.queries.shape[1] * _WORD_BYTES * _RUN), 1)
    homes = np.empty(count, np.int64)
    for query in range(count):
        home = first_run + _home(prefixes[first_run:stop_run], sweep.queries[query, 0])
        start = home - (home - first_run) % step
        homes[query] = start
        _visit(sweep, query, home, min(start + step, stop_run))
        _visit(sweep, query, start, home)
    for start in range(first_run, stop_run, step):
        for query in range(count):
            if start != homes[query]:
                _visit(sweep, query, start, min(start + step, stop_run))


def _prefixes(first_words: NDArray[np.uint64]) -> NDArray[np.int64]:
    """The bits on which each run's ascending words agree, and their values."""
    starts = np.arange(0, len(first_words), _RUN)
    in_all = np.bitwise_and.reduceat(first_words, starts)
    in_any = np.bitwise_or.reduceat(first_words, starts)
    return np.stack([~(in_all ^ in_any), first_words[starts]], axis=1).view(np.int64)


class HammingSearcher(Searcher):
    """Searches bit codes under Hamming distance, by sweeping them in sorted order."""

    name = "bit sweep"

    def __init__(self, codes: _BitCodes) -> None:
        self._codes = codes

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        order = np.argsort(words_of(objects)[:, 0].view(np.uint64)).astype(np.int32)
        objects = objects.take(order, workspace.allocate)
        words = words_of(objects)
        blocks = workspace.allocate((ceil_div(len(words), LANES), words.shape[1], LANES), np.int64)
        blocks[-1] = 0
        for lane in range(LANES):
            blocks[: len(words[lane::LANES]), :, lane] = words[lane::LANES]
        codes = _BitCodes(blocks.reshape(len(blocks), -1), _prefixes(words[:, 0].view(np.uint64)))
        return Built(order, objects, codes._asdict())

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        count, width = words_of(objects).shape
        blocks = checked_array(arrays, "blocks", np.int64, ceil_div(count, LANES), width * LANES)
        prefixes = checked_array(arrays, "prefixes", np.int64, ceil_div(count, _RUN), 2)
        return cls(_BitCodes(frozen(blocks), frozen(prefixes)))

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        codes = self._codes
        words = words_of(queries)
        threads = min(threads, codes.blocks.nbytes // _BYTES_PER_THREAD + 1)
        shares = spans(len(codes.prefixes), ceil_div(len(codes.prefixes), threads))

        def search(buffers: ResultBuffers, stats: Stats) -> None:
            def sweep(share: slice) -> None:
                own = _Sweep(codes, words, live_rows, buffers, np.empty(LANES, np.int64), stats)
                _sweep_runs(own, share.start, share.stop)

            parallel_map(sweep, shares, threads)

        collector.run(_STAGES, search, live_rows)
