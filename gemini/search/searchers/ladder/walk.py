"""The order in which queries visit a segment: the nearest runs first, then a sweep of the rest."""

from typing import Any, NamedTuple

import numpy as np

from gemini.bounds.projection import Projected, Projector, project_rows
from gemini.metrics.families.dense import DistanceComputer
from gemini.search.collect import node_heap
from gemini.search.collect.buffers import LiveRows, ResultBuffers
from gemini.search.collect.stats import Stats, count_time
from gemini.search.searchers.ladder import backoff, helpers
from gemini.search.searchers.ladder.codes import BLOCK, RUNG, Codes
from gemini.search.searchers.ladder.queries import FACTS, EncodedQueries, box_limit, prepare
from gemini.search.searchers.ladder.refine import (
    EMBED,
    Search,
    Worklist,
    filter_and_refine,
    queue_leaves,
)
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import atomic_add, count_bits, lowest_bit, nanoseconds
from index_store.native.jit import inlined, kernel, spliced, subroutine
from index_store.native.reference import refer_to
from index_store.native.simd import EVERY_LANE, LANES
from index_store.rows import Array
from index_store.trees.packed import (
    CHILDREN,
    FIRST_NODE,
    Nodes,
    child_mindists_sq,
    children_mask,
    fetch_boxes,
)

# What the threads of one search share: the next block to sweep, their summed work and, for each
# query, the next of its initial runs.
NEXT_BLOCK, WORK_DONE, NEXT_INITIAL = range(helpers.N_HEADER_SLOTS, helpers.N_HEADER_SLOTS + 3)

# A query starts with at least this many runs, and with this many live rows per neighbour wanted.
_INITIAL_RUNS, _INITIAL_ROWS = 12, 16
_LATER_INITIAL_RUNS = (
    2  # Enough to improve on a cutoff from another segment. They are never cached.
)
_RUNS_IN_CACHE = 4  # A batch takes all its queries through this many runs at a time.


class Ladder(NamedTuple):
    """A segment as the kernel sees it."""

    width: int
    projector: Projector
    head: int  # How many of the tree's coordinates are the projection's own.
    nodes: Nodes
    codes: Codes
    computer: DistanceComputer


@inlined
def _limit(search: Search, query: int) -> float:
    return box_limit(search.encoded, query, search.scaler, search.buffers.cutoffs[query])


@inlined
def _node_key(gap_sq: float, level: int, node: int) -> int:
    """Keys order nodes by gap and then put higher levels first, so a node precedes its children."""
    return node_heap.make_key(gap_sq, (15 - level) << 24 | node)


@spliced
def _search_run(search: Search, query: int, run: int, gaps: Array) -> int:
    """Search one run, and return the work done."""
    simd.store(gaps, 0, child_mindists_sq(search.nodes, 0, run, search.encoded.points[query]))
    waiting, work_done = EVERY_LANE, 0
    while waiting:
        limit = _limit(search, query)
        waiting = chosen = waiting & simd.at_most(simd.load(gaps, 0), limit)
        if limit == np.inf and len(search.codes.pairs) == 1:
            # Where true distances are cheap, the nearest leaf alone gives the first cutoff.
            nearest = simd.at_most(simd.load(gaps, 0), simd.smallest(simd.load(gaps, 0)))
            chosen = waiting & nearest or waiting
            gaps[lowest_bit(chosen | 1 << LANES - 1)] = np.inf
        waiting ^= chosen
        count = queue_leaves(search, run, chosen, 0)
        if count:
            work_done += filter_and_refine(search, query, count, True)
    return work_done


@spliced
def _search_initial_runs(
    search: Search, query: int, shared: Array, keys: Array, gaps: Array
) -> tuple[int, int]:
    """Search the first runs in order of their keys. Returns the next key, and the work done.

    Every thread meets the runs that are within the cutoff in the same order, and takes its turns.
    """
    nodes, point = search.nodes, search.encoded.points[query]
    keys[0], size = _node_key(0.0, len(nodes.levels) - 1, 0), 1
    turn, mine, work_done = 0, atomic_add(shared, NEXT_INITIAL + query, 1), 0
    wanted, least = _INITIAL_ROWS * search.buffers.k, _INITIAL_RUNS
    # Threads that share a query must agree on its initial runs, but see different cutoffs.
    has_cutoff = search.is_alone and search.buffers.cutoffs[query] < np.inf
    if wanted and has_cutoff and len(search.codes.pairs) > 1:
        least = _LATER_INITIAL_RUNS
    while size and node_heap.priority_of(keys[0]) <= _limit(search, query):
        key = keys[0]
        level, node = 15 - (node_heap.item_of(key) >> 24), key & 0xFFFFFF
        if turn >= least and wanted <= 0:
            return key, work_done
        size -= 1
        node_heap.sink(keys, size, 0, keys[size])
        if level == 0:
            if turn == mine:
                work_done += _search_run(search, query, node, gaps)
                mine = atomic_add(shared, NEXT_INITIAL + query, 1)
            turn += 1
            for leaf in range(node * LANES, (node + (wanted > 0)) * LANES):
                wanted -= count_bits(search.live_rows.mask[np.uint64(leaf)])
            continue
        simd.store(gaps, 0, child_mindists_sq(nodes, level, node, point))
        near = simd.at_most(simd.load(gaps, 0), _limit(search, query))
        near &= children_mask(nodes, level, node)
        while near:
            child = lowest_bit(near)
            near &= near - 1
            node_heap.push(keys, size, _node_key(gaps[child], level - 1, node * LANES + child))
            size += 1
    return node_heap.LAST_KEY, work_done


