"""One query against a list of leaves: rung after rung, then the true distance of what is left."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.embeddings.frame import Placement
from gemini.metrics.vector import Ruler, measure
from gemini.search import heap
from gemini.search.collector import Collector, Members, append, offer, reserve
from gemini.search.ladder import codes as stored
from gemini.search.ladder.codes import Codes
from gemini.search.ladder.probes import FACTOR, NORM_SQ, OFFSET, UNREAD, Probes, aim, code_limit
from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.machine import CACHE_LINE, count_bits, lowest_bit, nanoseconds, prefetch
from index_store.native.simd import LANES, Vector
from index_store.rows import Array
from index_store.trees.packed import Nodes

# `Search.tally` has these columns and a row for each rung, then these rows.
LEAVES, LEFT, NANOSECONDS = 0, 1, 2
REFINE, EMBED, TREE = -3, -2, -1  # The tree's time is that of the whole search.
_LEAVES_AHEAD, _ROWS_AHEAD, _ROW_BYTES_AHEAD = 4, 3, 1024


class Worklist(NamedTuple):
    """The leaves of one block that a query has not ruled out."""

    leaves: NDArray[np.int64]
    masks: NDArray[np.int64]  # The points of each that are still in.
    sums: NDArray[np.float32]  # [slot, point]: both squared lengths, less twice the products so far
    candidates: NDArray[np.int64]  # Keys of `heap`.
    distances: NDArray[np.float64]  # Theirs, in a range search.


class Search(NamedTuple):
    """All that one thread needs to search one segment."""

    nodes: Nodes
    codes: Codes
    frame: Placement
    ruler: Ruler
    members: Members
    collector: Collector
    probes: Probes
    work: Worklist
    tally: NDArray[np.int64]  # Empty, unless the query is being explained.
    clock: int


@inlined
def enlist(search: Search, run: int, leaves: int, count: int) -> int:
    """Add a run's leaves, one for each set bit, to a worklist of `count`. Returns the new count."""
    if len(search.tally):
        search.tally[TREE, LEAVES] += LANES
    while leaves:
        leaf = np.uint64(run * LANES + lowest_bit(leaves))
        leaves &= leaves - 1
        mask = search.members.mask[leaf]
        search.work.leaves[np.uint64(count)], search.work.masks[np.uint64(count)] = leaf, mask
        count += mask != 0
    return count


@inlined
def _bound_sq(sums: Vector, sides: Vector, terms: Array) -> Vector:
    return simd.multiply_add(sides, terms[UNREAD], sums)


@inlined
def _judge(
    search: Search, query: int, rung: int, limit: float, slot: int, dots: Vector, kept: int
) -> int:
    """Add a rung's products to a leaf's sums, and move it to slot `kept` if a point is still in."""
    codes, work, terms = search.codes, search.work, search.probes.terms[query, rung]
    leaf = work.leaves[np.uint64(slot)]
    if rung == 0:
        own = np.float32(search.probes.facts[query, NORM_SQ])
        sums = simd.load(codes.norms, (leaf, stored.NORM_SQ, 0)) + own
    else:
        sums = simd.load(work.sums, (slot, 0))
    sides = simd.load(codes.sides, (rung, leaf, 0))
    scales = simd.reinterpret(simd.reinterpret(sides, np.int32) << 16, np.float32)
    sums = simd.multiply_add(scales * terms[FACTOR], simd.convert(dots, np.float32), sums)
    limits = simd.load(codes.norms, (leaf, stored.SLACK, 0)) + limit
    near = simd.at_most(_bound_sq(sums, sides, terms), limits * limits)
    mask = work.masks[np.uint64(slot)] & near
    simd.store(work.sums, (kept, 0), sums)
    work.leaves[np.uint64(kept)], work.masks[np.uint64(kept)] = leaf, mask
    return kept + int(mask != 0)


