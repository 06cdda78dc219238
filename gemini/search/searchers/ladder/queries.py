"""Queries, coded as int8 weights for the segments of one projection."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import ERROR, TAIL, Projected
from gemini.bounds.scaling import ScalerArrays, feature_radius_of
from gemini.search.searchers.ladder.codes import (
    CODES_PER_WORD,
    GROWTH,
    HIGH_WEIGHT,
    LOW_LENGTH,
    MIDDLE,
    PLANE_WORDS,
    ROW_CODE,
    RUNG,
    RUNG_WORDS,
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
# A plane's record starts with its 32 weights, four to an item. These items follow:
OFFSET = RUNG_WORDS  # What is added to the product of a plane's weights with the stored codes.
FACTOR = 9  # The float32 that, with the point's scale, turns that sum into a term of the bound.
UNREAD = 10  # The float32 -2 r_q, where r_q is the length of all later rungs.
RECORD = 11

# The rows of `EncodedQueries.by_row`. The first four have an item for each word of the low planes.
FIRST_WEIGHTS = 0  # The weights of the word's low half-bytes.
SECOND_WEIGHTS = 1  # The weights of its high half-bytes.
OFFSETS = 2  # Each plane's `OFFSET`, in the first of its four items.
FACTORS = 3  # Each plane's `FACTOR`, in all four.
LATER_WEIGHTS = 4  # The weights of the rungs stored by row.
ROW_PARTS = 5

# The columns of `EncodedQueries.facts`.
LATER_SQ = 0  # The squared length of all rungs but the first.
LATER_ERROR_SQ = 1  # Their squared error.
BLOCK = 2  # The block for which the first rung is coded now.
NORM_SQ = 3  # The squared length of the codes for that block.
CODING_ERROR = 4  # Their error.
CUTOFF = 5  # The last cutoff.
FEATURE_RADIUS = 6  # The radius that it stands for.
BY_ROW_OFFSET = 7  # The `OFFSET` of the rungs stored by row, which on wide vectors exceeds int32.
FACTS = 8
_NO_BLOCK = -1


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
    """The item of a record that `number` reads as `value`."""
    bits: int = simd.reinterpret(np.float32(value), np.int32)
    return bits


@inlined
def weights_of(record: Array) -> Any:
    """A record's weights, each four of them in every lane of a vector."""
    return (
        simd.splat(record[0]),
        simd.splat(record[1]),
        simd.splat(record[2]),
        simd.splat(record[3]),
        simd.splat(record[4]),
        simd.splat(record[5]),
        simd.splat(record[6]),
        simd.splat(record[7]),
    )


@inlined
def _write_weights(words: Array, start: int, coded: Quantised) -> float:
    """Write a rung's 32 weights, from word `start` on. Returns their sum."""
    simd.store_bytes(words, start, simd.convert(coded.first, np.int32))
    simd.store_bytes(words, start + RUNG_WORDS // 2, simd.convert(coded.second, np.int32))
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
    layout = encoded.layout
    scale = scale_for(magnitude_of(first, second), _WEIGHT)
    coded = quantise(first, second, scale)
    plane = high_plane(layout, rung)
    allowance = int(LOW_LENGTH / HIGH_WEIGHT * GROWTH * math.sqrt(coded.length_sq) / scale) + 1
    high = encoded.records[plane, query]
    centring = -MIDDLE * int(_write_weights(high, 0, coded))
    high[OFFSET] = centring + allowance
    high[FACTOR] = _bits(-2 * HIGH_WEIGHT * scale)
    high[UNREAD] = _bits(-2 * unread_length(later_sq))
    low_offset = centring - HIGH_WEIGHT * allowance
    if rung < layout.whole:
        low = encoded.records[plane + 1, query]
        _write_weights(low, 0, coded)
        low[OFFSET] = low_offset
        low[FACTOR] = _bits(-2 * scale)
        low[UNREAD] = high[UNREAD]
    else:
        by_row = encoded.by_row[query]
        start = PLANE_WORDS * (rung - layout.whole)
        for word in range(PLANE_WORDS):
            by_row[FIRST_WEIGHTS, start + word] = high[word]
            by_row[SECOND_WEIGHTS, start + word] = high[PLANE_WORDS + word]
            by_row[FACTORS, start + word] = _bits(-2 * scale)
        by_row[OFFSETS, start] = low_offset
    return coded


@subroutine
def prepare(encoded: EncodedQueries, query: int, head: int) -> None:
    """Code all of a projected query that is the same for every block."""
    coordinates = encoded.projected.coordinates[query]
    facts = encoded.facts[query]
    tail = encoded.projected.extras[query, TAIL]
    by_row = encoded.by_row[query]
    tree_point(coordinates, tail, head, encoded.points[query])
    for part in range(ROW_PARTS):
        for start in range(0, by_row.shape[1], LANES):
            simd.store(by_row, (part, start), simd.splat(np.int32(0)))
    by_leaf = encoded.layout.whole + encoded.layout.split
    record = encoded.records[-1, query]
    rest = coordinates[by_leaf * RUNG :]
    later_sq = np.float64(tail) ** 2
    error_sq = 0.0
    total = 0.0
    scale = scale_for(largest_magnitude(rest), _WEIGHT)
    record[FACTOR] = _bits(-2 * scale)
    record[UNREAD] = _bits(-2 * unread_length(later_sq))
    for start in range(0, len(rest), RUNG):
        coded = quantise(simd.load(rest, start), simd.load(rest, start + LANES), scale)
        total += _write_weights(by_row[LATER_WEIGHTS], start // CODES_PER_WORD, coded)
        later_sq += coded.length_sq
        error_sq += coded.error_sq
    facts[BY_ROW_OFFSET] = -ROW_CODE * total
    for rung in range(by_leaf - 1, 0, -1):
        first = simd.load(coordinates, rung * RUNG)
        second = simd.load(coordinates, rung * RUNG + LANES)
        coded = _encode_rung(encoded, query, rung, first, second, later_sq)
        later_sq += coded.length_sq
        error_sq += coded.error_sq
    facts[LATER_SQ] = later_sq
    facts[LATER_ERROR_SQ] = error_sq
    facts[BLOCK] = _NO_BLOCK
    facts[CUTOFF] = facts[FEATURE_RADIUS] = np.inf


@inlined
def encode_for_block(encoded: EncodedQueries, query: int, block: int, centre: Array) -> None:
    """Code a query's first rung relative to the centre of a block, numbered across segments."""
    coordinates = encoded.projected.coordinates
    facts = encoded.facts[query]
    layout = encoded.layout
    if facts[BLOCK] == block:
        return
    first = simd.load(coordinates, (query, 0)) - simd.load(centre, 0)
    second = simd.load(coordinates, (query, LANES)) - simd.load(centre, LANES)
    coded = _encode_rung(encoded, query, 0, first, second, facts[LATER_SQ])
    norm_sq = facts[LATER_SQ] + coded.length_sq
    error_sq = facts[LATER_ERROR_SQ] + coded.error_sq
    facts[NORM_SQ] = shrunk(norm_sq, layout.whole + layout.split)
    facts[BLOCK] = block
    facts[CODING_ERROR] = total_error(error_sq, norm_sq, encoded.projected.extras[query, ERROR])


@inlined
def _feature_radius(encoded: EncodedQueries, query: int, cutoff: float) -> float:
    """The radius in the projected space that a cutoff stands for. The last one is remembered."""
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
