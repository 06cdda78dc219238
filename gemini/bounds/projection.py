"""The bound of a linear embedding: projected coordinates, then the length of what is left.

Let P be any matrix of spectral norm at most 1, and R the root of I - P'P. Then x -> (Px, Rx) keeps
lengths, so x -> (Px, |Rx|) is a contraction, and the *tail* |Rx| is sqrt(|x|^2 - |Px|^2). The rows
of P need not be exactly orthonormal, which in float32 they never are.
"""

import math
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound, Features
from gemini.bounds.scaling import Scaler, ScalerArrays, place
from gemini.metrics.families.euclidean_like import EuclideanLike
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_32, ROUNDOFF_64
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, add_prefix, checked_array, strip_prefix

# Axes are padded with zeros to a multiple of this.
AXIS_GROUP = 2 * LANES
# The columns of `Projected.extras`. The head error covers the coordinates without the tail.
TAIL, HEAD_ERROR, ERROR = 0, 1, 2

_CHAIN = 64  # Products are summed this many at a time, which keeps rounding small on wide data.
_ROWS_AT_ONCE, _PANELS_AT_ONCE = 16, 4


class Projector(NamedTuple):
    """A projection as kernels see it."""

    scaler: ScalerArrays
    panels: NDArray[np.float32]  # [panel, column * 16 + axis in the panel]; none keeps the columns
    keeps_tail: bool


class Placed(NamedTuple):
    """Vectors in the scaled space, as `place` gives them."""

    points: NDArray[np.float32]  # [row, column]
    lengths: NDArray[np.float64]  # [row], before rounding to float32
    errors: NDArray[np.float64]  # [row], likewise
    spare: NDArray[np.float64]  # [column]


class Projected(NamedTuple):
    """Projected vectors. The errors have 4 u of the length to spare for a caller's rounding."""

    coordinates: NDArray[np.float32]  # [row, padded axis]
    extras: NDArray[np.float32]  # [row, TAIL, HEAD_ERROR or ERROR]


@inlined
def _task(index: int, points: Array, panels: Array) -> tuple[int, int]:
    """The panel and row of one 16-axis product; past the end, the last one again."""
    return divmod(min(index, len(points) * len(panels) - 1), len(points))


@subroutine
def _multiply(points: Array, panels: Array, out: Array, offset: int) -> None:
    """out[:, offset:] = points @ axes.T, four products at a time to keep the multipliers busy."""
    zero = simd.splat(np.float32(0))
    for first in range(0, len(points) * len(panels), 4):
        panel_a, row_a = _task(first, points, panels)
        panel_b, row_b = _task(first + 1, points, panels)
        panel_c, row_c = _task(first + 2, points, panels)
        panel_d, row_d = _task(first + 3, points, panels)
        x_a, x_b, x_c, x_d = points[row_a], points[row_b], points[row_c], points[row_d]
        sum_a = sum_b = sum_c = sum_d = zero
        for start in range(0, len(x_a), _CHAIN):
            a = b = c = d = zero
            columns = range(np.uint64(start), np.uint64(min(start + _CHAIN, len(x_a))))
            if panel_a == panel_d:  # Then one load serves all four.
                for column in columns:
                    axes = simd.load(panels, (panel_a, column * np.uint64(LANES)))
                    a = simd.multiply_add(axes, x_a[column], a)
                    b = simd.multiply_add(axes, x_b[column], b)
                    c = simd.multiply_add(axes, x_c[column], c)
                    d = simd.multiply_add(axes, x_d[column], d)
            else:
                for column in columns:
                    at = column * np.uint64(LANES)
                    a = simd.multiply_add(simd.load(panels, (panel_a, at)), x_a[column], a)
                    b = simd.multiply_add(simd.load(panels, (panel_b, at)), x_b[column], b)
                    c = simd.multiply_add(simd.load(panels, (panel_c, at)), x_c[column], c)
                    d = simd.multiply_add(simd.load(panels, (panel_d, at)), x_d[column], d)
            sum_a, sum_b, sum_c, sum_d = sum_a + a, sum_b + b, sum_c + c, sum_d + d
        simd.store(out, (row_a, offset + panel_a * LANES), sum_a)
        simd.store(out, (row_b, offset + panel_b * LANES), sum_b)
        simd.store(out, (row_c, offset + panel_c * LANES), sum_c)
        simd.store(out, (row_d, offset + panel_d * LANES), sum_d)


