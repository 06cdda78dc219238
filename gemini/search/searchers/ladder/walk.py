"""The order in which queries visit segments: the nearest runs first, then blocks, near to far."""

from typing import Any

import numpy as np

from gemini.search.collect import node_heap
from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import RUNG
from gemini.search.searchers.ladder.state import (
    GROUP,
    NEXT_BLOCK,
    NEXT_INITIAL,
    Search,
    SegmentArrays,
)
from gemini.search.searchers.ladder.sweep import (
    filter_and_refine,
    live_leaves,
    queue_leaves,
    sweep_for_group,
    sweep_for_one,
    tree_limit,
)
from index_store.native import simd
from index_store.native.integers import bit_if
from index_store.native.intrinsics import atomic_add, count_bits, lowest_bit
from index_store.native.jit import inlined, subroutine
from index_store.native.reference import table_entry
from index_store.native.simd import EVERY_LANE, LANES
from index_store.rows import Array
from index_store.trees.packed import CHILDREN, child_mindists_sq, children_mask

# The 32-bit item of a node's key holds, from its low bits up: the node's number in its level, its
# segment, and how far its level lies below `_TOP_LEVEL`. Level 0 has the most nodes, one for each
# run of 256 rows, so a segment may have 2**29 rows.
_NODE_BITS = 21
_SEGMENT_BITS = 8
_LEVEL_SHIFT = _NODE_BITS + _SEGMENT_BITS
_TOP_LEVEL = 7
_MOST_NODES = 1 << _NODE_BITS
MOST_SEGMENTS = 1 << _SEGMENT_BITS

_INITIAL_RUNS = 5  # A query starts with at least this many runs.
_INITIAL_ROWS = 8  # They hold at least this many live rows for each neighbour that is wanted.
_FEW_LEAVES = 4  # So many of a run's leaves are read sooner than its boxes.
_GROUP_FROM = 4  # Fewer queries go through a block one by one.


@inlined
def _segment(search: Search, number: int) -> SegmentArrays:
    segment: SegmentArrays = table_entry(search.segments, (number, 0), search.first)
    return segment


@inlined
def _node_key(mindist_sq: float, level: int, segment: int, node: int) -> int:
    """A node's key in the heap. Keys sort by distance, and then put parents before children."""
    depth = _TOP_LEVEL - level
    return node_heap.make_key(mindist_sq, (depth << _LEVEL_SHIFT) | (segment << _NODE_BITS) | node)


@inlined
def _pop_node(keys: Array, size: int) -> tuple[int, int, int]:
    """Remove the first of `size` keys. Returns its level, its segment and its node."""
    item = node_heap.item_of(node_heap.pop(keys, size))
    level = _TOP_LEVEL - (item >> _LEVEL_SHIFT)
    segment = (item >> _NODE_BITS) % MOST_SEGMENTS
    return level, segment, item % _MOST_NODES


@inlined
def _search_run(search: Search, segment: SegmentArrays, query: int, run: int) -> int:
    """Search one run. Returns the work done."""
    if count_bits(live_leaves(segment, run)) <= _FEW_LEAVES:
        count = queue_leaves(search, segment, run, EVERY_LANE, 0)
        return filter_and_refine(search, segment, query, count)
    gaps = search.scratch.gaps
    simd.store(gaps, 0, child_mindists_sq(segment.nodes, 0, run, search.encoded.points[query]))
    waiting = EVERY_LANE
    work_done = 0
    while waiting:
        limit = tree_limit(search, query)
        waiting &= simd.at_most(simd.load(gaps, 0), limit)
        chosen = waiting
        if limit == np.inf and search.encoded.projected.coordinates.shape[1] == RUNG:
            # Where true distances are cheap, the nearest leaf alone gives the first cutoff.
            nearest = simd.at_most(simd.load(gaps, 0), simd.smallest(simd.load(gaps, 0)))
            if waiting & nearest:
                chosen = waiting & nearest
            if chosen:
                gaps[lowest_bit(chosen)] = np.inf
        waiting ^= chosen
        count = queue_leaves(search, segment, run, chosen, 0)
        work_done += filter_and_refine(search, segment, query, count)
    return work_done


