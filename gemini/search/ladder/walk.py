"""The order in which queries visit a segment: the nearest runs first, then a sweep of the rest."""

from typing import NamedTuple

import numpy as np

from gemini.embeddings.projection import Projected, Projector, project_rows
from gemini.metrics.vector import Ruler
from gemini.search import heap
from gemini.search.collector import Collector, Members
from gemini.search.ladder.climb import EMBED, NANOSECONDS, TREE, Search, Worklist, climb, enlist
from gemini.search.ladder.codes import BLOCK, RUN, RUNG, Codes
from gemini.search.ladder.probes import FACTS, Probes, box_limit, prepare
from index_store.native import simd
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.machine import atomic_add, atomic_read, atomic_swap, lowest_bit, nanoseconds
from index_store.native.numbers import read_row
from index_store.native.simd import LANES
from index_store.rows import Array
from index_store.trees.packed import CHILDREN, FIRST_NODE, Nodes, child_gaps_sq, children_mask

# What the threads of one search share: whether the seeding is over, the next block to sweep, how
# many are done and, for each query, the key from which runs are left to the sweep.
SEEDED, NEXT_BLOCK, BLOCKS_DONE, SWEPT_FROM = range(4)

_SEED_RUNS = 12
_RUNS_IN_CACHE = 2  # A batch takes all its queries through this many runs at a time.
_HELPER_PATIENCE = 1 << 20  # Turns of a loop: about a millisecond.


class Ladder(NamedTuple):
    """A segment as the kernel sees it."""

    width: int
    projector: Projector
    head: int  # How many of the tree's coordinates are the projection's own.
    nodes: Nodes
    codes: Codes
    ruler: Ruler


@inlined
def _limit(search: Search, query: int) -> float:
    return box_limit(search.probes, query, search.frame, search.collector.cutoffs[query])


@inlined
def _node_key(gap_sq: float, level: int, node: int) -> int:
    """Keys order nodes by gap and then put higher levels first, so a node precedes its children."""
    return heap.make_key(gap_sq, (15 - level) << 24 | node)


@inlined
def _seed_run(search: Search, query: int, run: int, gaps: Array) -> bool:
    """Search one run. Returns whether any of its leaves had to be read."""
    simd.store(gaps, 0, child_gaps_sq(search.nodes, 0, run, search.probes.points[query]))
    waiting, was_read = (1 << LANES) - 1, False
    while waiting:
        limit = _limit(search, query)
        waiting = chosen = waiting & simd.at_most(simd.load(gaps, 0), limit)
        if limit == np.inf and len(search.codes.pairs) == 1:
            # Where true distances are cheap, the nearest leaf alone gives the first cutoff.
            nearest = simd.at_most(simd.load(gaps, 0), simd.smallest(simd.load(gaps, 0)))
            chosen = waiting & nearest or waiting
            gaps[lowest_bit(chosen | 1 << LANES - 1)] = np.inf
        waiting ^= chosen
        count = enlist(search, run, chosen, 0)
        if count:
            climb(search, query, count, True)
            was_read = True
    return was_read


@subroutine
def _seed(search: Search, query: int, keys: Array, gaps: Array) -> int:
    """Search the runs in order of their keys, until the cutoff is tight. Returns the next key."""
    nodes, point = search.nodes, search.probes.points[query]
    keys[0], size, budget = _node_key(0.0, len(nodes.levels) - 1, 0), 1, _SEED_RUNS
    while size and heap.priority_of(keys[0]) <= _limit(search, query):
        key: int = keys[0]
        if budget <= 0 and search.collector.cutoffs[query] < np.inf:
            return key
        size -= 1
        heap.sink(keys, size, 0, keys[size])
        level, node = 15 - (heap.item_of(key) >> 24), key & 0xFFFFFF
        if level == 0:
            budget -= _seed_run(search, query, node, gaps)
            continue
        simd.store(gaps, 0, child_gaps_sq(nodes, level, node, point))
        near = simd.at_most(simd.load(gaps, 0), _limit(search, query))
        near &= children_mask(nodes, level, node)
        while near:
            child = lowest_bit(near)
            near &= near - 1
            heap.push(keys, size, _node_key(gaps[child], level - 1, node * LANES + child))
            size += 1
    return heap.LAST_KEY


