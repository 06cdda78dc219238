"""Projected points as integer codes, 32 coordinates per rung.

A point x is replaced by x', its codes times a scale in each rung, followed by its tail. The stored
error e bounds the distance from x' to the exact point. Queries are coded likewise, so that the
exact points are at least |x' - q'| - e_x - e_q apart, and after any rung

    |x' - q'|^2 >= |x'|^2 + |q'|^2 - 2 (the products so far) - 2 r_x r_q,

where r is the length of what is still unread (Cauchy-Schwarz).

The first rungs are stored by leaf, so that one instruction serves 16 points. Their codes have two
*planes*: the high four bits and the low four. The low plane's length is limited, and with it what
that plane can add to a product, so the high plane alone gives a bound. Most low planes and all the
later rungs are therefore stored by row, for the few points that get so far. The first rung is coded
relative to the centre of its *block* of 4096 points, which keeps errors small where they are dense.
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
CODES_PER_WORD = 4  # A word is an int32. It holds four codes, or four weights, of a byte each.
RUNG_WORDS = RUNG // CODES_PER_WORD  # A rung of one point, at a byte for each code.
PLANE_WORDS = RUNG_WORDS // 2  # A plane of one point, at half a byte.
LEAF_WORDS = PLANE_WORDS * LANES  # A plane of one leaf.

# A code stored by leaf is 16 (high - MIDDLE) + (low - MIDDLE), where both planes hold 0 to 15.
MIDDLE = 8
LEAF_CODE = 119  # The largest magnitude that this allows on both sides.
PLANE_BITS = 4
HIGH_WEIGHT = 1 << PLANE_BITS  # A step of the high plane is this many of the low one.
_LOW_HALF = 0x0F  # The bits of a byte.
_HIGH_HALF = 0xF0
_LOW_HALVES = 0x0F0F0F0F  # The low half of each byte of a word.
LOW_LENGTH = 28  # The most that `low - MIDDLE` may have as a vector. Its mean is 26.
ROW_CODE = 63  # The largest magnitude of a code stored by row. It is stored plus this.

# Lengths and errors grow by this share: it covers 64 roundings to float32, of which summing a
# rung's squares takes 6 and testing a bound fewer than 8.
GROWTH = 1 + 64 * ROUNDOFF_32
# Scales and lengths are at least this, so that no product of two underflows.
_LEAST = 2.0**-60

# A *side* is a float32 that holds two facts about a rung. Its value is at least the unread length,
# and its low 16 bits are the high ones of the rung's scale, whose other bits are 0.
_SCALE_BITS = 16
_LOW_BITS = (1 << _SCALE_BITS) - 1


class Layout(NamedTuple):
    """How many rungs there are of each kind, in this order."""

    whole: int  # Both planes are stored by leaf.
    split: int  # The high plane is stored by leaf and the low one by row.
    by_row: int  # The codes have 7 bits and one scale for all these rungs.


class Codes(NamedTuple):
    """The coded points of a segment, padded to whole runs."""

    layout: Layout
    # [plane, leaf * 64 + j * 16 + point]: byte b holds coordinate 4 j + b of the plane's rung in
    # its low half, and coordinate 16 + 4 j + b in its high half
    planes: NDArray[np.int32]
    # For each row, the four words j of each split rung's low plane, then eight words for each rung
    # stored by row. 16 more words follow the last row, since rows are read in whole vectors.
    rows: NDArray[np.int32]
    sides: NDArray[np.float32]  # [rung, row], with one side for all the rungs stored by row
    norms_sq: NDArray[np.float32]  # [row]
    errors: NDArray[np.float32]  # [leaf]: the largest error of its points
    centres: NDArray[np.float32]  # [block, coordinate of the first rung]


@inlined
def rung_of(layout: Layout, plane: int) -> int:
    """The rung of a plane that is stored by leaf."""
    return max(plane // 2, plane - layout.whole)


@inlined
def high_plane(layout: Layout, rung: int) -> int:
    """The high plane of a rung. If the rung is whole, its low plane is the next."""
    return rung + min(rung, layout.whole)


@inlined
def row_words(layout: Layout) -> int:
    """How many words of `Codes.rows` a row has."""
    return PLANE_WORDS * layout.split + RUNG_WORDS * layout.by_row


class Quantised(NamedTuple):
    """One rung of one point: the whole numbers that, times a scale, stand for its two halves."""

    first: Vector
    second: Vector
    length_sq: float
    error_sq: float


@inlined
def scale_for(magnitude: float, largest_code: int) -> float:
    """A scale of 8 significant bits, so that its product with a code or another scale is exact."""
    least = np.float32(max(magnitude * (GROWTH / largest_code), _LEAST))
    bits = np.int32((simd.reinterpret(least, np.int32) | _LOW_BITS) + 1)
    scale: float = simd.reinterpret(bits, np.float32)
    return scale


@inlined
def scales_of(sides: Vector) -> Vector:
    """The scale in each lane of a vector of sides."""
    return simd.reinterpret(simd.reinterpret(sides, np.int32) << _SCALE_BITS, np.float32)


@inlined
def scale_of(side: float) -> float:
    """The scale in one side."""
    bits = np.int32(simd.reinterpret(side, np.int32) << _SCALE_BITS)
    scale: float = simd.reinterpret(bits, np.float32)
    return scale


@inlined
def halves(words: Vector) -> tuple[Vector, Vector]:
    """The low and the high four bits of each byte, as bytes."""
    return words & _LOW_HALVES, (words >> PLANE_BITS) & _LOW_HALVES


@inlined
def magnitude_of(first: Vector, second: Vector) -> float:
    """The largest magnitude in a rung."""
    largest: float = simd.largest(simd.maximum(simd.absolute(first), simd.absolute(second)))
    return largest


@inlined
def largest_magnitude(coordinates: Array) -> float:
    """The largest magnitude in any number of rungs."""
    largest = simd.splat(np.float32(0))
    for start in range(0, len(coordinates), LANES):
        largest = simd.maximum(largest, simd.absolute(simd.load(coordinates, start)))
    return magnitude_of(largest, largest)


@inlined
def quantise(first: Vector, second: Vector, scale: float) -> Quantised:
    """Code 32 float32 coordinates."""
    inverse = np.float32(1) / scale
    first_codes = simd.rint(first * inverse)
    second_codes = simd.rint(second * inverse)
    first_gaps = first - first_codes * scale
    second_gaps = second - second_codes * scale
    codes_sq = np.float64(simd.total(first_codes * first_codes + second_codes * second_codes))
    error_sq = np.float64(simd.total(first_gaps * first_gaps + second_gaps * second_gaps))
    return Quantised(first_codes, second_codes, codes_sq * scale * scale, error_sq)


@inlined
def unread_length(unread_sq: float) -> float:
    """The float32 length, rounded up, of what follows a rung."""
    return np.float32(max(math.sqrt(unread_sq) * GROWTH, _LEAST))  # type: ignore[return-value]


@inlined
def shrunk(norm_sq: float, by_leaf: int) -> float:
    """A squared length, less its share of the rounding of a bound.

    Let N = |x'|^2 + |q'|^2. A rung's codes are at least 22 long unless they are the finest, so the
    allowance for its low plane is at most 2.6 times its share of N. The high planes' products thus
    sum to at most 4 N, the parts of the low ones' to at most 10 N, and no partial sum of a whole
    plane exceeds 6 N. Each rung rounds at most two partial sums, one for each plane; four low
    planes stored by row share theirs. The products, the adding up of each four, the start, the end
    and the test round fewer than 96 N more.
    """
    return norm_sq * (1 - (12 * by_leaf + 96) * ROUNDOFF_32)


@inlined
def total_error(error_sq: float, norm_sq: float, projection_error: float) -> float:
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
def _side(unread_sq: float, scale: float) -> float:
    """The least float32 above the unread length whose low 16 bits are the high ones of `scale`."""
    bits = simd.reinterpret(unread_length(unread_sq), np.int32)
    word = (bits & ~_LOW_BITS) | (simd.reinterpret(scale, np.int32) >> _SCALE_BITS)
    if word < bits:
        word += 1 << _SCALE_BITS
    side: float = simd.reinterpret(np.int32(word), np.float32)
    return side


@inlined
def _stored(codes: Vector) -> Vector:
    """Signed codes as bytes whose two halves are the high and the low plane."""
    return simd.convert(codes, np.int32) + (HIGH_WEIGHT + 1) * MIDDLE


@inlined
def _leaf_scale(first: Vector, second: Vector) -> float:
    """The finest scale, in steps of about 3%, at which the low plane is short enough."""
    magnitude = magnitude_of(first, second)
    while True:
        scale = scale_for(magnitude, LEAF_CODE)
        coded = quantise(first, second, scale)
        one = simd.convert(_stored(coded.first) & _LOW_HALF, np.float32) - MIDDLE
        other = simd.convert(_stored(coded.second) & _LOW_HALF, np.float32) - MIDDLE
        if simd.total(one * one + other * other) <= LOW_LENGTH**2 or not magnitude < np.inf:
            return scale
        magnitude = np.float32(scale * (LEAF_CODE * 1.02))  # type: ignore[assignment]


@inlined
def _write_plane(plane: Array, row: int, octets: Vector, words: Array) -> None:
    """Write a point's 16 bytes among those of its leaf. `words` is scratch space."""
    simd.store_bytes(words, 0, octets)
    for word in range(PLANE_WORDS):
        plane[np.uint64(row // LANES * LEAF_WORDS + word * LANES + row % LANES)] = words[word]


@subroutine
def _encode_point(coordinates: Array, extras: Array, row: int, codes: Codes, words: Array) -> None:
    """Write a point's codes, sides, squared length and error, from its last rung to its first."""
    layout = codes.layout
    norm_sq = np.float64(extras[TAIL]) ** 2
    error_sq = 0.0
    by_leaf = layout.whole + layout.split
    own = codes.rows[row * row_words(layout) :]
    if layout.by_row:
        rest = coordinates[by_leaf * RUNG :]
        scale = scale_for(largest_magnitude(rest), ROW_CODE)
        codes.sides[by_leaf, row] = _side(norm_sq, scale)
        for start in range(0, len(rest), RUNG):
            coded = quantise(simd.load(rest, start), simd.load(rest, start + LANES), scale)
            word = PLANE_WORDS * layout.split + start // CODES_PER_WORD
            simd.store_bytes(own, word, simd.convert(coded.first + ROW_CODE, np.int32))
            simd.store_bytes(
                own, word + RUNG_WORDS // 2, simd.convert(coded.second + ROW_CODE, np.int32)
            )
            norm_sq += coded.length_sq
            error_sq += coded.error_sq
    for rung in range(by_leaf - 1, -1, -1):
        first = simd.load(coordinates, rung * RUNG)
        second = simd.load(coordinates, rung * RUNG + LANES)
        if rung == 0:
            first = first - simd.load(codes.centres, (row // BLOCK, 0))
            second = second - simd.load(codes.centres, (row // BLOCK, LANES))
        scale = _leaf_scale(first, second)
        plane = high_plane(layout, rung)
        coded = quantise(first, second, scale)
        first = _stored(coded.first)
        second = _stored(coded.second)
        high = (first >> PLANE_BITS) | (second & _HIGH_HALF)
        low = (first & _LOW_HALF) | (second << PLANE_BITS)
        _write_plane(codes.planes[plane], row, high, words)
        if rung < layout.whole:
            _write_plane(codes.planes[plane + 1], row, low, words)
        else:
            simd.store_bytes(own, PLANE_WORDS * (rung - layout.whole), low)
        codes.sides[rung, row] = _side(norm_sq, scale)
        norm_sq += coded.length_sq
        error_sq += coded.error_sq
    codes.norms_sq[row] = shrunk(norm_sq, by_leaf)
    error = total_error(error_sq, norm_sq, extras[ERROR])
    codes.errors[row // LANES] = max(codes.errors[row // LANES], error)


@kernel
def encode(
    points: Projected, first: int, head: int, codes: Codes, corners: Any, spare: Any
) -> None:
    """Code the points that start at row `first`, and write their leaves' boxes.

    Their block's centre is set already, and their errors are 0. `spare` is 4 int32 and twice 16
    float32.
    """
    lows, highs = corners
    words, point, errors = spare
    for at in range(len(points.coordinates)):
        coordinates = points.coordinates[at]
        extras = points.extras[at]
        leaf = (first + at) // LANES
        _encode_point(coordinates, extras, first + at, codes, words)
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
