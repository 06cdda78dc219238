"""Projected points as int8 codes, 32 coordinates a rung and 16 points a leaf.

A point x is replaced by x', its codes times a scale in each rung, followed by its tail. The stored
error e bounds the distance from x' to the exact point. Queries are coded likewise, so that the
exact points are at least |x' - q'| - e_x - e_q apart, and after any rung

    |x' - q'|^2 >= |x'|^2 + |q'|^2 - 2 (the products so far) - 2 r_x r_q,

where r is the length of what is still unread (Cauchy-Schwarz). The first rung is coded relative to
the centre of its *block* of 4096 points, which keeps errors small where points are dense.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import AXIS_GROUP, ERROR, HEAD_ERROR, TAIL, Projected, length_sq
from gemini.bounds.scaling import UNDERFLOW
from index_store.native import simd
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_32
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

RUNG = AXIS_GROUP
RUN = LANES * LANES  # The points under one node of the tree's lowest level.
BLOCK = LANES * RUN  # Those under one node of the next.
BIAS = 128  # Added to a point's codes, which are stored unsigned.
LEAF_PAIRS = LANES * LANES

# Lengths and errors grow by this share: room for 64 roundings to float32, of which summing a
# rung's squares takes 6 and testing a bound fewer than 8.
GROWTH = 1 + 64 * ROUNDOFF_32
# Scales and lengths are at least this, so that no product of two underflows.
_LEAST = 2.0**-60


class Codes(NamedTuple):
    """The coded points of a segment, padded to whole runs."""

    # [rung, leaf * 256 + j * 16 + point]: coordinate j in the low byte and j + 16 in the high one
    pairs: NDArray[np.uint16]
    # [rung, row]: at least the unread length; its low 16 bits are the scale's high ones
    sides: NDArray[np.float32]
    norms_sq: NDArray[np.float32]  # [row]
    slacks: NDArray[np.float32]  # [leaf]: the largest error of its points
    centres: NDArray[np.float32]  # [block, coordinate of the first rung]


class Quantised(NamedTuple):
    """One rung of one point. It stands for `scale` times the whole numbers `low` and `high`."""

    low: Vector
    high: Vector
    scale: float
    length_sq: float
    error_sq: float


@inlined
def quantise(low: Vector, high: Vector) -> Quantised:
    """Code 32 float32 coordinates.

    The magnitudes of a pair sum to at most 128, as `simd.dot_products` asks. The codes' length is
    at most 178 + sqrt(32) / 2 < 181, so a dot product of two is below 2^15, and summing it in int16
    is exact even if partial sums wrap around. The scale has 8 significant bits, so its product
    with a code, or with another scale, is exact.
    """
    pairs = simd.largest(simd.absolute(low) + simd.absolute(high))
    length = math.sqrt(simd.total(low * low + high * high))
    least = np.float32(max(pairs * (GROWTH / 127), length * (GROWTH / 178), _LEAST))
    scale = simd.reinterpret(np.int32((simd.reinterpret(least, np.int32) | 0xFFFF) + 1), np.float32)
    inverse = np.float32(1) / scale
    low_codes, high_codes = simd.rint(low * inverse), simd.rint(high * inverse)
    low_gaps, high_gaps = low - low_codes * scale, high - high_codes * scale
    codes_sq = np.float64(simd.total(low_codes * low_codes + high_codes * high_codes))
    error_sq = np.float64(simd.total(low_gaps * low_gaps + high_gaps * high_gaps))
    return Quantised(low_codes, high_codes, scale, codes_sq * scale * scale, error_sq)


@inlined
def unread_length(unread_sq: float) -> float:
    """The float32 length, rounded up, of what follows a rung."""
    return np.float32(max(math.sqrt(unread_sq) * GROWTH, _LEAST))  # type: ignore[return-value]


@inlined
def shrunk(norm_sq: float, rungs: int) -> float:
    """A squared length, less its share of the rounding of a bound.

    With N = |x'|^2 + |q'|^2, the products sum to at most N and no partial result exceeds 2 N. Each
    rung rounds a product and a partial result. The start, the end and taking |q'|^2 to either side
    of the test round fewer than 8 N more.
    """
    return norm_sq * (1 - (4 * rungs + 16) * ROUNDOFF_32)


@inlined
def quantisation_error_of(error_sq: float, norm_sq: float, projection_error: float) -> float:
    """How far a coded point may be from the exact one. Centring it rounded each coordinate once."""
    centring = 2 * ROUNDOFF_32 * math.sqrt(norm_sq)
    return (math.sqrt(error_sq) + centring + projection_error + UNDERFLOW) * GROWTH


@inlined
def tree_point(coordinates: Array, tail: float, head: int, point: Array) -> None:
    """Write the tree's 16 coordinates: the first `head`, then the length of all the others."""
    simd.store(point, 0, simd.load(coordinates, 0))
    point[head] = math.sqrt(
        np.float64(point[LANES - 1]) ** 2 + length_sq(coordinates[LANES:]) + np.float64(tail) ** 2
    )


