"""One query against a list of leaves: rung after rung, then the true distance of what is left."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.scaling import ScalerArrays
from gemini.metrics.families.dense import DistanceComputer, distance_to
from gemini.search.collect import node_heap
from gemini.search.collect.buffers import LiveRows, ResultBuffers, append, collect, reserve
from gemini.search.collect.stats import Stats, count_rows, count_time
from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import BLOCK, LEAF_PAIRS, Codes
from gemini.search.searchers.ladder.queries import (
    FACTOR,
    NORM_SQ,
    OFFSET,
    UNREAD,
    EncodedQueries,
    code_limit,
    encode_for_block,
)
from index_store.native import simd
from index_store.native.intrinsics import CACHE_LINE, count_bits, lowest_bit, nanoseconds, prefetch
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import EVERY_LANE, LANES, Vector
from index_store.trees.packed import Nodes

EMBED, TREE, FIRST_RUNG, REFINE = 0, 1, 2, -1  # The stages in `Search.stats`.
_LEAVES_AHEAD, _ROWS_AHEAD, _ROW_BYTES_AHEAD = 8, 3, 4096
_WORD = 64


class Worklist(NamedTuple):
    """The leaves of one block that a query has not ruled out."""

    leaves: NDArray[np.uint64]  # With one to spare, which is read ahead.
    dots: NDArray[np.int16]  # [slot * 16 + point]: one rung's products
    sums: NDArray[np.float32]  # [row in the block]: its squared length, less twice the products
    candidates: NDArray[np.int64]  # Keys of `heap`.
    distances: NDArray[np.float64]  # Theirs, in a range search.
    waits: NDArray[
        np.int64
    ]  # For `lock_timeout`: a row for each rung, then one for the leaves' boxes.


class Search(NamedTuple):
    """All that one thread needs to search one segment. It is passed on by reference."""

    nodes: Nodes
    codes: Codes
    scaler: ScalerArrays
    computer: DistanceComputer
    live_rows: LiveRows
    buffers: ResultBuffers
    encoded: EncodedQueries
    work: Worklist
    is_alone: bool
    stats: Stats


@inlined
def queue_leaves(search: Search, run: int, leaves: int, count: int) -> int:
    """Add a run's leaves, one for each set bit, to a worklist of `count`. Returns the new count."""
    leaves &= simd.nonzero(simd.load(search.live_rows.mask, run * LANES))
    while leaves:
        search.work.leaves[np.uint64(count)] = run * LANES + lowest_bit(leaves)
        leaves &= leaves - 1
        count += 1
    return count


