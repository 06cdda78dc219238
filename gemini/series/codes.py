"""Where in its trail's box each window's point is, to one byte per axis.

A box is cut into 255 steps an axis and a point is noted by the nearest mark. Its exact place is
then within one step of that mark: half a step for the noting, a quarter for the point's own error
(see `MARGIN`), and far less for float64 rounding, as a box is at least one float32 spacing wide.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.native import simd
from index_store.native.jit import inlined, kernel
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

_STEPS = 255
MARGIN = 2 * _STEPS  # A box is widened by this many errors on each side.


# Gaps are shortened by the one and cut off at the other, so no square underflows or overflows.
_LEAST_GAP, _GREATEST_GAP = 2.0**-400, 2.0**400


@inlined
def add_gaps_sq(squares: Vector, above: Vector, below: Vector) -> Vector:
    """Add the squares of how far some intervals lie above or below others. NaN counts as 0."""
    gaps = simd.minimum(simd.maximum(simd.maximum(above, below) - _LEAST_GAP, 0.0), _GREATEST_GAP)
    return squares + gaps * gaps


@inlined
def gap_sq(own_low: Array, own_high: Array, low: Array, high: Array) -> float:
    """The squared distance between two boxes."""
    whole, squares = len(low) - len(low) % LANES, simd.splat(0.0)
    for axis in range(0, whole, LANES):
        above = simd.convert(simd.load(own_low, axis), np.float64) - simd.load(high, axis)
        below = simd.load(low, axis) - simd.convert(simd.load(own_high, axis), np.float64)
        squares = add_gaps_sq(squares, above, below)
    total: float = simd.total(squares)
    for axis in range(whole, len(low)):
        gap = max(own_low[axis] - high[axis], low[axis] - own_high[axis])
        total += min(max(gap - _LEAST_GAP, 0.0), _GREATEST_GAP) ** 2
    return total


@inlined
def gap_shrink(axes: int) -> float:
    """Makes a computed gap a lower bound: a square is rounded five times, the sum once per axis."""
    return 1 - 2 * (axes + 8) * ROUNDOFF_64


class Cells(NamedTuple):
    """The trails' boxes and their windows' marks. An infinite box says nothing."""

    lows: NDArray[np.float32]  # [trail, axis]
    highs: NDArray[np.float32]  # [trail, axis]
    marks: NDArray[np.uint8]  # [trail, axis, lane]


@inlined
def _scale(cells: Cells, trail: int, axis: int) -> tuple[float, float]:
    """The place of the first mark, and the step between marks."""
    low = float(np.float64(cells.lows[trail, axis]))
    return low, (np.float64(cells.highs[trail, axis]) - low) * (1 / _STEPS)


@kernel
def mark_points(points: Array, cells: Cells) -> None:
    """Fill in the marks of `points[trail, axis, lane]`."""
    for trail in range(len(points)):
        for axis in range(points.shape[1]):
            low, step = _scale(cells, trail, axis)
            marks = simd.rint((simd.load(points, (trail, axis, 0)) - low) * (1 / step))
            whole = simd.convert(simd.minimum(simd.maximum(marks, 0.0), _STEPS), np.int32)
            simd.store(cells.marks, (trail, axis, 0), simd.convert(whole, np.uint8))


@kernel
def nearest_windows(
    cells: Cells, rows: Array, low: Array, high: Array, radius: float, out: Array
) -> None:
    """For each row's trail, how far its windows' points are, at least, from the query's box.

    Marks are read only for the trails whose boxes are within the radius.
    """
    shrink = gap_shrink(len(low))
    for at in range(len(rows)):
        trail = rows[at]
        out[at] = math.sqrt(gap_sq(cells.lows[trail], cells.highs[trail], low, high)) * shrink
        if out[at] <= radius:
            squares = simd.splat(0.0)
            for axis in range(len(low)):
                first, step = _scale(cells, trail, axis)
                marks = simd.convert(simd.load(cells.marks, (trail, axis, 0)), np.float64)
                places = marks * step + first
                above, below = places - step - high[axis], simd.splat(low[axis]) - (places + step)
                squares = add_gaps_sq(squares, above, below)
            out[at] = max(out[at], math.sqrt(simd.smallest(squares)) * shrink)
