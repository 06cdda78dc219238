"""Queries, coded as int8 weights for the segments of one projection."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import ERROR, TAIL, Projected
from gemini.bounds.scaling import ScalerArrays, feature_radius_of
from gemini.search.searchers.ladder.codes import (
    GROWTH,
    LOW_LENGTH,
    MIDDLE,
    ROW_CODE,
    RUNG,
    Layout,
    Quantised,
    high_plane,
    largest_magnitude,
    magnitude_of,
    quantise,
    scale_for,
    shrunk,
    total_error,
    tree_point,
    unread_length,
)
from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

_WEIGHT = 127  # The largest magnitude of a query's codes.

# A query has a record of int32 for each plane stored by leaf, and one for the rungs stored by row.
# It holds a plane's 32 weights, four to an item, and then:
OFFSET = 8  # what is added to the product of the weights with the stored codes;
FACTOR = 9  # the float32 that, with the point's scale, turns that sum into a term of the bound;
UNREAD = 10  # the float32 -2 r_q, where r_q is the length of all later rungs.
RECORD = 11

# The rows of `EncodedQueries.by_row`. The first four have an item for each word of the low planes:
FIRST_WEIGHTS, SECOND_WEIGHTS = 0, 1  # the weights of its low and of its high half-bytes;
OFFSETS, FACTORS = 2, 3  # as above, with each plane's offset in the first of its four items.
LATER_WEIGHTS = 4  # The weights of the rungs stored by row.
ROW_PARTS = 5

# The columns of `EncodedQueries.facts`:
LATER_SQ, LATER_ERROR_SQ = 0, 1  # the squared length and error of all rungs but the first;
BLOCK = 2  # the block for which the first rung is coded now;
NORM_SQ, CODING_ERROR = 3, 4  # the squared length and the error of the codes for that block;
CUTOFF, FEATURE_RADIUS = 5, 6  # the last cutoff, and the radius that it stands for.
FACTS = 7


class EncodedQueries(NamedTuple):
    """A tile of queries in every form that the ladder uses."""

    scaler: ScalerArrays
    layout: Layout
    vectors: NDArray[np.float64]  # [query, column]
    projected: Projected
    points: NDArray[np.float32]  # [query, axis of the tree]
    records: NDArray[np.int32]  # [plane, query, item]
    by_row: NDArray[np.int32]  # [query, part, word], padded with zeros to whole vectors
    facts: NDArray[np.float64]  # [query, column]


@inlined
def number(record: Array, item: int) -> float:
    """A float32 of a record."""
    value: float = simd.reinterpret(record[item], np.float32)
    return value


@inlined
def _bits(value: float) -> int:
    bits: int = simd.reinterpret(np.float32(value), np.int32)
    return bits


@inlined
def weights_of(record: Array) -> Any:
    """A record's weights, each four of them in every lane of a vector."""
    a, b, c, d = (
        simd.splat(record[0]),
        simd.splat(record[1]),
        simd.splat(record[2]),
        simd.splat(record[3]),
    )
    e, f, g, h = (
        simd.splat(record[4]),
        simd.splat(record[5]),
        simd.splat(record[6]),
        simd.splat(record[7]),
    )
    return a, b, c, d, e, f, g, h


@inlined
def _write_weights(words: Array, start: int, coded: Quantised) -> float:
    """Returns their sum."""
    simd.store_bytes(words, start, simd.convert(coded.first, np.int32))
    simd.store_bytes(words, start + 4, simd.convert(coded.second, np.int32))
    total: float = simd.total(coded.first + coded.second)
    return total


@subroutine
def _encode_rung(
    encoded: EncodedQueries, query: int, rung: int, first: Vector, second: Vector, later_sq: float
) -> Quantised:
    """Write what both planes of a rung need.

    The low plane's product is at most 16 times `allowance` (Cauchy-Schwarz). The high plane's
    offset adds that much, and the low plane's takes it back.
    """
    layout, scale = encoded.layout, scale_for(magnitude_of(first, second), _WEIGHT)
    coded, plane = quantise(first, second, scale), high_plane(layout, rung)
    allowance = int(LOW_LENGTH / 16 * GROWTH * math.sqrt(coded.length_sq) / scale) + 1
    high = encoded.records[plane, query]
    centring = -MIDDLE * int(_write_weights(high, 0, coded))
    high[OFFSET], high[FACTOR] = centring + allowance, _bits(-32 * scale)
    high[UNREAD] = _bits(-2 * unread_length(later_sq))
    if rung < layout.whole:
        low = encoded.records[plane + 1, query]
        _write_weights(low, 0, coded)
        low[OFFSET], low[FACTOR], low[UNREAD] = (
            centring - 16 * allowance,
            _bits(-2 * scale),
            high[UNREAD],
        )
    else:
        by_row, start = encoded.by_row[query], 4 * (rung - layout.whole)
        for word in range(4):
            by_row[FIRST_WEIGHTS, start + word] = high[word]
            by_row[SECOND_WEIGHTS, start + word] = high[4 + word]
            by_row[FACTORS, start + word] = _bits(-2 * scale)
        by_row[OFFSETS, start] = centring - 16 * allowance
    return coded


