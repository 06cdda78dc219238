"""The rungs stored by leaf: for one query against many leaves, or many queries against two."""

from typing import Any

import numpy as np

from gemini.search.collect.stats import count_rows, count_time
from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import (
    BLOCK,
    LEAF_WORDS,
    halves,
    high_plane,
    rung_of,
    scales_of,
)
from gemini.search.searchers.ladder.products import add_products
from gemini.search.searchers.ladder.queries import (
    FACTOR,
    OFFSET,
    UNREAD,
    number,
    weights_of,
)
from gemini.search.searchers.ladder.rows import list_survivors
from gemini.search.searchers.ladder.state import FIRST_RUNG, GROUP, TREE, Search, SegmentArrays
from index_store.native import simd
from index_store.native.integers import bit_if
from index_store.native.intrinsics import CACHE_LINE, count_bits, lowest_bit, nanoseconds, prefetch
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

PAIR = 2 * LANES  # A group takes two leaves at a time, which halves its loads of weights.

_LEAVES_AHEAD = 32  # A leaf is fetched this many leaves before it is read.
_TESTS_PER_MASK = 64
_WORDS_PER_LINE = CACHE_LINE // 4
_IN_BLOCK = BLOCK - 1  # The bits of a row that give its place in its block.
_IN_SEGMENT = -1  # All its bits.
_PAYING_SHARE = 1 / 10  # A group's test costs about this share of a plane.


@inlined
def _unpack(plane: Array, leaf: int) -> Any:
    """A leaf's four-bit codes as bytes, in the order of a query's weights."""
    start = leaf * LEAF_WORDS
    a, e = halves(simd.load(plane, start))
    b, f = halves(simd.load(plane, start + LANES))
    c, g = halves(simd.load(plane, start + 2 * LANES))
    d, h = halves(simd.load(plane, start + 3 * LANES))
    return a, b, c, d, e, f, g, h


@inlined
def _terms(codes: Any, scales: Vector, weights: Any, offset: Any, factor: float, sums: Any) -> Any:
    """`sums` less twice the products of one plane."""
    products = simd.convert(add_products(simd.splat(offset), codes, weights), np.float32)
    return simd.multiply_add(scales * factor, products, sums)


@inlined
def _ceiling(limit: Any, error: float, query_norm_sq: Any) -> Any:
    """The most that a surviving point's squared bound, less `query_norm_sq`, can be."""
    return (limit + error) * (limit + error) - query_norm_sq


@inlined
def _fetch_leaf(plane: Array, sides: Array, leaf: int) -> None:
    """Start fetching one plane of a leaf, and its sides."""
    for at in range(0, LEAF_WORDS, _WORDS_PER_LINE):
        prefetch(plane, leaf * LEAF_WORDS + at)
    prefetch(sides, leaf * LANES)