@inlined
def _keep_columns(points: Array, out: Array) -> None:
    for row in range(len(points)):
        for column in range(out.shape[1]):
            out[row, column] = points[row, column] if column < points.shape[1] else 0


@inlined
def length_sq(coordinates: Array) -> float:
    """The squared length, summed in float64, of float32 coordinates in whole groups of 16."""
    squares = simd.splat(0.0)
    for axis in range(0, len(coordinates), LANES):
        wide = simd.convert(simd.load(coordinates, axis), np.float64)
        squares += wide * wide
    total: float = simd.total(squares)
    return total


@inlined
def _sum_of_magnitudes(coordinates: Array) -> float:
    magnitudes = simd.splat(0.0)
    for axis in range(0, len(coordinates), LANES):
        magnitudes += simd.convert(simd.absolute(simd.load(coordinates, axis)), np.float64)
    total: float = simd.total(magnitudes)
    return total


@subroutine
def place_rows(projector: Projector, rows: Array, kind: int, is_query: bool, out: Placed) -> None:
    """The first step of a projection."""
    point, points, lengths, errors = out.spare, out.points, out.lengths, out.errors
    for row in range(len(rows)):
        lengths[row], errors[row] = place(projector.scaler, rows[row], kind, is_query, point)
        for column in range(len(point)):
            points[row, column] = point[column]