@inlined
def _side(unread: float, scale: float) -> float:
    """The least float32 at or above `unread` whose low 16 bits are the high ones of `scale`."""
    bits = simd.reinterpret(unread, np.int32)
    word = bits & ~0xFFFF | simd.reinterpret(scale, np.int32) >> 16
    side: float = simd.reinterpret(np.int32(word + 0x10000 * (word < bits)), np.float32)
    return side


@subroutine
def _encode_point(coordinates: Array, extras: Array, row: int, codes: Codes, pairs: Array) -> None:
    leaf, lane, rungs = row // LANES, row % LANES, len(codes.pairs)
    norm_sq, error_sq = np.float64(extras[TAIL]) ** 2, 0.0
    for rung in range(rungs - 1, -1, -1):
        low, high = simd.load(coordinates, rung * RUNG), simd.load(coordinates, rung * RUNG + LANES)
        if rung == 0:
            low = low - simd.load(codes.centres, (row // BLOCK, 0))
            high = high - simd.load(codes.centres, (row // BLOCK, LANES))
        coded = quantise(low, high)
        both = simd.convert((coded.high + BIAS) * 256 + coded.low + BIAS, np.int32)
        simd.store(pairs, 0, both)
        for pair in range(LANES):
            codes.pairs[rung, leaf * LEAF_PAIRS + pair * LANES + lane] = pairs[pair]
        codes.sides[rung, row] = _side(unread_length(norm_sq), coded.scale)
        norm_sq += coded.length_sq
        error_sq += coded.error_sq
    codes.norms_sq[row] = shrunk(norm_sq, rungs)
    codes.slacks[leaf] = max(
        codes.slacks[leaf], quantisation_error_of(error_sq, norm_sq, extras[ERROR])
    )


@kernel
def encode(
    points: Projected, first: int, head: int, codes: Codes, corners: Any, spare: Any
) -> None:
    """Code the points that start at row `first`, and write their leaves' boxes.

    Their block's centre is set already, and their slacks are 0. `spare` is 16 int32 and twice 16
    float32.
    """
    (lows, highs), (pairs, point, errors) = corners, spare
    for at in range(len(points.coordinates)):
        coordinates, extras, leaf = points.coordinates[at], points.extras[at], (first + at) // LANES
        _encode_point(coordinates, extras, first + at, codes, pairs)
        tree_point(coordinates, extras[TAIL], head, point)
        simd.store(errors, 0, simd.splat(extras[HEAD_ERROR]))
        errors[head] = extras[ERROR]
        low = simd.load(point, 0) - simd.load(errors, 0)
        high = simd.load(point, 0) + simd.load(errors, 0)
        if at % LANES:
            low = simd.minimum(low, simd.load(lows, (leaf, 0)))
            high = simd.maximum(high, simd.load(highs, (leaf, 0)))
        simd.store(lows, (leaf, 0), low)
        simd.store(highs, (leaf, 0), high)
