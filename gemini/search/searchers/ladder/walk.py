"""The order in which queries visit segments: the nearest runs first, then a sweep of the rest."""

from typing import Any, NamedTuple

import numpy as np

from gemini.bounds.projection import Projected, Projector, project_rows
from gemini.search.collect import node_heap
from gemini.search.collect.buffers import ResultBuffers
from gemini.search.collect.stats import Stats, count_time
from gemini.search.searchers.ladder import backoff, helpers
from gemini.search.searchers.ladder.codes import BLOCK, RUNG
from gemini.search.searchers.ladder.leaves import PAIR
from gemini.search.searchers.ladder.queries import FACTS, RECORD, ROW_PARTS, EncodedQueries, prepare
from gemini.search.searchers.ladder.state import EMBED, GROUP, Scratch, Search, Segment
from gemini.search.searchers.ladder.sweep import (
    filter_and_refine,
    queue_leaves,
    sweep_for_group,
    sweep_for_one,
    tree_limit,
)
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import (
    CACHE_LINE,
    atomic_add,
    count_bits,
    lowest_bit,
    nanoseconds,
)
from index_store.native.jit import inlined, kernel, spliced, subroutine
from index_store.native.reference import refer_to, table_entry
from index_store.native.simd import EVERY_LANE, LANES
from index_store.rows import Array
from index_store.trees.packed import CHILDREN, child_mindists_sq, children_mask

# What the threads of one search share: the next block to sweep, their summed work and, for each
# query, the next of its initial runs.
NEXT_BLOCK, WORK_DONE, NEXT_INITIAL = range(helpers.N_HEADER_SLOTS, helpers.N_HEADER_SLOTS + 3)
MOST_SEGMENTS = 256  # That a node's key can tell apart.

# A query starts with at least this many runs, and with this many live rows per neighbour wanted.
_INITIAL_RUNS, _INITIAL_ROWS = 12, 16
_GROUP_FROM = 4  # Fewer queries go through a block one by one.
_TOP_LEVEL = 7


class Ladder(NamedTuple):
    """Segments that share a projection, as the kernel sees them."""

    projector: Projector
    width: int
    head: int  # How many of the tree's coordinates are the projection's own.
    n_nodes: int
    first: Segment
    segments: Array  # As in `Search`.


@inlined
def _segment(search: Search, number: int) -> Segment:
    segment: Segment = table_entry(search.segments, (number, 0), search.first)
    return segment


@inlined
def _node_key(mindist_sq: float, level: int, segment: int, node: int) -> int:
    """Keys order nodes by distance and then put higher levels first, before their children."""
    return node_heap.make_key(mindist_sq, (_TOP_LEVEL - level) << 29 | segment << 21 | node)


@inlined
def _search_run(search: Search, segment: Segment, query: int, run: int) -> int:
    """Search one run. Returns the work done."""
    gaps = search.scratch.gaps
    simd.store(gaps, 0, child_mindists_sq(segment.nodes, 0, run, search.encoded.points[query]))
    waiting, work_done = EVERY_LANE, 0
    while waiting:
        limit = tree_limit(search, query)
        waiting = chosen = waiting & simd.at_most(simd.load(gaps, 0), limit)
        if limit == np.inf and search.encoded.projected.coordinates.shape[1] == RUNG:
            # Where true distances are cheap, the nearest leaf alone gives the first cutoff.
            nearest = simd.at_most(simd.load(gaps, 0), simd.smallest(simd.load(gaps, 0)))
            chosen = waiting & nearest or waiting
            gaps[lowest_bit(chosen | 1 << LANES - 1)] = np.inf
        waiting ^= chosen
        count = queue_leaves(search, segment, run, chosen, 0)
        work_done += filter_and_refine(search, segment, query, count)
    return work_done


@subroutine
def _search_initial_runs(search: Search, query: int, shared: Array, keys: Array) -> Any:
    """Search the first runs in order of their keys. Returns the next key, and the work done.

    Every thread meets the runs that are within the cutoff in the same order, and takes its turns.
    """
    point, gaps, size = search.encoded.points[query], search.scratch.gaps, len(search.segments)
    for number in range(size):
        root = len(_segment(search, number).nodes.levels) - 1
        node_heap.push(keys, number, _node_key(0.0, root, number, 0))
    turn, mine, work_done = 0, atomic_add(shared, NEXT_INITIAL + query, 1), 0
    wanted = _INITIAL_ROWS * search.buffers.k
    while size and node_heap.priority_of(keys[0]) <= tree_limit(search, query):
        key = keys[0]
        if turn >= _INITIAL_RUNS and wanted <= 0:
            return key, work_done
        level, number, node = _TOP_LEVEL - (key >> 29 & 7), key >> 21 & 255, key & (1 << 21) - 1
        segment, size = _segment(search, number), size - 1
        node_heap.sink(keys, size, 0, keys[size])
        if level == 0:
            if turn == mine:
                work_done += _search_run(search, segment, query, node)
                mine = atomic_add(shared, NEXT_INITIAL + query, 1)
            turn += 1
            for leaf in range(node * LANES, (node + (wanted > 0)) * LANES):
                wanted -= count_bits(segment.live_rows.mask[np.uint64(leaf)])
            continue
        simd.store(gaps, 0, child_mindists_sq(segment.nodes, level, node, point))
        near = simd.at_most(simd.load(gaps, 0), tree_limit(search, query))
        near &= children_mask(segment.nodes, level, node)
        while near:
            child = lowest_bit(near)
            near &= near - 1
            node_heap.push(
                keys, size, _node_key(gaps[child], level - 1, number, node * LANES + child)
            )
            size += 1
    return node_heap.LAST_KEY, work_done


