"""Searching one block: its leaves' boxes first, then `leaves.py`, `rows.py` and `refine.py`."""

import numpy as np

from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import BLOCK, LEAF_WORDS, row_words
from gemini.search.searchers.ladder.leaves import filter_leaves, filter_pair
from gemini.search.searchers.ladder.queries import (
    NORM_SQ,
    box_limit,
    code_limit,
    encode_for_block,
)
from gemini.search.searchers.ladder.refine import refine
from gemini.search.searchers.ladder.state import BOXES, GROUP, Search, SegmentArrays
from index_store.native import simd
from index_store.native.integers import bit_if
from index_store.native.intrinsics import count_bits, lowest_bit
from index_store.native.jit import inlined, subroutine
from index_store.native.paging import is_cold, request
from index_store.native.simd import EVERY_LANE, LANES
from index_store.rows import Array
from index_store.trees.packed import child_mindists_sq, fetch_boxes

_SURVIVORS_AT_ONCE = 512  # A group's are refined when there are so many, to tighten its cutoffs.
_EVEN_LEAVES = 0x5555  # The first leaf of each pair, in a run's mask of leaves.
_FIRST_PAIR = 0b11
# Testing the boxes of some leaves costs about this share of reading them: for one query, which
# waits for memory, and for a group.
_BOX_SHARE = 1 / 3
_GROUP_BOX_SHARE = 1 / 6


@inlined
def tree_limit(search: Search, query: int) -> float:
    """The query's `box_limit` under its cutoff now."""
    return box_limit(search.encoded, query, search.buffers.cutoffs[query])


@subroutine
def _enter_block(search: Search, segment: SegmentArrays, block: int, query: int) -> None:
    """Code a query for a block, and note its limit and squared length there."""
    encoded = search.encoded
    scratch = search.scratch
    encode_for_block(encoded, query, segment.first_block + block, segment.codes.centres[block])
    scratch.limits[query] = code_limit(encoded, query, search.buffers.cutoffs[query])
    scratch.norms_sq[query] = encoded.facts[query, NORM_SQ]


@inlined
def live_leaves(segment: SegmentArrays, run: int) -> int:
    """A bit for each leaf of a run that has a live row."""
    leaves: int = simd.nonzero(simd.load(segment.live_rows.mask, run * LANES))
    return leaves


@inlined
def _near_leaves(search: Search, segment: SegmentArrays, query: int, run: int) -> int:
    """A bit for each leaf of a run whose box is within the query's cutoff."""
    mindists_sq = child_mindists_sq(segment.nodes, 0, run, search.encoded.points[query])
    leaves: int = simd.at_most(mindists_sq, tree_limit(search, query))
    return leaves


@inlined
def queue_leaves(search: Search, segment: SegmentArrays, run: int, leaves: int, count: int) -> int:
    """Add a run's leaves, a bit each, to the `count` listed ones. Returns the new count."""
    leaves &= live_leaves(segment, run)
    while leaves:
        search.scratch.leaves[np.uint64(count)] = run * LANES + lowest_bit(leaves)
        leaves &= leaves - 1
        count += 1
    return count


@subroutine
def _request_codes(segment: SegmentArrays, first: int, count: int) -> None:
    """Have the codes of `count` consecutive leaves read from disk together."""
    codes = segment.codes
    advice = segment.advice
    words = LANES * row_words(segment.codes.layout)
    request(advice, codes.norms_sq, first * LANES, count * LANES)
    request(advice, codes.errors, first, count)
    for plane in range(len(codes.planes)):
        request(advice, codes.planes, (plane, first * LEAF_WORDS), count * LEAF_WORDS)
    for rung in range(len(codes.sides)):
        request(advice, codes.sides, (rung, first * LANES), count * LANES)
    request(advice, codes.rows, first * words, count * words)


@subroutine
def filter_and_refine(search: Search, segment: SegmentArrays, query: int, count: int) -> int:
    """Collect one query's hits in the `count` listed leaves. Returns the work done."""
    if not count:
        return 0
    block = search.scratch.leaves[0] // (BLOCK // LANES)
    if is_cold(segment.advice):
        first = search.scratch.leaves[0]
        _request_codes(segment, first, search.scratch.leaves[count - 1] + 1 - first)
    _enter_block(search, segment, block, query)
    listed, work_done = filter_leaves(search, segment, query, count)
    if listed:
        refine(search, segment, block, listed, True)
    return work_done


