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
    scale_of,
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
from gemini.search.searchers.ladder.state import FIRST_RUNG, GROUP, TREE, Search, Segment
from index_store.native import simd
from index_store.native.intrinsics import CACHE_LINE, count_bits, lowest_bit, nanoseconds, prefetch
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

PAIR = 2 * LANES  # A group takes two leaves at a time, which halves its loads of weights.

_LEAVES_AHEAD = 32
_WORD = 64
_PAYING_SHARE = 1 / 10  # A group's test costs about this share of a plane.


@inlined
def _unpack(plane: Array, leaf: int) -> Any:
    """A leaf's four-bit codes as bytes, in the order of a query's weights."""
    start = leaf * LEAF_WORDS
    (a, e), (b, f) = halves(simd.load(plane, start)), halves(simd.load(plane, start + LANES))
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
    """A point survives if its squared bound, less `query_norm_sq`, is at most this."""
    return (limit + error) * (limit + error) - query_norm_sq


@inlined
def _fetch_leaf(plane: Array, sides: Array, leaf: int) -> None:
    """Start fetching one plane of a leaf, and its sides."""
    for at in range(0, LEAF_WORDS, CACHE_LINE // 4):
        prefetch(plane, leaf * LEAF_WORDS + at)
    prefetch(sides, leaf * LANES)


@inlined
def _read_plane(search: Search, segment: Segment, query: int, plane: int, count: int) -> Any:
    """Add a plane to the sums of the listed leaves, and keep those in which a point survives.

    Returns how many leaves and points are left.
    """
    codes, leaves, sums = segment.codes, search.scratch.leaves, search.scratch.sums
    record, mask, errors = (
        search.encoded.records[plane, query],
        segment.live_rows.mask,
        codes.errors,
    )
    weights, offset, factor = weights_of(record), record[OFFSET], number(record, FACTOR)
    limit, norm_sq = search.scratch.limits[query], search.scratch.norms_sq[query]
    own, sides = codes.planes[plane], codes.sides[rung_of(codes.layout, plane)]
    unread, kept, points = number(record, UNREAD), 0, 0
    before, wrap = (codes.norms_sq, -1) if plane == 0 else (sums, BLOCK - 1)
    for leaf in leaves[: min(count, _LEAVES_AHEAD)]:
        _fetch_leaf(own, sides, leaf)
        prefetch(before, leaf * LANES & wrap)
    # Stores to places that depend on a test would hold up the loads behind them, so the list is
    # closed up only after a word of tests.
    for first in range(0, count, _WORD):
        left = 0
        for slot in range(first, min(first + _WORD, count)):
            ahead = leaves[np.uint64(min(slot + _LEAVES_AHEAD, count - 1))]
            _fetch_leaf(own, sides, ahead)
            prefetch(before, ahead * LANES & wrap)
            leaf = leaves[np.uint64(slot)]
            side, earlier = simd.load(sides, leaf * LANES), simd.load(before, leaf * LANES & wrap)
            after = _terms(_unpack(own, leaf), scale_of(side), weights, offset, factor, earlier)
            simd.store(sums, leaf * LANES & BLOCK - 1, after)
            ceiling = _ceiling(limit, errors[np.uint64(leaf)], norm_sq)
            near = simd.at_most(simd.multiply_add(side, unread, after), ceiling)
            near &= mask[np.uint64(leaf)]
            left, points = left | (near != 0) << slot - first, points + count_bits(near)
        while left:
            leaves[np.uint64(kept)] = leaves[np.uint64(first + lowest_bit(left))]
            left &= left - 1
            kept += 1
    return kept, points


@inlined
def _list_leaf(
    search: Search, segment: Segment, query: int, leaf: int, sums: Array, listed: int
) -> int:
    """Add the live points that survive a leaf's last plane to the `listed` survivors."""
    scratch, codes = search.scratch, segment.codes
    side = simd.load(codes.sides, (rung_of(codes.layout, len(codes.planes) - 1), leaf * LANES))
    unread = number(search.encoded.records[-2, query], UNREAD)
    ceiling = _ceiling(
        scratch.limits[query], codes.errors[np.uint64(leaf)], scratch.norms_sq[query]
    )
    near = simd.at_most(simd.multiply_add(side, unread, simd.load(sums, 0)), ceiling)
    near &= segment.live_rows.mask[np.uint64(leaf)]
    return list_survivors(search, codes, listed, query, leaf, near, sums)


@inlined
def _count_live(search: Search, segment: Segment, count: int) -> int:
    """The live rows of the listed leaves if the query is being explained, and otherwise 0."""
    live = 0
    for leaf in search.scratch.leaves[: count if len(search.stats.totals) else 0]:
        live += count_bits(segment.live_rows.mask[leaf])
    return live


@subroutine
def filter_leaves(search: Search, segment: Segment, query: int, count: int) -> tuple[int, int]:
    """Take one query through the `count` listed leaves of a block, a plane at a time.

    Returns how many survivors it has listed, and how many planes of leaves it has read.
    """
    scratch, stats, layout = search.scratch, search.stats, segment.codes.layout
    began, work_done, points = nanoseconds(stats.clock), 0, 0
    count_rows(stats, TREE, 0, _count_live(search, segment, count))
    for plane in range(len(segment.codes.planes)):
        rung = rung_of(layout, plane)
        is_high = plane == high_plane(layout, rung)
        examined, earlier = (_count_live(search, segment, count), 0) if is_high else (0, points)
        work_done += count
        count, points = _read_plane(search, segment, query, plane, count)
        count_rows(stats, FIRST_RUNG + rung, examined, points - earlier)
        began = count_time(stats, FIRST_RUNG + rung, began)
        if not count:
            break
    listed = 0
    for slot in range(count):
        leaf = scratch.leaves[slot]
        sums = scratch.sums[leaf * LANES & BLOCK - 1 :]
        listed = _list_leaf(search, segment, query, leaf, sums, listed)
    return listed, work_done


@inlined
def _share_plane(
    search: Search, segment: Segment, first: int, leaf: int, plane: int, queries: int
) -> int:
    """Add a plane of two leaves, held in registers, to the sums of a group's `queries`.

    Returns a bit for each query for which a point survives.
    """
    codes, scratch, records = segment.codes, search.scratch, search.encoded.records[plane, first:]
    own, sides = codes.planes[plane], codes.sides[rung_of(codes.layout, plane)]
    left_codes, left_side = _unpack(own, leaf), simd.load(sides, leaf * LANES)
    right_codes, right_side = _unpack(own, leaf + 1), simd.load(sides, leaf * LANES + LANES)
    left_scales, right_scales, sums = scale_of(left_side), scale_of(right_side), scratch.sums
    before, stride = (scratch.pair_norms_sq, 0) if plane == 0 else (sums, PAIR)
    is_due, ceilings, waiting, out = (
        backoff.is_due(scratch.waits, plane),
        scratch.ceilings,
        queries,
        0,
    )
    while waiting:
        slot = lowest_bit(waiting)
        waiting &= waiting - 1
        record = records[np.uint64(slot)]
        weights, offset, factor = weights_of(record), record[OFFSET], number(record, FACTOR)
        left, right = simd.load(before, slot * stride), simd.load(before, slot * stride + LANES)
        unread, ceiling = number(record, UNREAD), ceilings[np.uint64(slot)]
        left = _terms(left_codes, left_scales, weights, offset, factor, left)
        right = _terms(right_codes, right_scales, weights, offset, factor, right)
        simd.store(sums, slot * PAIR, left)
        simd.store(sums, slot * PAIR + LANES, right)
        if is_due:
            left = simd.multiply_add(left_side, unread, left)
            right = simd.multiply_add(right_side, unread, right)
            out |= (simd.at_most(simd.minimum(left, right), ceiling) == 0) << slot
    if is_due:
        backoff.learn(scratch.waits, plane, count_bits(queries), count_bits(out), _PAYING_SHARE)
    return queries ^ out


@subroutine
def filter_pair(
    search: Search,
    segment: Segment,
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
    scratch, codes = search.scratch, segment.codes
    error = max(codes.errors[np.uint64(leaf)], codes.errors[np.uint64(leaf + 1)])
    for slot in range(0, GROUP, LANES):
        limits = simd.load(scratch.limits, first + slot)
        norms_sq = simd.load(scratch.norms_sq, first + slot)
        simd.store(scratch.ceilings, slot, _ceiling(limits, error, norms_sq))
    for side in range(2):  # A row that is not live is infinitely far.
        live, norms_sq = (
            segment.live_rows.mask[np.uint64(leaf + side)],
            simd.load(codes.norms_sq, (leaf + side) * LANES),
        )
        simd.store(
            scratch.pair_norms_sq,
            side * LANES,
            simd.where(live, norms_sq, simd.splat(np.float32(np.inf))),
        )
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