@inlined
def _runs_to_sweep(search: Search, query: int, block: int, swept_from: int, gaps: Array) -> int:
    """A bit for each run of a block that is within the cutoff and was not a seed."""
    if swept_from == heap.LAST_KEY:
        return 0
    gaps_sq = child_gaps_sq(search.nodes, 1, block, search.probes.points[query])
    runs: int = simd.at_most(gaps_sq, _limit(search, query)) & children_mask(search.nodes, 1, block)
    doubtful = runs & simd.at_most(gaps_sq, heap.priority_of(swept_from))
    simd.store(gaps, 0, gaps_sq)
    while doubtful:
        run = lowest_bit(doubtful)
        doubtful &= doubtful - 1
        runs ^= (_node_key(gaps[run], 0, block * LANES + run) < swept_from) << run
    return runs


@subroutine
def _sweep_block(search: Search, block: int, swept_from: Array, wanted: Array, gaps: Array) -> None:
    """Take every query through a block, a few runs at a time so that these stay in the cache."""
    for query in range(len(wanted)):
        wanted[query] = _runs_to_sweep(search, query, block, swept_from[query], gaps)
    is_cold = len(wanted) < 4
    step = LANES if is_cold else _RUNS_IN_CACHE
    for first in range(0, LANES, step):
        for query in range(len(wanted)):
            runs, count = wanted[query] & ((1 << step) - 1) << first, 0
            while runs:
                run = block * LANES + lowest_bit(runs)
                runs &= runs - 1
                gaps_sq = child_gaps_sq(search.nodes, 0, run, search.probes.points[query])
                count = enlist(search, run, simd.at_most(gaps_sq, _limit(search, query)), count)
            if count:
                climb(search, query, count, is_cold)


@inlined
def _await_seeds(shared: Array) -> bool:
    for _ in range(_HELPER_PATIENCE):  # noqa: SIM110  (Numba compiles no generator here.)
        if atomic_read(shared, SEEDED):
            return True
    return False


@kernel
def search_ladder(
    ladder: Ladder,
    members: Members,
    raw: Array,
    kind: int,
    collector: Collector,
    shared: Array,
    is_helper: bool,
    tally: Array,
    clock: int,
) -> None:
    """Search a segment for the queries `raw`. Helpers with the same arguments share the sweep."""
    began = nanoseconds(clock)
    count, rungs = len(raw), len(ladder.codes.pairs)
    projected = Projected(
        np.empty((count, rungs * RUNG), np.float32), np.empty((count, 3), np.float32)
    )
    probes = Probes(
        np.empty((count, ladder.width)),
        projected,
        np.empty((count, LANES), np.float32),
        np.empty((count, rungs, LANES), np.uint32),
        np.empty((count, rungs, 3), np.float32),
        np.empty((count, FACTS)),
    )
    project_rows(ladder.projector, raw, kind, True, projected)
    for query in range(count):
        read_row(raw[query], kind, ladder.width, probes.vectors[query])
        prepare(probes, query, ladder.head)
    if len(tally):
        tally[EMBED, NANOSECONDS] = nanoseconds(clock) - began
    slots, gaps = RUN + 1, np.empty((1, LANES), np.float32)[0]
    work = Worklist(
        np.empty(slots, np.int64),
        np.empty(slots, np.int64),
        np.empty((slots, LANES), np.float32),
        np.empty(BLOCK, np.int64),
        np.empty(BLOCK),
    )
    nodes, frame = ladder.nodes, ladder.projector.frame
    search = Search(
        nodes, ladder.codes, frame, ladder.ruler, members, collector, probes, work, tally, clock
    )
    swept_from, blocks = shared[SWEPT_FROM:], -(-nodes.levels[1, CHILDREN] // LANES)
    if not is_helper:
        keys, is_over = np.empty(nodes.levels[-1, FIRST_NODE] + 1, np.int64), True
        for query in range(count):
            swept_from[query] = _seed(search, query, keys, gaps)
            is_over &= swept_from[query] == heap.LAST_KEY
        if is_over:
            shared[NEXT_BLOCK] = shared[BLOCKS_DONE] = blocks
        atomic_swap(shared, SEEDED, 1)
    elif not _await_seeds(shared):
        return
    wanted = np.empty(count, np.int64)
    while True:
        block = atomic_add(shared, NEXT_BLOCK, 1)
        if block >= blocks:
            break
        _sweep_block(search, block, swept_from, wanted, gaps)
        atomic_add(shared, BLOCKS_DONE, 1)
    while not is_helper and atomic_read(shared, BLOCKS_DONE) < blocks:
        pass
    if len(tally):
        tally[TREE, NANOSECONDS] = nanoseconds(clock) - began
