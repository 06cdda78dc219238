"""The survivors of a block's leaves, one by one, through the codes that are stored by row."""

import math
from typing import Any

import numpy as np

from gemini.search.collect import node_heap
from gemini.search.searchers.ladder import backoff
from gemini.search.searchers.ladder.codes import (
    BLOCK,
    CODES_PER_WORD,
    PLANE_WORDS,
    RUNG,
    Codes,
    halves,
    row_words,
    scale_of,
    scales_of,
)
from gemini.search.searchers.ladder.products import add_products
from gemini.search.searchers.ladder.queries import (
    BY_ROW_OFFSET,
    FACTOR,
    FACTORS,
    FIRST_WEIGHTS,
    LATER_WEIGHTS,
    OFFSETS,
    SECOND_WEIGHTS,
    UNREAD,
    number,
)
from gemini.search.searchers.ladder.state import LOW_PLANES, Search, SegmentArrays
from index_store.native import simd
from index_store.native.integers import one_if
from index_store.native.intrinsics import lowest_bit, prefetch
from index_store.native.jit import inlined
from index_store.native.simd import LANES
from index_store.rows import Array

_WORDS_AHEAD = 128  # The processor fetches the rest of longer codes by itself.
_OVERHEAD_BYTES = 100  # Reading so many takes about as long as the fixed work of a test.
# A stored code times a weight is at most 126 * 127, so int32 holds the sum of 2**17 such products.
_WORDS_PER_SUM = (1 << 17) // CODES_PER_WORD


@inlined
def list_survivors(
    search: Search, codes: Codes, listed: int, query: int, leaf: int, points: int, sums: Array
) -> int:
    """Add a leaf's `points`, a bit each, to the `listed` keys. Returns how many those are now.

    A key holds the point's sum, its query, and its row in the block. Its codes are fetched now,
    so that they arrive while other leaves are read.
    """
    keys = search.scratch.survivors
    rows = codes.rows
    width = row_words(codes.layout)
    prefetch(codes.sides, (len(codes.sides) - 1, leaf * LANES))
    while points:
        lane = lowest_bit(points)
        points &= points - 1
        row = leaf * LANES + lane
        item = query * BLOCK + row % BLOCK
        keys[np.uint64(listed)] = node_heap.make_key(sums[np.uint64(lane)], item)
        listed += 1
        line_start = (row * width) & -LANES  # Rounded down to a multiple of LANES.
        for word in range(line_start, row * width + min(width, _WORDS_AHEAD), LANES):
            prefetch(rows, word)
    return listed


@inlined
def query_of(key: int) -> int:
    """The query of a survivor's key."""
    return node_heap.item_of(key) // BLOCK


@inlined
def row_of(key: int, block: int) -> int:
    """The segment's row of a survivor's key."""
    return block * BLOCK + node_heap.item_of(key) % BLOCK


@inlined
def _sum_of_products(
    rows: Array, first: int, by_row: Array, query: Any, start: int, stop: int
) -> int:
    """The product of a query's weights with the codes at `rows[first:]`, over a span of words."""
    products = simd.splat(np.int32(0))
    word = start
    while word < stop:
        weights = simd.load(by_row, (query, LATER_WEIGHTS, word))
        products = add_products(products, (simd.load(rows, first + word),), (weights,))
        word += LANES
    total: int = simd.integer_total(products)
    return total


@inlined
def _add_later_rungs(search: Search, codes: Codes, block: int, count: int) -> None:
    """Turn the survivors' sums into squared bounds, with the rungs that are stored by row."""
    keys = search.scratch.survivors
    norms_sq = search.scratch.norms_sq
    records = search.encoded.records[-1]
    by_row = search.encoded.by_row
    facts = search.encoded.facts
    sides = codes.sides[-1]
    rows = codes.rows
    width = row_words(codes.layout)
    low_words = PLANE_WORDS * codes.layout.split
    n_words = width - low_words
    for at in range(count):
        key = keys[at]
        query = np.uint64(query_of(key))
        row = row_of(key, block)
        first = row * width + low_words
        product = np.int64(facts[query, BY_ROW_OFFSET])
        product += _sum_of_products(rows, first, by_row, query, 0, min(n_words, _WORDS_PER_SUM))
        for start in range(_WORDS_PER_SUM, n_words, _WORDS_PER_SUM):
            stop = min(n_words, start + _WORDS_PER_SUM)
            product += _sum_of_products(rows, first, by_row, query, start, stop)
        record = records[query]
        side = sides[np.uint64(row)]
        bound_sq = node_heap.priority_of(key) + (side * number(record, UNREAD) + norms_sq[query])
        bound_sq += scale_of(side) * number(record, FACTOR) * np.float32(product)
        keys[at] = node_heap.make_key(bound_sq, node_heap.item_of(key))