@inlined
def _fetch_leaf(codes: Codes, rung: int, leaf: int) -> None:
    for at in range(0, LANES * LANES, CACHE_LINE // 2):
        prefetch(codes.pairs, (rung, leaf, at))
    prefetch(codes.sides, (rung, leaf, 0))


@inlined
def _rung(search: Search, query: int, rung: int, limit: float, count: int, is_cold: bool) -> int:
    """Take the worklist through one rung, two leaves at a time. Returns how many are left."""
    pairs, work, weights = search.codes.pairs, search.work, search.probes.weights[query, rung]
    work.leaves[count], work.masks[count] = work.leaves[count - 1], 0  # A partner for an odd one.
    offset = simd.splat(np.int16(-np.int32(search.probes.terms[query, rung, OFFSET])))
    kept = 0
    for slot in range(0, count, 2):
        if is_cold and slot + _LEAVES_AHEAD < count:
            _fetch_leaf(search.codes, rung, work.leaves[np.uint64(slot + _LEAVES_AHEAD)])
            _fetch_leaf(search.codes, rung, work.leaves[np.uint64(slot + _LEAVES_AHEAD + 1)])
        first, second = work.leaves[np.uint64(slot)], work.leaves[np.uint64(slot + 1)]
        firsts = seconds = offset
        for pair in range(LANES):
            firsts += simd.pair_products(
                simd.load(pairs, (rung, first, pair * LANES)), weights[pair]
            )
            seconds += simd.pair_products(
                simd.load(pairs, (rung, second, pair * LANES)), weights[pair]
            )
        kept = _judge(search, query, rung, limit, slot, firsts, kept)
        kept = _judge(search, query, rung, limit, slot + 1, seconds, kept)
    return kept


@inlined
def _list_candidates(search: Search, query: int, count: int) -> int:
    """Key each point that is left by its least distance from the query's codes."""
    codes, work, last = search.codes, search.work, len(search.codes.pairs) - 1
    listed = 0
    for slot in range(count):
        leaf, mask = work.leaves[slot], work.masks[slot]
        sides, terms = simd.load(codes.sides, (last, leaf, 0)), search.probes.terms[query, last]
        bounds = simd.sqrt(
            simd.maximum(_bound_sq(simd.load(work.sums, (slot, 0)), sides, terms), 0)
        )
        bounds = simd.maximum(bounds - simd.load(codes.norms, (leaf, stored.SLACK, 0)), 0)
        simd.store(work.sums, (slot, 0), bounds)
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1
            work.candidates[listed] = heap.make_key(work.sums[slot, lane], leaf * LANES + lane)
            listed += 1
    return listed


@inlined
def _fetch_row(search: Search, row: int) -> None:
    objects = search.ruler.objects
    for at in range(0, min(objects.shape[1], _ROW_BYTES_AHEAD), CACHE_LINE):
        prefetch(objects, (row, at))
    prefetch(search.members.ranks, row)


@inlined
def _refine_best(search: Search, query: int, count: int) -> int:
    """Measure candidates in order of their bounds, while those are within the cutoff."""
    keys, collector, probes = search.work.candidates, search.collector, search.probes
    heap.heapify(keys, count)
    for left in range(count - 1, -1, -1):
        key, cutoff = keys[0], collector.cutoffs[query]
        if heap.priority_of(key) > code_limit(probes, query, search.frame, cutoff):
            return count - 1 - left
        heap.sink(keys, left, 0, keys[left])
        _fetch_row(search, heap.item_of(keys[0]))
        distance = measure(search.ruler, probes.vectors[query], heap.item_of(key), cutoff)
        offer(collector, search.members, query, heap.item_of(key), distance)
    return count


@inlined
def _refine_all(search: Search, query: int, count: int) -> int:
    """Measure every candidate. Those within the radius go to the collector in one piece."""
    keys, distances, members = search.work.candidates, search.work.distances, search.members
    radius, found = search.collector.cutoffs[query], 0
    for at in range(-_ROWS_AHEAD, count):
        if at + _ROWS_AHEAD < count:
            _fetch_row(search, heap.item_of(keys[at + _ROWS_AHEAD]))
        if at >= 0:
            row = keys[found] = heap.item_of(keys[at])
            distances[found] = measure(search.ruler, search.probes.vectors[query], row, radius)
            found += distances[found] <= radius
    first = reserve(search.collector, found)
    for at in range(found):
        position = members.base + members.ranks[keys[at]]
        append(search.collector, first + at, query, distances[at], position)
    return count


@inlined
def _note(search: Search, stage: int, leaves: int, left: int, began: int) -> int:
    now: int = nanoseconds(search.clock)
    search.tally[stage, LEAVES] += leaves
    search.tally[stage, LEFT] += left
    search.tally[stage, NANOSECONDS] += now - began
    return now


@inlined
def _points_in(work: Worklist, count: int) -> int:
    points = 0
    for slot in range(count):
        points += count_bits(work.masks[slot])
    return points


@subroutine
def climb(search: Search, query: int, count: int, is_cold: bool) -> None:
    """Offer all that is within the cutoff in the worklist's `count` leaves, all of one block.

    `is_cold` says that their codes are unlikely to be in the cache.
    """
    aim(search.probes, query, search.codes.centres, search.work.leaves[0] // (LANES * LANES))
    limit = code_limit(search.probes, query, search.frame, search.collector.cutoffs[query])
    rungs, is_explained, began = len(search.codes.pairs), len(search.tally) > 0, 0
    if is_explained:
        search.tally[TREE, LEFT] += _points_in(search.work, count)
        began = nanoseconds(search.clock)
    for rung in range(rungs):
        before, count = count, _rung(search, query, rung, limit, count, is_cold)
        if is_explained:
            began = _note(search, rung, before, _points_in(search.work, count), began)
        if not count:
            return
    listed = _list_candidates(search, query, count)
    if search.collector.k:
        measured = _refine_best(search, query, listed)
    else:
        measured = _refine_all(search, query, listed)
    if is_explained:
        _note(search, REFINE, count, measured, began)