@inlined
def _fetch_leaf(codes: Codes, rung: int, leaf: int) -> None:
    for at in range(0, LEAF_PAIRS, CACHE_LINE // 2):
        prefetch(codes.pairs, (rung, np.int64(leaf) * LEAF_PAIRS + at))
    prefetch(codes.sides, (rung, leaf * LANES))
    if rung == 0:
        prefetch(codes.norms_sq, leaf * LANES)


@inlined
def _multiply(search: Search, query: int, rung: int, count: int, is_cold: bool) -> None:
    """The products of a query's codes with those of each listed leaf, in one rung."""
    pairs, leaves, out = search.codes.pairs[rung], search.work.leaves, search.work.dots
    weights, fetched = simd.load(search.encoded.weights, (query, rung, 0)), 0 if is_cold else count
    offset = np.int16(np.int32(search.encoded.terms[query, rung, OFFSET]))
    for slot in range(count):
        while fetched < min(slot + _LEAVES_AHEAD, count):
            _fetch_leaf(search.codes, rung, leaves[np.uint64(fetched)])
            fetched += 1
        dots = simd.dot_products(pairs, leaves[np.uint64(slot)] * LEAF_PAIRS, weights)
        simd.store(out, slot * LANES, dots - offset)


@inlined
def _ceiling(limit: float, quantisation_error: float, own_sq: Any) -> Any:
    """A point survives if `bound_sq - query_norm_sq <= this`."""
    return (limit + quantisation_error) * (limit + quantisation_error) - own_sq


@inlined
def _prune_leaves(
    search: Search, query: int, rung: int, limit: float, count: int, is_due: bool
) -> int:
    """Add a rung's products to the sums and, if that is due, keep the leaves with a point still in.

    Stores to places that depend on a test would hold up the loads behind them, so the list is
    closed up only after a word of tests.
    """
    leaves, dots, sums = search.work.leaves, search.work.dots, search.work.sums
    sides, slacks, mask = search.codes.sides[rung], search.codes.slacks, search.live_rows.mask
    terms = search.encoded.terms[query, rung]
    own_sq = np.float32(search.encoded.facts[query, NORM_SQ])
    factor, unread, kept, following = terms[FACTOR], terms[UNREAD], 0, leaves[0]
    before, wrap = (search.codes.norms_sq, -1) if rung == 0 else (sums, BLOCK - 1)
    for first in range(0, count, _WORD):
        left = 0
        for slot in range(first, min(first + _WORD, count)):
            leaf, following = following, leaves[np.uint64(slot + 1)]
            row = np.int64(leaf) * LANES
            side = simd.load(sides, row)
            scales = simd.reinterpret(simd.reinterpret(side, np.int32) << 16, np.float32)
            products = simd.convert(simd.load(dots, slot * LANES), np.float32)
            after = simd.multiply_add(scales * factor, products, simd.load(before, row & wrap))
            simd.store(sums, row & BLOCK - 1, after)
            if is_due:
                bounds = simd.multiply_add(side, unread, after)
                if mask[leaf] != EVERY_LANE:
                    bounds = simd.where(mask[leaf], bounds, np.inf)
                is_near = simd.any_at_most(bounds, _ceiling(limit, slacks[leaf], own_sq))
                left |= is_near << slot - first
        while left:
            leaves[np.uint64(kept)] = leaves[np.uint64(first + lowest_bit(left))]
            left &= left - 1
            kept += 1
    return kept if is_due else count


@inlined
def _leaf_bounds(
    search: Search, query: int, rung: int, limit: float, leaf: int
) -> tuple[Vector, int]:
    """A leaf's squared bounds after `_prune_leaves`, and a bit for each row that survives."""
    row, unread = np.int64(leaf) * LANES, search.encoded.terms[query, rung, UNREAD]
    sums = simd.load(search.work.sums, row & BLOCK - 1)
    bounds = simd.multiply_add(simd.load(search.codes.sides, (rung, row)), unread, sums)
    own_sq = np.float32(search.encoded.facts[query, NORM_SQ])
    near = simd.at_most(bounds, _ceiling(limit, search.codes.slacks[leaf], own_sq))
    return bounds + own_sq, near & search.live_rows.mask[leaf]


@inlined
def _list_candidates(search: Search, query: int, limit: float, count: int) -> int:
    """Key each point that is left by its least distance from the query's codes."""
    work, listed = search.work, 0
    for leaf in work.leaves[:count]:
        bounds_sq, near = _leaf_bounds(search, query, len(search.codes.pairs) - 1, limit, leaf)
        first = np.int64(leaf) * LANES
        bounds = simd.sqrt(simd.maximum(bounds_sq, 0)) - search.codes.slacks[leaf]
        simd.store(work.sums, first & BLOCK - 1, simd.maximum(bounds, 0))
        while near:
            row = first + lowest_bit(near)
            near &= near - 1
            work.candidates[listed] = node_heap.make_key(work.sums[row & BLOCK - 1], row)
            listed += 1
    return listed


@inlined
def _fetch_row(search: Search, row: int) -> None:
    objects = search.computer.objects
    for at in range(0, min(objects.shape[1], _ROW_BYTES_AHEAD), CACHE_LINE):
        prefetch(objects, (row, at))
    prefetch(search.live_rows.ranks, row)


@inlined
def _refine_best(search: Search, query: int, count: int) -> int:
    """Measure candidates in order of their bounds, while those are within the cutoff."""
    keys, buffers, encoded = search.work.candidates, search.buffers, search.encoded
    node_heap.heapify(keys, count)
    for left in range(count - 1, -1, -1):
        key, cutoff = keys[0], buffers.cutoffs[query]
        if node_heap.priority_of(key) > code_limit(encoded, query, search.scaler, cutoff):
            return count - 1 - left
        node_heap.sink(keys, left, 0, keys[left])
        _fetch_row(search, node_heap.item_of(keys[0]))
        distance = distance_to(
            search.computer, encoded.vectors[query], node_heap.item_of(key), cutoff
        )
        collect(buffers, search.live_rows, query, node_heap.item_of(key), distance)
    return count


@inlined
def _refine_all(search: Search, query: int, count: int) -> int:
    """Measure every candidate. Those within the radius go to the collector in one piece."""
    keys, distances, live_rows = search.work.candidates, search.work.distances, search.live_rows
    radius, found = search.buffers.cutoffs[query], 0
    for at in range(-_ROWS_AHEAD, count):
        if at + _ROWS_AHEAD < count:
            _fetch_row(search, node_heap.item_of(keys[at + _ROWS_AHEAD]))
        if at >= 0:
            row = keys[found] = node_heap.item_of(keys[at])
            distances[found] = distance_to(
                search.computer, search.encoded.vectors[query], row, radius
            )
            found += distances[found] <= radius
    first = reserve(search.buffers, found)
    for at in range(found):
        position = live_rows.base + live_rows.ranks[keys[at]]
        append(search.buffers, first + at, query, distances[at], position)
    return count


@inlined
def _points_in(search: Search, query: int, rung: int, limit: float, count: int) -> int:
    points = 0
    for leaf in search.work.leaves[:count]:
        points += count_bits(_leaf_bounds(search, query, rung, limit, leaf)[1])
    return points


@subroutine
def filter_and_refine(search: Search, query: int, count: int, is_cold: bool) -> int:
    """Collect all that is within the cutoff in the worklist's `count` leaves, all of one block.

    `is_cold` says that their codes are unlikely to be in the cache. Returns the *effort*: how many
    rungs of leaves were read.
    """
    leaves = search.work.leaves
    encode_for_block(
        search.encoded, query, search.codes.centres, int(np.int64(leaves[0])) // (BLOCK // LANES)
    )
    limit = code_limit(search.encoded, query, search.scaler, search.buffers.cutoffs[query])
    is_explained, began, work_done = len(search.stats.totals) > 0, 0, 0
    if is_explained:
        for leaf in leaves[:count]:
            count_rows(search.stats, TREE, 0, count_bits(search.live_rows.mask[leaf]))
        began = nanoseconds(search.stats.clock)
    for rung in range(len(search.codes.pairs)):
        _multiply(search, query, rung, count, is_cold)
        is_due = backoff.is_due(search.work.waits, rung)
        before, count = count, _prune_leaves(search, query, rung, limit, count, is_due)
        if is_due:
            backoff.learn(search.work.waits, rung, before, count)
        work_done += before
        if is_explained:
            left = _points_in(search, query, rung, limit, count)
            count_rows(search.stats, FIRST_RUNG + rung, before * LANES, left)
            began = count_time(search.stats, FIRST_RUNG + rung, began)
        if not count:
            return work_done
    listed = _list_candidates(search, query, limit, count)
    if search.buffers.k:
        measured = _refine_best(search, query, listed)
    else:
        measured = _refine_all(search, query, listed)
    count_rows(search.stats, REFINE, measured, 0)
    count_time(search.stats, REFINE, began)
    return work_done