@inlined
def _runs_to_sweep(search: Search, query: int, block: int, swept_from: int, gaps: Array) -> int:
    """A bit for each run of a block that is within the cutoff and was not an initial run."""
    if swept_from == node_heap.LAST_KEY:
        return 0
    gaps_sq = child_mindists_sq(search.nodes, 1, block, search.encoded.points[query])
    runs: int = simd.at_most(gaps_sq, _limit(search, query)) & children_mask(search.nodes, 1, block)
    doubtful = runs & simd.at_most(gaps_sq, node_heap.priority_of(swept_from))
    simd.store(gaps, 0, gaps_sq)
    while doubtful:
        run = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        runs ^= (_node_key(gaps[run], 0, block * LANES + run) < swept_from) << run
    return runs


@inlined
def _queue_runs(search: Search, query: int, block: int, runs: int, is_cold: bool) -> int:
    """Fill the worklist from a block's runs, one for each set bit. Returns its count."""
    waits, boxes = search.work.waits, len(search.codes.pairs)
    is_due, tested, count = backoff.is_due(waits, boxes), LANES * count_bits(runs), 0
    while runs:
        run, near = block * LANES + lowest_bit(runs), EVERY_LANE
        runs &= runs - 1
        if is_due:
            if is_cold and runs:
                fetch_boxes(search.nodes, block * LANES + lowest_bit(runs))
            gaps_sq = child_mindists_sq(search.nodes, 0, run, search.encoded.points[query])
            near = simd.at_most(gaps_sq, _limit(search, query))
        count = queue_leaves(search, run, near, count)
    if is_due:
        backoff.learn(waits, boxes, tested, count)
    return count


@spliced
def _sweep_block(search: Search, block: int, swept_from: Array, wanted: Array, gaps: Array) -> int:
    """Take every query through a block, a few runs at a time so that these stay in the cache."""
    for query in range(len(wanted)):
        wanted[query] = _runs_to_sweep(search, query, block, swept_from[query], gaps)
    is_cold, work_done = len(wanted) < 4, 0
    step = LANES if is_cold else _RUNS_IN_CACHE
    for first in range(0, LANES, step):
        for query in range(len(wanted)):
            runs = wanted[query] & ((1 << step) - 1) << first
            count = _queue_runs(search, query, block, runs, is_cold) if runs else 0
            if count:
                work_done += filter_and_refine(search, query, count, is_cold)
    return work_done


@subroutine
def _walk(
    fields: Search, shared: Array, keys: Array, gaps: Array, swept_from: Array, wanted: Array
) -> int:
    """Take this thread's share of the initial runs, then of the blocks. Returns the work done."""
    search, total, is_over = refer_to(fields), 0, True
    backoff.reset(search.work.waits)
    for query in range(len(wanted)):
        swept_from[query], work_done = _search_initial_runs(search, query, shared, keys, gaps)
        is_over &= swept_from[query] == node_heap.LAST_KEY
        total += work_done
    while not is_over:
        block = atomic_add(shared, NEXT_BLOCK, 1)
        if block * LANES >= search.nodes.levels[1, CHILDREN]:
            break
        total += _sweep_block(search, block, swept_from, wanted, gaps)
    return total


@kernel
def search_ladder(
    ladder: Ladder,
    live_rows: LiveRows,
    raw: Array,
    kind: int,
    buffers: ResultBuffers,
    shared: Array,
    epoch: Array,
    stats: Stats,
    role: int,
) -> int:
    """Search a segment for the queries `raw`, in a `role` of `helpers`. Returns the work done."""
    epoch_seen, began = helpers.arrive(role, epoch), nanoseconds(stats.clock)
    count, rungs = len(raw), len(ladder.codes.pairs)
    projected = Projected(
        np.empty((count, rungs * RUNG), np.float32), np.empty((count, 3), np.float32)
    )
    encoded = EncodedQueries(
        np.empty((count, ladder.width)),
        projected,
        np.empty((count, LANES), np.float32),
        np.empty((count, rungs, LANES), np.uint32),
        np.empty((count, rungs, 3), np.float32),
        np.empty((count, FACTS)),
    )
    is_query: Any = np.bool_(True)  # For a constant, Numba would compile the kernel again.
    project_rows(ladder.projector, raw, kind, is_query, projected)
    for query in range(count):
        read_row(raw[query], kind, ladder.width, encoded.vectors[query])
        prepare(encoded, query, ladder.head)
    count_time(stats, EMBED, began)
    work = Worklist(
        np.empty(BLOCK // LANES + 1, np.uint64),
        np.empty(BLOCK, np.int16),
        np.empty(BLOCK, np.float32),
        np.empty(BLOCK, np.int64),
        np.empty(BLOCK),
        np.empty((rungs + 1, backoff.COLUMNS), np.int64),
    )
    nodes, is_alone = ladder.nodes, role == helpers.ALONE
    segment = nodes, ladder.codes, ladder.projector.scaler, ladder.computer, live_rows
    search = Search(*segment, buffers, encoded, work, is_alone, stats)
    keys, gaps = np.empty(nodes.levels[-1, FIRST_NODE] + 1, np.int64), np.empty(LANES, np.float32)
    swept_from, wanted = np.empty(count, np.int64), np.empty(count, np.int64)
    has_joined = helpers.join(role, shared)
    if has_joined:
        atomic_add(shared, WORK_DONE, _walk(search, shared, keys, gaps, swept_from, wanted))
    helpers.leave(role, has_joined, shared, epoch, epoch_seen)
    return int(shared[WORK_DONE])