@inlined
def _runs_to_sweep(search: Search, number: int, block: int, query: int, swept_from: int) -> int:
    """A bit for each run of a block that is within the cutoff and was not an initial run."""
    if swept_from == node_heap.LAST_KEY:
        return 0
    nodes, gaps = _segment(search, number).nodes, search.scratch.gaps
    mindists_sq = child_mindists_sq(nodes, 1, block, search.encoded.points[query])
    runs: int = simd.at_most(mindists_sq, tree_limit(search, query)) & children_mask(
        nodes, 1, block
    )
    doubtful = runs & simd.at_most(mindists_sq, node_heap.priority_of(swept_from))
    simd.store(gaps, 0, mindists_sq)
    while doubtful:
        run = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        runs ^= (_node_key(gaps[run], 0, number, block * LANES + run) < swept_from) << run
    return runs


@inlined
def _sweep_block(search: Search, number: int, block: int, swept_from: Array) -> int:
    """Take every query through a block. Returns the work done for lone queries."""
    segment, near_runs, work_done = _segment(search, number), search.scratch.near_runs, 0
    for first in range(0, len(swept_from), GROUP):
        group, visitors = range(first, min(first + GROUP, len(swept_from))), 0
        for query in group:
            near_runs[query] = _runs_to_sweep(search, number, block, query, swept_from[query])
            visitors += near_runs[query] != 0
        if visitors >= _GROUP_FROM:
            sweep_for_group(search, segment, block, first)
            continue
        for query in group:
            if near_runs[query]:
                work_done += sweep_for_one(search, segment, block, query)
    return work_done


@subroutine
def _walk(fields: Search, shared: Array, keys: Array, swept_from: Array) -> int:
    """Take this thread's share of the initial runs, then of the blocks. Returns the work done."""
    search, total, number = refer_to(fields), 0, len(fields.segments)
    backoff.reset(search.scratch.waits)
    for query in range(len(swept_from)):
        swept_from[query], work_done = _search_initial_runs(search, query, shared, keys)
        number *= swept_from[query] == node_heap.LAST_KEY  # Then there may be nothing to sweep.
        total += work_done
    block = atomic_add(shared, NEXT_BLOCK, 1)
    while number < len(search.segments):
        own = block - _segment(search, number).first_block
        if own * LANES >= _segment(search, number).nodes.levels[1, CHILDREN]:
            number += 1
        else:
            total += _sweep_block(search, number, own, swept_from)
            block = atomic_add(shared, NEXT_BLOCK, 1)
    return total


@spliced
def _aligned(count: int) -> Array:
    """At least `count` float32 that start on a cache line."""
    padded = np.empty(count + LANES, np.float32)
    return padded[-np.int64(padded.ctypes.data) % CACHE_LINE // 4 :]


@kernel
def search_ladder(
    ladder: Ladder,
    raw: Array,
    kind: int,
    buffers: ResultBuffers,
    shared: Array,
    epoch: Array,
    stats: Stats,
    role: int,
) -> int:
    """Search for the queries `raw`, in a `role` of `helpers`. Returns the work done."""
    epoch_seen, began = helpers.arrive(role, epoch), nanoseconds(stats.clock)
    count, codes = len(raw), ladder.first.codes
    planes, layout, padded = len(codes.planes), codes.layout, count + -count % GROUP
    words = -(-max(4 * layout.split, 8 * layout.by_row) // LANES) * LANES
    coordinates = np.empty(
        (count, (layout.whole + layout.split + layout.by_row) * RUNG), np.float32
    )
    encoded = EncodedQueries(
        ladder.projector.scaler,
        layout,
        np.empty((count, ladder.width)),
        Projected(coordinates, np.empty((count, 3), np.float32)),
        np.empty((count, LANES), np.float32),
        np.empty((planes + 1, count, RECORD), np.int32),
        np.empty((count, ROW_PARTS, words), np.int32),
        np.empty((count, FACTS)),
    )
    is_query: Any = np.bool_(True)  # For a constant, Numba would compile the kernel again.
    project_rows(ladder.projector, raw, kind, is_query, encoded.projected)
    for query in range(count):
        read_row(raw[query], kind, ladder.width, encoded.vectors[query])
        prepare(encoded, query, ladder.head)
    count_time(stats, EMBED, began)
    scratch = Scratch(
        np.empty(BLOCK // LANES, np.int64),
        _aligned(BLOCK),
        np.empty(BLOCK, np.int64),
        np.empty(BLOCK),
        np.empty(padded, np.float32),
        np.empty(padded, np.float32),
        np.empty(GROUP, np.float32),
        _aligned(PAIR),
        np.empty(padded, np.uint16),
        np.empty(GROUP, np.uint16),
        np.empty(LANES, np.float32),
        np.empty((planes + 1, backoff.COLUMNS), np.int64),
    )
    for query in range(padded):
        scratch.near_runs[query] = scratch.limits[query] = scratch.norms_sq[query] = 0
    search = Search(ladder.first, ladder.segments, buffers, encoded, scratch, stats)
    keys, swept_from = np.empty(ladder.n_nodes, np.int64), np.empty(count, np.int64)
    has_joined = helpers.join(role, shared)
    if has_joined:
        atomic_add(shared, WORK_DONE, _walk(search, shared, keys, swept_from))
    helpers.leave(role, has_joined, shared, epoch, epoch_seen)
    return int(shared[WORK_DONE])
