"""The survivors of a block's leaves, one by one, through the codes that are stored by row."""

import math
from typing import Any

import numpy as np

from gemini.search.collect import node_heap
from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import BLOCK, Codes, halves, row_words, scale_of
from gemini.search.searchers.ladder.products import add_products
from gemini.search.searchers.ladder.queries import (
    FACTOR,
    FACTORS,
    FIRST_WEIGHTS,
    LATER_WEIGHTS,
    OFFSET,
    OFFSETS,
    SECOND_WEIGHTS,
    UNREAD,
    number,
)
from gemini.search.searchers.ladder.state import LOW_PLANES, Search, Segment
from index_store.native import simd
from index_store.native.intrinsics import lowest_bit, prefetch
from index_store.native.jit import inlined
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

_WORDS_AHEAD = 128  # The processor fetches the rest of longer codes by itself.
_OVERHEAD_BYTES = 100  # Reading so many takes about as long as the fixed work of a test.


@inlined
def list_survivors(
    search: Search, codes: Codes, listed: int, query: int, leaf: int, points: int, sums: Array
) -> int:
    """Add a leaf's `points`, a bit each, to the `listed` keys. Returns how many those are now.

    A key holds the point's sum, its query, and its row in the block. Its codes are fetched now,
    so that they arrive while other leaves are read.
    """
    keys, rows, width = search.scratch.survivors, codes.rows, row_words(codes.layout)
    prefetch(codes.sides, (len(codes.sides) - 1, leaf * LANES))
    while points:
        lane = lowest_bit(points)
        points &= points - 1
        row = leaf * LANES + lane
        item = query * BLOCK + row % BLOCK
        keys[np.uint64(listed)] = node_heap.make_key(sums[np.uint64(lane)], item)
        listed += 1
        for word in range(row * width & -LANES, row * width + min(width, _WORDS_AHEAD), LANES):
            prefetch(rows, word)
    return listed


@inlined
def query_of(key: int) -> int:
    """The query of a survivor's key."""
    return node_heap.item_of(key) // BLOCK


@inlined
def row_of(key: int, block: int) -> int:
    """The segment's row of a survivor's key."""
    return block * BLOCK + (key & BLOCK - 1)


@inlined
def _add_later_rungs(search: Search, codes: Codes, block: int, count: int) -> None:
    """Turn the survivors' sums into squared bounds, with the rungs that are stored by row."""
    keys, sides, norms_sq = search.scratch.survivors, codes.sides[-1], search.scratch.norms_sq
    records, by_row, rows = search.encoded.records[-1], search.encoded.by_row, codes.rows
    first, width = 4 * codes.layout.split, row_words(codes.layout)
    for at in range(count):
        key = keys[at]
        query, row = np.uint64(query_of(key)), row_of(key, block)
        record, side, products, word = records[query], sides[np.uint64(row)], _no_products(), 0
        while word < width - first:
            weights = simd.load(by_row, (query, LATER_WEIGHTS, word))
            later = simd.load(rows, row * width + first + word)
            products, word = add_products(products, (later,), (weights,)), word + LANES
        product = np.float32(simd.integer_total(products) + record[OFFSET])
        scale = simd.reinterpret(np.int32(simd.reinterpret(side, np.int32) << 16), np.float32)
        bound_sq = node_heap.priority_of(key) + (side * number(record, UNREAD) + norms_sq[query])
        bound_sq += scale * number(record, FACTOR) * product
        keys[at] = node_heap.make_key(bound_sq, node_heap.item_of(key))


@inlined
def _no_products() -> Vector:
    return simd.splat(np.int32(0))


@inlined
def _add_low_planes(search: Search, codes: Codes, block: int, count: int) -> None:
    """Tighten the survivors' squared bounds by the low planes that are stored by row.

    Each plane fills a quarter of a vector.
    """
    keys, by_row, rows = search.scratch.survivors, search.encoded.by_row, codes.rows
    width, last = row_words(codes.layout), len(codes.sides) - 1
    for start in range(0, 4 * codes.layout.split, LANES):
        rung = codes.layout.whole + start // 4
        a, b = codes.sides[rung], codes.sides[min(rung + 1, last)]
        c, d = codes.sides[min(rung + 2, last)], codes.sides[min(rung + 3, last)]
        for at in range(count):
            key = keys[at]
            query, row = query_of(key), np.uint64(row_of(key, block))
            sides = simd.quarters(a[row], b[row], c[row], d[row])
            first = simd.load(by_row, (query, FIRST_WEIGHTS, start))
            second = simd.load(by_row, (query, SECOND_WEIGHTS, start))
            offsets = simd.load(by_row, (query, OFFSETS, start))
            factors = simd.reinterpret(simd.load(by_row, (query, FACTORS, start)), np.float32)
            words = simd.load(rows, np.int64(row) * width + start)
            products = simd.convert(
                add_products(offsets, halves(words), (first, second)), np.float32
            )
            terms = simd.total(scale_of(sides) * factors * products)
            keys[at] = node_heap.make_key(
                node_heap.priority_of(key) + terms, node_heap.item_of(key)
            )


@inlined
def _keep_near(search: Search, codes: Codes, block: int, count: int) -> int:
    """Drop the survivors whose squared bounds are beyond their limits. Returns how many stay."""
    keys, limits, kept = search.scratch.survivors, search.scratch.limits, 0
    for key in keys[:count]:
        error = codes.errors[np.uint64(row_of(key, block) // LANES)]
        limit = limits[np.uint64(query_of(key))] + error
        keys[np.uint64(kept)] = key
        kept += node_heap.priority_of(key) <= limit * limit
    return kept


@inlined
def _low_planes_share(segment: Segment) -> float:
    """About what a row's low planes cost, as a share of its true distance."""
    row_bytes: int = segment.computer.objects.shape[1]
    return (32 * segment.codes.layout.split + _OVERHEAD_BYTES) / (row_bytes + 2 * _OVERHEAD_BYTES)


@inlined
def finish_bounds(search: Search, segment: Segment, block: int, count: int) -> int:
    """Key the survivors by their least distance from their query's codes. Returns how many stay."""
    keys, waits, codes = search.scratch.survivors, search.scratch.waits, segment.codes
    zero: Any = np.float32(0)
    _add_later_rungs(search, codes, block, count)
    count = _keep_near(search, codes, block, count)
    # A range's candidates need no order, and most are hits, so the low planes may not pay.
    if codes.layout.split and (search.buffers.k or backoff.is_due(waits, LOW_PLANES)):
        _add_low_planes(search, codes, block, count)
        tested, count = count, _keep_near(search, codes, block, count)
        backoff.learn(waits, LOW_PLANES, tested, tested - count, _low_planes_share(segment))
    for at in range(count):
        key = keys[at]
        coded = math.sqrt(max(node_heap.priority_of(key), zero))
        bound = max(coded - codes.errors[row_of(key, block) // LANES], zero)
        keys[at] = node_heap.make_key(bound, node_heap.item_of(key))
    return count
