"""Queries, coded for one segment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import ERROR, TAIL, Projected
from gemini.bounds.scaling import ScalerArrays, feature_radius_of
from gemini.search.searchers.ladder.codes import (
    BIAS,
    GROWTH,
    RUNG,
    Quantised,
    quantisation_error_of,
    quantise,
    shrunk,
    tree_point,
    unread_length,
)
from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES
from index_store.rows import Array

# The columns of `EncodedQueries.terms`, for each rung:
OFFSET = 0  # what the points' bias adds to a dot product;
FACTOR = 1  # -2 times the rung's scale;
UNREAD = 2  # -2 times the length of all later rungs.
# The columns of `EncodedQueries.facts`:
LATER_SQ, LATER_ERROR_SQ = 0, 1  # the squared length and error of all rungs but the first;
BLOCK = 2  # the block for which the first rung is coded now;
NORM_SQ, QUANTISATION_ERROR = 3, 4  # the squared length and the error of the codes for that block;
CUTOFF, FEATURE_RADIUS = 5, 6  # the last cutoff, and the radius that it stands for.
FACTS = 7


class EncodedQueries(NamedTuple):
    """A tile of queries in every form that the ladder uses. The first index is the query."""

    vectors: NDArray[np.float64]
    projected: Projected
    points: NDArray[np.float32]  # In the tree's coordinates.
    weights: NDArray[np.uint32]  # [query, rung, pair], as `simd.dot_products` takes them
    terms: NDArray[np.float32]  # [query, rung, OFFSET, FACTOR or UNREAD]
    facts: NDArray[np.float64]


@inlined
def _set_rung(encoded: EncodedQueries, query: int, rung: int, coded: Quantised) -> None:
    low, high = simd.convert(coded.low, np.int32), simd.convert(coded.high, np.int32)
    pair = simd.reinterpret(low & 255 | (high & 255) << 8, np.uint32)
    simd.store(encoded.weights, (query, rung, 0), pair | pair << 16)
    encoded.terms[query, rung, OFFSET] = BIAS * simd.total(coded.low + coded.high)
    encoded.terms[query, rung, FACTOR] = -2 * coded.scale


@subroutine
def prepare(encoded: EncodedQueries, query: int, head: int) -> None:
    """Code all of a projected query that is the same for every block."""
    coordinates, facts = encoded.projected.coordinates[query], encoded.facts[query]
    tail = encoded.projected.extras[query, TAIL]
    tree_point(coordinates, tail, head, encoded.points[query])
    later_sq, error_sq = np.float64(tail) ** 2, 0.0
    for rung in range(encoded.weights.shape[1] - 1, 0, -1):
        start = rung * RUNG
        coded = quantise(simd.load(coordinates, start), simd.load(coordinates, start + LANES))
        _set_rung(encoded, query, rung, coded)
        encoded.terms[query, rung, UNREAD] = -2 * unread_length(later_sq)
        later_sq += coded.length_sq
        error_sq += coded.error_sq
    encoded.terms[query, 0, UNREAD] = -2 * unread_length(later_sq)
    facts[LATER_SQ], facts[LATER_ERROR_SQ], facts[BLOCK] = later_sq, error_sq, -1
    facts[CUTOFF] = facts[FEATURE_RADIUS] = np.inf


@inlined
def encode_for_block(encoded: EncodedQueries, query: int, centres: Array, block: int) -> None:
    """Code a query's first rung relative to a block's centre."""
    coordinates, facts = encoded.projected.coordinates, encoded.facts[query]
    if facts[BLOCK] == block:
        return
    low = simd.load(coordinates, (query, 0)) - simd.load(centres, (block, 0))
    high = simd.load(coordinates, (query, LANES)) - simd.load(centres, (block, LANES))
    coded = quantise(low, high)
    _set_rung(encoded, query, 0, coded)
    norm_sq, error_sq = facts[LATER_SQ] + coded.length_sq, facts[LATER_ERROR_SQ] + coded.error_sq
    facts[NORM_SQ], facts[BLOCK] = shrunk(norm_sq, encoded.weights.shape[1]), block
    facts[QUANTISATION_ERROR] = quantisation_error_of(
        error_sq, norm_sq, encoded.projected.extras[query, ERROR]
    )


@inlined
def _feature_radius(
    encoded: EncodedQueries, query: int, scaler: ScalerArrays, cutoff: float
) -> float:
    facts = encoded.facts[query]
    if cutoff != facts[CUTOFF]:
        facts[CUTOFF], facts[FEATURE_RADIUS] = (
            cutoff,
            feature_radius_of(scaler, cutoff, encoded.vectors[query]),
        )
    feature_radius: float = facts[FEATURE_RADIUS]
    return feature_radius


@inlined
def box_limit(encoded: EncodedQueries, query: int, scaler: ScalerArrays, cutoff: float) -> float:
    """The squared gap beyond which a box of the tree holds nothing within the cutoff.

    The growth, squared, covers the 20 roundings of a gap.
    """
    radius = (
        _feature_radius(encoded, query, scaler, cutoff) + encoded.projected.extras[query, ERROR]
    )
    return np.float32((radius * GROWTH) ** 2)  # type: ignore[return-value]


@inlined
def code_limit(encoded: EncodedQueries, query: int, scaler: ScalerArrays, cutoff: float) -> float:
    """How far from the query's codes an exact point within the cutoff can be."""
    radius = (
        _feature_radius(encoded, query, scaler, cutoff) * GROWTH
        + encoded.facts[query, QUANTISATION_ERROR]
    )
    return np.float32(radius)  # type: ignore[return-value]