@inlined
def _add_low_planes(search: Search, codes: Codes, block: int, count: int) -> None:
    """Tighten the survivors' squared bounds by the low planes that are stored by row.

    Each plane fills a quarter of a vector.
    """
    keys = search.scratch.survivors
    by_row = search.encoded.by_row
    rows = codes.rows
    width = row_words(codes.layout)
    last = len(codes.sides) - 1
    for start in range(0, PLANE_WORDS * codes.layout.split, LANES):
        rung = codes.layout.whole + start // PLANE_WORDS
        a = codes.sides[rung]
        b = codes.sides[min(rung + 1, last)]
        c = codes.sides[min(rung + 2, last)]
        d = codes.sides[min(rung + 3, last)]
        for at in range(count):
            key = keys[at]
            query = query_of(key)
            row = np.uint64(row_of(key, block))
            sides = simd.quarters(a[row], b[row], c[row], d[row])
            first = simd.load(by_row, (query, FIRST_WEIGHTS, start))
            second = simd.load(by_row, (query, SECOND_WEIGHTS, start))
            offsets = simd.load(by_row, (query, OFFSETS, start))
            factors = simd.reinterpret(simd.load(by_row, (query, FACTORS, start)), np.float32)
            words = simd.load(rows, np.int64(row) * width + start)
            products = add_products(offsets, halves(words), (first, second))
            terms = scales_of(sides) * factors * simd.convert(products, np.float32)
            bound_sq = node_heap.priority_of(key) + simd.total(terms)
            keys[at] = node_heap.make_key(bound_sq, node_heap.item_of(key))


@inlined
def _keep_near(search: Search, codes: Codes, block: int, count: int) -> int:
    """Drop the survivors whose squared bounds are beyond their limits. Returns how many stay."""
    keys = search.scratch.survivors
    limits = search.scratch.limits
    kept = 0
    for key in keys[:count]:
        error = codes.errors[np.uint64(row_of(key, block) // LANES)]
        limit = limits[np.uint64(query_of(key))] + error
        keys[np.uint64(kept)] = key  # Storing every key spares a branch that cannot be predicted.
        kept += one_if(node_heap.priority_of(key) <= limit * limit)
    return kept


@inlined
def _low_planes_share(segment: SegmentArrays) -> float:
    """About what a row's low planes cost, as a share of its true distance."""
    row_bytes: int = segment.computer.objects.shape[1]
    return (RUNG * segment.codes.layout.split + _OVERHEAD_BYTES) / (row_bytes + 2 * _OVERHEAD_BYTES)


@inlined
def finish_bounds(search: Search, segment: SegmentArrays, block: int, count: int) -> int:
    """Key the survivors by their least distance from their query's codes. Returns how many stay."""
    keys = search.scratch.survivors
    waits = search.scratch.waits
    codes = segment.codes
    zero: Any = np.float32(0)
    _add_later_rungs(search, codes, block, count)
    count = _keep_near(search, codes, block, count)
    # A range's candidates need no order, and most are hits, so the low planes may not pay.
    if codes.layout.split and (search.buffers.k or backoff.is_due(waits, LOW_PLANES)):
        _add_low_planes(search, codes, block, count)
        tested = count
        count = _keep_near(search, codes, block, count)
        backoff.learn(waits, LOW_PLANES, tested, tested - count, _low_planes_share(segment))
    for at in range(count):
        key = keys[at]
        coded = math.sqrt(max(node_heap.priority_of(key), zero))
        bound = max(coded - codes.errors[row_of(key, block) // LANES], zero)
        keys[at] = node_heap.make_key(bound, node_heap.item_of(key))
    return count