@inlined
def n_pieces(projector: Projector) -> int:
    """How many pieces the second step has. Different threads may do them."""
    return max(-(-len(projector.panels) // _PANELS_AT_ONCE), 1)


@subroutine
def project_piece(projector: Projector, points: Array, piece: int, coordinates: Array) -> None:
    """Write some of the coordinates of placed points."""
    first = piece * _PANELS_AT_ONCE
    if len(projector.panels):
        panels = projector.panels[first : first + _PANELS_AT_ONCE]
        _multiply(points, panels, coordinates, first * LANES)
    else:
        _keep_columns(points, coordinates)


@subroutine
def write_extras(projector: Projector, rows: Placed, coordinates: Array, extras: Array) -> None:
    """The last step, once all coordinates are written."""
    width = rows.points.shape[1]
    # A product passes through at most `steps` roundings, counting the point's own to float32 and,
    # as one more, all of those in float64. So a coordinate is off by at most steps * u * |x| times
    # its axis's length, which is at most 1; 1.01 covers the terms of second order.
    steps = min(width, _CHAIN) + width // _CHAIN + 4
    for row, length in enumerate(rows.lengths):
        one_error, tail, tail_error = 1.01 * steps * ROUNDOFF_32 * length, 0.0, 0.0
        all_error = one_error * math.sqrt(min(coordinates.shape[1], width))
        if projector.keeps_tail:
            tail = math.sqrt(max(length * length - length_sq(coordinates[row]), 0.0))
            # The squared tail is off by at most `doubt`, and |a - b| = |a^2 - b^2| / (a + b).
            # Its last term covers the float64 roundings of both squared lengths.
            doubt = 2 * one_error * _sum_of_magnitudes(coordinates[row]) + all_error * all_error
            doubt += 4 * (width + 8) * ROUNDOFF_64 * length * length
            tail_error = doubt / tail if tail * tail > doubt else math.sqrt(doubt)
        head_error = rows.errors[row] * (1 + 8 * ROUNDOFF_32) + all_error + 6 * ROUNDOFF_32 * length
        extras[row, TAIL], extras[row, HEAD_ERROR] = tail, head_error
        extras[row, ERROR] = head_error + tail_error * (1 + 2 * ROUNDOFF_32)


@kernel
def _project(projector: Projector, rows: Array, kind: int, is_query: bool, out: Projected) -> None:
    width = len(projector.scaler.centre)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        count = min(len(rows) - first, _ROWS_AT_ONCE)
        points = np.empty((count, width), np.float32)
        few = Placed(points, np.empty(count), np.empty(count), np.empty(width))
        place_rows(projector, rows[first : first + count], kind, is_query, few)
        for piece in range(n_pieces(projector)):
            project_piece(projector, few.points, piece, out.coordinates[first:])
        write_extras(projector, few, out.coordinates[first:], out.extras[first:])


def _padded(axes: int) -> int:
    return -(-axes // AXIS_GROUP) * AXIS_GROUP


def project(projector: Projector, objects: Rows, is_query: bool, axes: int = 0) -> Projected:
    """The coordinates, tails and errors of objects or queries.

    With no panels, `axes` may say how many columns to keep.
    """
    raw, kind = cast(Dense, objects).raw
    axes = len(projector.panels) * LANES or axes or _padded(len(projector.scaler.centre))
    out = Projected(np.empty((len(raw), axes), np.float32), np.empty((len(raw), 3), np.float32))
    _project(projector, raw, kind, is_query, out)
    return out


def _contracting(axes: Array) -> NDArray[np.float32]:
    """Nearly orthonormal rows in float32, shrunk until their spectral norm is surely at most 1."""
    count, width = axes.shape
    # The squared norm is at most the largest absolute row sum of the Gram matrix (Gershgorin),
    # each of whose entries is off by at most 2 * width * u of that norm.
    norm_sq = np.abs(axes @ axes.T).sum(axis=1).max() * (1 + 4 * count * width * ROUNDOFF_64)
    # Rounding to float32 adds a matrix of Frobenius norm at most u * sqrt(count).
    shrink = (1 - 2 * ROUNDOFF_32 * math.sqrt(count)) / math.sqrt(max(norm_sq, 1.0))
    return np.asarray(axes * shrink, np.float32)


class Projection(Bound):
    """Orthonormal axes in a scaled space."""

    def __init__(self, scaler: Scaler, panels: Array, n_axes: int, keeps_tail: bool) -> None:
        self.scaler, self.n_axes, self.is_rotated = scaler, n_axes, len(panels) > 0
        self._panels, self._keeps_tail = frozen(panels), keeps_tail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scaler, self._panels, self.n_axes, self._keeps_tail)

    @cached_property
    def projector(self) -> Projector:
        """The form that kernels take."""
        return Projector(self.scaler.arrays, self._panels, self._keeps_tail)

    @classmethod
    def unrotated(cls, scaler: Scaler) -> Self:
        """Every column as an axis, for data that has no better ones."""
        return cls(scaler, np.empty((0, scaler.width * LANES), np.float32), scaler.width, False)

    @classmethod
    def onto(cls, scaler: Scaler, axes: Array, sample: Array) -> Self:
        """The projection on `axes`. It keeps the tail if the sample's is well above its error."""
        padded = np.zeros((_padded(len(axes)), scaler.width), np.float32)
        padded[: len(axes)] = _contracting(np.asarray(axes, np.float64))
        by_panel = padded.reshape(-1, LANES, scaler.width).transpose(0, 2, 1)
        panels = np.ascontiguousarray(by_panel).reshape(len(by_panel), -1)
        few = sample[:: len(sample) // 256 + 1]
        keeps_tail = np.square(few @ axes.T).sum() < 0.995 * np.square(few).sum()
        return cls(scaler, panels, len(axes), bool(keeps_tail))

    @classmethod
    def from_arrays(cls, metric: EuclideanLike, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        scaler = Scaler.from_arrays(metric, strip_prefix("frame", arrays))
        n_axes, keeps_tail = checked_array(arrays, "form", np.int64, 2).tolist()
        if not len(checked_array(arrays, "panels", np.float32, None, None)):
            return cls.unrotated(scaler)
        count = _padded(max(n_axes, 1)) // LANES
        panels = checked_array(arrays, "panels", np.float32, count, scaler.width * LANES)
        return cls(scaler, panels, max(n_axes, 1), bool(keeps_tail))

    def to_arrays(self) -> dict[str, Array]:
        form = np.array([self.n_axes, self._keeps_tail], np.int64)
        own: dict[str, Array] = {"panels": self._panels, "form": form}
        return own | add_prefix("frame", self.scaler.to_arrays())

    @property
    def n_coordinates(self) -> int:
        return self.n_axes + self._keeps_tail

    def embed(self, objects: Rows, is_query: bool) -> Features:
        coordinates, extras = project(self.projector, objects, is_query)
        tails = extras[:, TAIL : TAIL + self._keeps_tail]
        return Features(np.hstack([coordinates[:, : self.n_axes], tails]), extras[:, ERROR])

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.scaler.feature_radius(cutoff, queries, query)
