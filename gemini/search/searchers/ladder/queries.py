"""Queries, coded for one segment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import ERROR, TAIL, Projected
from gemini.bounds.scaling import Placement, reach_of
from gemini.search.searchers.ladder.codes import (
    BIAS,
    GROWTH,
    RUNG,
    Quantised,
    quantise,
    shrunk,
    slack_of,
    tree_point,
    unread_length,
)
from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES
from index_store.rows import Array

# In `Probes.terms`: what the points' bias adds to a dot product, -2 scale, and -2 unread length.
OFFSET, FACTOR, UNREAD = 0, 1, 2
# In `Probes.facts`. LATER covers the rungs after the first; the next two depend on the BLOCK.
LATER_SQ, LATER_ERROR_SQ, NORM_SQ, SLACK, BLOCK, CUTOFF, REACH, FACTS = range(8)


class Probes(NamedTuple):
    """A tile of queries in every form that the ladder uses. The first index is the query."""

    vectors: NDArray[np.float64]
    projected: Projected
    points: NDArray[np.float32]  # In the tree's coordinates.
    weights: NDArray[np.uint32]  # [query, rung, pair], as `simd.dot_products` takes them
    terms: NDArray[np.float32]  # [query, rung, OFFSET, FACTOR or UNREAD]
    facts: NDArray[np.float64]


@inlined
def _set_rung(probes: Probes, query: int, rung: int, coded: Quantised) -> None:
    low, high = simd.convert(coded.low, np.int32), simd.convert(coded.high, np.int32)
    pair = simd.reinterpret(low & 255 | (high & 255) << 8, np.uint32)
    simd.store(probes.weights, (query, rung, 0), pair | pair << 16)
    probes.terms[query, rung, OFFSET] = BIAS * simd.total(coded.low + coded.high)
    probes.terms[query, rung, FACTOR] = -2 * coded.scale


@subroutine
def prepare(probes: Probes, query: int, head: int) -> None:
    """Code all of a projected query that is the same for every block."""
    coordinates, facts = probes.projected.coordinates[query], probes.facts[query]
    tail = probes.projected.extras[query, TAIL]
    tree_point(coordinates, tail, head, probes.points[query])
    later_sq, error_sq = np.float64(tail) ** 2, 0.0
    for rung in range(probes.weights.shape[1] - 1, 0, -1):
        start = rung * RUNG
        coded = quantise(simd.load(coordinates, start), simd.load(coordinates, start + LANES))
        _set_rung(probes, query, rung, coded)
        probes.terms[query, rung, UNREAD] = -2 * unread_length(later_sq)
        later_sq += coded.length_sq
        error_sq += coded.error_sq
    probes.terms[query, 0, UNREAD] = -2 * unread_length(later_sq)
    facts[LATER_SQ], facts[LATER_ERROR_SQ], facts[BLOCK] = later_sq, error_sq, -1
    facts[CUTOFF] = facts[REACH] = np.inf


@inlined
def aim(probes: Probes, query: int, centres: Array, block: int) -> None:
    """Code a query's first rung relative to a block's centre."""
    coordinates, facts = probes.projected.coordinates, probes.facts[query]
    if facts[BLOCK] == block:
        return
    low = simd.load(coordinates, (query, 0)) - simd.load(centres, (block, 0))
    high = simd.load(coordinates, (query, LANES)) - simd.load(centres, (block, LANES))
    coded = quantise(low, high)
    _set_rung(probes, query, 0, coded)
    norm_sq, error_sq = facts[LATER_SQ] + coded.length_sq, facts[LATER_ERROR_SQ] + coded.error_sq
    facts[NORM_SQ], facts[BLOCK] = shrunk(norm_sq, probes.weights.shape[1]), block
    facts[SLACK] = slack_of(error_sq, norm_sq, probes.projected.extras[query, ERROR])


@inlined
def _reach(probes: Probes, query: int, frame: Placement, cutoff: float) -> float:
    facts = probes.facts[query]
    if cutoff != facts[CUTOFF]:
        facts[CUTOFF], facts[REACH] = cutoff, reach_of(frame, cutoff, probes.vectors[query])
    reach: float = facts[REACH]
    return reach


@inlined
def box_limit(probes: Probes, query: int, frame: Placement, cutoff: float) -> float:
    """The squared gap beyond which a box of the tree holds nothing within the cutoff.

    The growth, squared, covers the 20 roundings of a gap.
    """
    radius = _reach(probes, query, frame, cutoff) + probes.projected.extras[query, ERROR]
    return np.float32((radius * GROWTH) ** 2)  # type: ignore[return-value]


@inlined
def code_limit(probes: Probes, query: int, frame: Placement, cutoff: float) -> float:
    """How far from the aimed query's codes an exact point within the cutoff can be."""
    radius = _reach(probes, query, frame, cutoff) * GROWTH + probes.facts[query, SLACK]
    return np.float32(radius)  # type: ignore[return-value]