@inlined
def _read_plane(search: Search, segment: SegmentArrays, query: int, plane: int, count: int) -> Any:
    """Add a plane to the sums of the listed leaves, and keep those in which a point survives.

    Returns how many leaves and points are left.
    """
    codes = segment.codes
    leaves = search.scratch.leaves
    sums = search.scratch.sums
    record = search.encoded.records[plane, query]
    mask = segment.live_rows.mask
    errors = codes.errors
    weights = weights_of(record)
    offset = record[OFFSET]
    factor = number(record, FACTOR)
    limit = search.scratch.limits[query]
    norm_sq = search.scratch.norms_sq[query]
    own = codes.planes[plane]
    sides = codes.sides[rung_of(codes.layout, plane)]
    unread = number(record, UNREAD)
    kept = 0
    points = 0
    # The first plane starts from the points' squared lengths, and the others from the sums so far.
    if plane == 0:
        before = codes.norms_sq
        row_bits = _IN_SEGMENT
    else:
        before = sums
        row_bits = _IN_BLOCK
    for leaf in leaves[: min(count, _LEAVES_AHEAD)]:
        _fetch_leaf(own, sides, leaf)
        prefetch(before, (leaf * LANES) & row_bits)
    # Stores to places that depend on a test would hold up the loads behind them, so the results
    # are gathered in a mask, and the list is closed up afterwards.
    for first in range(0, count, _TESTS_PER_MASK):
        surviving = 0
        for slot in range(first, min(first + _TESTS_PER_MASK, count)):
            ahead = leaves[np.uint64(min(slot + _LEAVES_AHEAD, count - 1))]
            _fetch_leaf(own, sides, ahead)
            prefetch(before, (ahead * LANES) & row_bits)
            leaf = leaves[np.uint64(slot)]
            side = simd.load(sides, leaf * LANES)
            earlier = simd.load(before, (leaf * LANES) & row_bits)
            after = _terms(_unpack(own, leaf), scales_of(side), weights, offset, factor, earlier)
            simd.store(sums, (leaf * LANES) & _IN_BLOCK, after)
            ceiling = _ceiling(limit, errors[np.uint64(leaf)], norm_sq)
            near = simd.at_most(simd.multiply_add(side, unread, after), ceiling)
            near &= mask[np.uint64(leaf)]
            surviving |= bit_if(near != 0, slot - first)
            points += count_bits(near)
        while surviving:
            leaves[np.uint64(kept)] = leaves[np.uint64(first + lowest_bit(surviving))]
            surviving &= surviving - 1
            kept += 1
    return kept, points


@inlined
def _list_leaf(
    search: Search, segment: SegmentArrays, query: int, leaf: int, sums: Array, listed: int
) -> int:
    """Add the live points that survive a leaf's last plane to the `listed` survivors."""
    scratch = search.scratch
    codes = segment.codes
    side = simd.load(codes.sides, (rung_of(codes.layout, len(codes.planes) - 1), leaf * LANES))
    unread = number(search.encoded.records[-2, query], UNREAD)
    ceiling = _ceiling(
        scratch.limits[query], codes.errors[np.uint64(leaf)], scratch.norms_sq[query]
    )
    near = simd.at_most(simd.multiply_add(side, unread, simd.load(sums, 0)), ceiling)
    near &= segment.live_rows.mask[np.uint64(leaf)]
    return list_survivors(search, codes, listed, query, leaf, near, sums)


@inlined
def _count_live(search: Search, segment: SegmentArrays, count: int) -> int:
    """The live rows of the listed leaves if the query is being explained, and otherwise 0."""
    if not len(search.stats.totals):
        return 0
    live = 0
    for leaf in search.scratch.leaves[:count]:
        live += count_bits(segment.live_rows.mask[leaf])
    return live


@subroutine
def filter_leaves(
    search: Search, segment: SegmentArrays, query: int, count: int
) -> tuple[int, int]:
    """Take one query through the `count` listed leaves of a block, a plane at a time.

    Returns how many survivors it has listed, and how many planes of leaves it has read.
    """
    scratch = search.scratch
    stats = search.stats
    layout = segment.codes.layout
    began = nanoseconds(stats.clock)
    work_done = 0
    points = 0
    count_rows(stats, TREE, 0, _count_live(search, segment, count))
    for plane in range(len(segment.codes.planes)):
        rung = rung_of(layout, plane)
        if plane == high_plane(layout, rung):
            examined = _count_live(search, segment, count)
            earlier = 0
        else:  # The high plane has counted this rung's rows, and this one corrects its count.
            examined = 0
            earlier = points
        work_done += count
        count, points = _read_plane(search, segment, query, plane, count)
        count_rows(stats, FIRST_RUNG + rung, examined, points - earlier)
        began = count_time(stats, FIRST_RUNG + rung, began)
        if not count:
            break
    listed = 0
    for slot in range(count):
        leaf = scratch.leaves[slot]
        sums = scratch.sums[(leaf * LANES) & _IN_BLOCK :]
        listed = _list_leaf(search, segment, query, leaf, sums, listed)
    return listed, work_done