@subroutine
def sweep_for_one(search: Search, segment: SegmentArrays, block: int, query: int) -> int:
    """Search a block's `near_runs` for one query. Returns the work done."""
    waits = search.scratch.waits
    runs = 0
    n_live = 0
    near_runs = np.int64(search.scratch.near_runs[query])
    while near_runs:
        lane = lowest_bit(near_runs)
        near_runs &= near_runs - 1
        live = live_leaves(segment, block * LANES + lane)
        runs |= bit_if(live != 0, lane)
        n_live += count_bits(live)
    if not runs:
        return 0
    is_due = backoff.is_due(waits, BOXES)
    tested = LANES * count_bits(runs)
    count = 0
    if is_due:
        nodes = segment.nodes.boxes
        request(segment.advice, nodes, (block * LANES, 0), LANES * nodes.shape[1])
    while runs:
        run = block * LANES + lowest_bit(runs)
        near = EVERY_LANE
        runs &= runs - 1
        if is_due:
            if runs:
                fetch_boxes(segment.nodes, block * LANES + lowest_bit(runs))
            near = _near_leaves(search, segment, query, run)
        count = queue_leaves(search, segment, run, near, count)
    if is_due:  # Under a narrow filter the boxes cost as much, and have few leaves to drop.
        backoff.learn(waits, BOXES, tested, n_live - count, _BOX_SHARE)
    return filter_and_refine(search, segment, query, count)


@inlined
def _queries_with(masks: Array, bits: int) -> int:
    """A bit for each query of a group whose own mask has any of these bits."""
    queries = 0
    for slot in range(0, GROUP, LANES):
        queries |= simd.nonzero(simd.load(masks, slot) & bits) << slot
    return queries


@inlined
def _mark_leaves(search: Search, segment: SegmentArrays, first: int, run: int, queries: int) -> int:
    """Set `near_leaves` for a group. Returns a bit for each live leaf that any query is near."""
    scratch = search.scratch
    any_near = 0
    kept = 0
    is_due = backoff.is_due(scratch.waits, BOXES)
    tested = LANES * count_bits(queries)
    for slot in range(0, GROUP, LANES):
        simd.store(scratch.near_leaves, slot, simd.splat(np.uint16(0)))
    while queries:
        slot = lowest_bit(queries)
        queries &= queries - 1
        near = _near_leaves(search, segment, first + slot, run) if is_due else EVERY_LANE
        scratch.near_leaves[slot] = near
        any_near |= near
        kept += count_bits(near)
    if is_due:
        backoff.learn(scratch.waits, BOXES, tested, tested - kept, _GROUP_BOX_SHARE)
    return any_near & live_leaves(segment, run)


@subroutine
def sweep_for_group(search: Search, segment: SegmentArrays, block: int, first: int) -> None:
    """Search a block's `near_runs` for the group of queries that starts at `first`."""
    scratch = search.scratch
    listed = 0
    for query in range(first, first + GROUP):
        if scratch.near_runs[query]:
            _enter_block(search, segment, block, query)
    for run in range(block * LANES, (block + 1) * LANES):
        queries = _queries_with(scratch.near_runs[first:], 1 << (run % LANES))
        leaves = _mark_leaves(search, segment, first, run, queries) if queries else 0
        pairs = (leaves | (leaves >> 1)) & _EVEN_LEAVES
        while pairs:
            leaf = run * LANES + lowest_bit(pairs)
            pairs &= pairs - 1
            upcoming = run * LANES + lowest_bit(pairs) if pairs else leaf
            queries = _queries_with(scratch.near_leaves, _FIRST_PAIR << (leaf % LANES))
            listed = filter_pair(search, segment, first, leaf, upcoming, queries, listed)
            if listed >= _SURVIVORS_AT_ONCE:
                refine(search, segment, block, listed, False)
                listed = 0
    if listed:
        refine(search, segment, block, listed, False)