@subroutine
def _search_initial_runs(search: Search, query: int, shared: Array) -> Any:
    """Search the first runs in order of their keys. Returns the next key, and the work done.

    Every thread meets the runs that are within the cutoff in the same order, and takes its turns.
    """
    point = search.encoded.points[query]
    size = len(search.segments)
    keys = search.scratch.nodes
    gaps = search.scratch.gaps
    for number in range(size):
        root = len(_segment(search, number).nodes.levels) - 1
        node_heap.push(keys, number, _node_key(0.0, root, number, 0))
    turn = 0
    mine = atomic_add(shared, NEXT_INITIAL + query, 1)
    work_done = 0
    wanted = _INITIAL_ROWS * search.buffers.k
    while size and node_heap.priority_of(keys[0]) <= tree_limit(search, query):
        if turn >= _INITIAL_RUNS and wanted <= 0:
            return keys[0], work_done
        level, number, node = _pop_node(keys, size)
        segment = _segment(search, number)
        size -= 1
        if level == 0:
            if turn == mine:
                work_done += _search_run(search, segment, query, node)
                mine = atomic_add(shared, NEXT_INITIAL + query, 1)
            turn += 1
            if wanted > 0:
                for leaf in range(node * LANES, (node + 1) * LANES):
                    wanted -= count_bits(segment.live_rows.mask[np.uint64(leaf)])
            continue
        simd.store(gaps, 0, child_mindists_sq(segment.nodes, level, node, point))
        near = simd.at_most(simd.load(gaps, 0), tree_limit(search, query))
        near &= children_mask(segment.nodes, level, node)
        while near:
            child = lowest_bit(near)
            near &= near - 1
            key = _node_key(gaps[child], level - 1, number, node * LANES + child)
            node_heap.push(keys, size, key)
            size += 1
    return node_heap.LAST_KEY, work_done


@inlined
def _runs_to_sweep(search: Search, number: int, block: int, query: int, swept_from: int) -> int:
    """A bit for each run of a block that is within the cutoff and was not an initial run."""
    if swept_from == node_heap.LAST_KEY:
        return 0
    nodes = _segment(search, number).nodes
    gaps = search.scratch.gaps
    mindists_sq = child_mindists_sq(nodes, 1, block, search.encoded.points[query])
    runs: int = simd.at_most(mindists_sq, tree_limit(search, query))
    runs &= children_mask(nodes, 1, block)
    doubtful = runs & simd.at_most(mindists_sq, node_heap.priority_of(swept_from))
    simd.store(gaps, 0, mindists_sq)
    while doubtful:
        run = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        was_initial = _node_key(gaps[run], 0, number, block * LANES + run) < swept_from
        runs &= ~bit_if(was_initial, run)
    return runs


@inlined
def _sweep_block(search: Search, number: int, block: int) -> int:
    """Take every query through a block. Returns the work done for single queries."""
    segment = _segment(search, number)
    near_runs = search.scratch.near_runs
    work_done = 0
    swept_from = search.scratch.swept_from
    for first in range(0, len(swept_from), GROUP):
        group = range(first, min(first + GROUP, len(swept_from)))
        visitors = 0
        for query in group:
            near_runs[query] = _runs_to_sweep(search, number, block, query, swept_from[query])
            if near_runs[query]:
                visitors += 1
        if visitors >= _GROUP_FROM:
            sweep_for_group(search, segment, block, first)
            continue
        for query in group:
            if near_runs[query]:
                work_done += sweep_for_one(search, segment, block, query)
    return work_done


@inlined
def _list_blocks(search: Search) -> int:
    """Make a heap of all blocks, by the distance of the nearest query. Returns its size."""
    keys = search.scratch.nodes
    gaps = search.scratch.gaps
    size = 0
    for number in range(len(search.segments)):
        nodes = _segment(search, number).nodes
        if len(nodes.levels) == 2:  # Its one block is the root, which has no box.
            keys[size] = _node_key(0.0, 1, number, 0)
            size += 1
            continue
        for first in range(0, nodes.levels[2, CHILDREN], LANES):
            least = simd.splat(np.float32(np.inf))
            for point in search.encoded.points:
                least = simd.minimum(child_mindists_sq(nodes, 2, first // LANES, point), least)
            simd.store(gaps, 0, least)
            for block in range(first, min(first + LANES, nodes.levels[2, CHILDREN])):
                keys[size] = _node_key(gaps[block - first], 1, number, block)
                size += 1
    node_heap.heapify(keys, size)
    return size


@inlined
def _is_wanted(search: Search, mindist_sq: float) -> bool:
    """Whether any query that has runs left to sweep may have hits so far away."""
    for query, swept_from in enumerate(search.scratch.swept_from):
        if swept_from != node_heap.LAST_KEY and mindist_sq <= tree_limit(search, query):
            return True
    return False


@subroutine
def walk(search: Search, shared: Array) -> int:
    """Take this thread's share of the initial runs, then of the blocks. Returns the work done."""
    scratch = search.scratch
    total = 0
    backoff.reset(scratch.waits)
    for query in range(len(scratch.near_runs)):
        scratch.near_runs[query] = 0
        scratch.limits[query] = 0
        scratch.norms_sq[query] = 0
    for query in range(len(scratch.swept_from)):
        scratch.swept_from[query], work_done = _search_initial_runs(search, query, shared)
        total += work_done
    count = _list_blocks(search) if _is_wanted(search, 0.0) else 0
    mine = atomic_add(shared, NEXT_BLOCK, 1)
    for turn in range(count):
        if not _is_wanted(search, node_heap.priority_of(scratch.nodes[0])):
            break
        _, number, block = _pop_node(scratch.nodes, count - turn)
        if turn == mine:
            total += _sweep_block(search, number, block)
            mine = atomic_add(shared, NEXT_BLOCK, 1)
    return total