@inlined
def _share_plane(
    search: Search, segment: SegmentArrays, first: int, leaf: int, plane: int, queries: int
) -> int:
    """Add a plane of two leaves, held in registers, to the sums of a group's `queries`.

    Returns a bit for each query for which a point survives.
    """
    codes = segment.codes
    scratch = search.scratch
    records = search.encoded.records[plane, first:]
    own = codes.planes[plane]
    sides = codes.sides[rung_of(codes.layout, plane)]
    left_codes = _unpack(own, leaf)
    left_side = simd.load(sides, leaf * LANES)
    right_codes = _unpack(own, leaf + 1)
    right_side = simd.load(sides, leaf * LANES + LANES)
    left_scales = scales_of(left_side)
    right_scales = scales_of(right_side)
    sums = scratch.sums
    if plane == 0:  # Every query starts from the same squared lengths.
        before = scratch.pair_norms_sq
        stride = 0
    else:
        before = sums
        stride = PAIR
    is_due = backoff.is_due(scratch.waits, plane)
    ceilings = scratch.ceilings
    waiting = queries
    dropped = 0
    while waiting:
        slot = lowest_bit(waiting)
        waiting &= waiting - 1
        record = records[np.uint64(slot)]
        weights = weights_of(record)
        offset = record[OFFSET]
        factor = number(record, FACTOR)
        left = simd.load(before, slot * stride)
        right = simd.load(before, slot * stride + LANES)
        unread = number(record, UNREAD)
        ceiling = ceilings[np.uint64(slot)]
        left = _terms(left_codes, left_scales, weights, offset, factor, left)
        right = _terms(right_codes, right_scales, weights, offset, factor, right)
        simd.store(sums, slot * PAIR, left)
        simd.store(sums, slot * PAIR + LANES, right)
        if is_due:
            left = simd.multiply_add(left_side, unread, left)
            right = simd.multiply_add(right_side, unread, right)
            near = simd.at_most(simd.minimum(left, right), ceiling)
            dropped |= bit_if(near == 0, slot)
    if is_due:
        backoff.learn(scratch.waits, plane, count_bits(queries), count_bits(dropped), _PAYING_SHARE)
    return queries ^ dropped


@subroutine
def filter_pair(
    search: Search,
    segment: SegmentArrays,
    first: int,
    leaf: int,
    upcoming: int,
    queries: int,
    listed: int,
) -> int:
    """Take a group's `queries`, a bit each from query `first` on, through `leaf` and the next.

    Their survivors join the `listed` ones. Returns how many those are now. The `upcoming` pair
    probably needs the same planes as this one, so those are fetched meanwhile.
    """
    scratch = search.scratch
    codes = segment.codes
    error = max(codes.errors[np.uint64(leaf)], codes.errors[np.uint64(leaf + 1)])
    for slot in range(0, GROUP, LANES):
        limits = simd.load(scratch.limits, first + slot)
        norms_sq = simd.load(scratch.norms_sq, first + slot)
        simd.store(scratch.ceilings, slot, _ceiling(limits, error, norms_sq))
    for side in range(2):  # A row that is not live is infinitely far.
        live = segment.live_rows.mask[np.uint64(leaf + side)]
        norms_sq = simd.load(codes.norms_sq, (leaf + side) * LANES)
        norms_sq = simd.where(live, norms_sq, simd.splat(np.float32(np.inf)))
        simd.store(scratch.pair_norms_sq, side * LANES, norms_sq)
    for plane in range(len(codes.planes)):
        sides = codes.sides[rung_of(codes.layout, plane)]
        _fetch_leaf(codes.planes[plane], sides, upcoming)
        _fetch_leaf(codes.planes[plane], sides, upcoming + 1)
        queries = _share_plane(search, segment, first, leaf, plane, queries)
        if not queries:
            break
    while queries:
        slot = lowest_bit(queries)
        queries &= queries - 1
        for side in range(2):
            sums = scratch.sums[slot * PAIR + side * LANES :]
            listed = _list_leaf(search, segment, first + slot, leaf + side, sums, listed)
    return listed