@subroutine
def prepare(encoded: EncodedQueries, query: int, head: int) -> None:
    """Code all of a projected query that is the same for every block."""
    coordinates, facts = encoded.projected.coordinates[query], encoded.facts[query]
    tail, by_row = encoded.projected.extras[query, TAIL], encoded.by_row[query]
    tree_point(coordinates, tail, head, encoded.points[query])
    for part in range(ROW_PARTS):
        for start in range(0, by_row.shape[1], LANES):
            simd.store(by_row, (part, start), simd.splat(np.int32(0)))
    by_leaf, record = encoded.layout.whole + encoded.layout.split, encoded.records[-1, query]
    rest, later_sq, error_sq, total = coordinates[by_leaf * RUNG :], np.float64(tail) ** 2, 0.0, 0.0
    scale = scale_for(largest_magnitude(rest), _WEIGHT)
    record[FACTOR], record[UNREAD] = _bits(-2 * scale), _bits(-2 * unread_length(later_sq))
    for start in range(0, len(rest), RUNG):
        coded = quantise(simd.load(rest, start), simd.load(rest, start + LANES), scale)
        total += _write_weights(by_row[LATER_WEIGHTS], start // 4, coded)
        later_sq, error_sq = later_sq + coded.length_sq, error_sq + coded.error_sq
    record[OFFSET] = -ROW_CODE * int(total)
    for rung in range(by_leaf - 1, 0, -1):
        first = simd.load(coordinates, rung * RUNG)
        second = simd.load(coordinates, rung * RUNG + LANES)
        coded = _encode_rung(encoded, query, rung, first, second, later_sq)
        later_sq, error_sq = later_sq + coded.length_sq, error_sq + coded.error_sq
    facts[LATER_SQ], facts[LATER_ERROR_SQ], facts[BLOCK] = later_sq, error_sq, -1
    facts[CUTOFF] = facts[FEATURE_RADIUS] = np.inf


@inlined
def encode_for_block(encoded: EncodedQueries, query: int, block: int, centre: Array) -> None:
    """Code a query's first rung relative to the centre of a block, numbered across segments."""
    coordinates, facts, layout = encoded.projected.coordinates, encoded.facts[query], encoded.layout
    if facts[BLOCK] == block:
        return
    first = simd.load(coordinates, (query, 0)) - simd.load(centre, 0)
    second = simd.load(coordinates, (query, LANES)) - simd.load(centre, LANES)
    coded = _encode_rung(encoded, query, 0, first, second, facts[LATER_SQ])
    norm_sq, error_sq = facts[LATER_SQ] + coded.length_sq, facts[LATER_ERROR_SQ] + coded.error_sq
    facts[NORM_SQ], facts[BLOCK] = shrunk(norm_sq, layout.whole + layout.split), block
    facts[CODING_ERROR] = total_error(error_sq, norm_sq, encoded.projected.extras[query, ERROR])


@inlined
def _feature_radius(encoded: EncodedQueries, query: int, cutoff: float) -> float:
    facts = encoded.facts[query]
    if cutoff != facts[CUTOFF]:
        facts[FEATURE_RADIUS] = feature_radius_of(encoded.scaler, cutoff, encoded.vectors[query])
        facts[CUTOFF] = cutoff
    radius: float = facts[FEATURE_RADIUS]
    return radius


@inlined
def box_limit(encoded: EncodedQueries, query: int, cutoff: float) -> float:
    """The squared distance beyond which a box of the tree holds nothing within the cutoff.

    The growth, squared, covers the 20 roundings of that distance.
    """
    radius = _feature_radius(encoded, query, cutoff) + encoded.projected.extras[query, ERROR]
    return np.float32((radius * GROWTH) ** 2)  # type: ignore[return-value]


@inlined
def code_limit(encoded: EncodedQueries, query: int, cutoff: float) -> float:
    """How far from the query's codes for this block an exact point within the cutoff can be."""
    radius = _feature_radius(encoded, query, cutoff) * GROWTH + encoded.facts[query, CODING_ERROR]
    return np.float32(radius)  # type: ignore[return-value]
