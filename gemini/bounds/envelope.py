"""The bound on DTW: a series' segment sums against those of the query's envelope (LB_PAA).

Every path pairs each step of a series with a value inside the query's envelope, so the distance
is at least that from the series to the envelope, seen as a box (LB_Keogh). Segment sums, each
divided by the root of its length, are an orthonormal projection with no negative weight: they
shorten that distance, and map the box into the box between the sums of its two corners.
"""

import math
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound, Features
from gemini.bounds.scaling import unit_for
from gemini.metrics.dtw import DTW
from gemini.metrics.kernels.dtw import PreparedQuery, prepare_query, relative_error
from index_store.native import simd
from index_store.native.jit import frozen, inlined
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES, Vector
from index_store.rows import Array, Arrays, Dense, Rows, checked_array

SEGMENTS = 16
_SAMPLE_NUMBERS = 1 << 16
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


class Envelope(Bound):
    """Scaled segment sums of `(value - centre) * unit`, a form that float32 can hold."""

    def __init__(self, metric: DTW, length: int, count: int, centre: float, unit: float) -> None:
        self.length, self.band, self.centre, self.unit = length, metric.band(length), centre, unit
        count = min(count, length)
        self.edges = frozen(np.arange(count + 1) * length // count)
        self.weights = 1 / np.sqrt(np.diff(self.edges))

    @classmethod
    def fit(cls, metric: DTW, length: int, count: int | None, values: Array) -> Self:
        """A bound of `count` segments for series of `length` steps that hold such `values`."""
        stride = values.size // _SAMPLE_NUMBERS | 1
        sample = np.asarray(values.flat[::stride], np.float64)
        centre = float(np.median(sample))
        spreads = np.abs(sample[sample != centre] - centre)
        unit = unit_for(float(np.median(spreads))) if len(spreads) else 1.0
        return cls(metric, length, count or SEGMENTS, centre, unit)

    @classmethod
    def from_arrays(cls, metric: DTW, length: int, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        count, centre, unit = checked_array(arrays, "form", np.float64, 3).tolist()
        if not (1 <= count <= length and math.isfinite(centre) and 0 < unit < math.inf):
            raise ValueError("the array 'form' holds impossible values")
        return cls(metric, length, int(count), centre, unit)

    def to_arrays(self) -> dict[str, Array]:
        return {"form": np.array([self.n_coordinates, self.centre, self.unit])}

    @property
    def n_coordinates(self) -> int:
        return len(self.weights)

    def error(self, largest: Array) -> Array:
        """How far off the point of a series can be, given its largest centred, scaled magnitude.

        A term passes through a rounding for each step of its segment and four more, or underflows
        twice. The weighted magnitudes, as a vector, are no longer than the series, and that is at
        most sqrt(length) * largest.
        """
        steps = self.length // self.n_coordinates + 5
        growth = 2 * steps * ROUNDOFF_64 * math.sqrt(self.length)
        return growth * largest + 2 * self.length * SMALLEST_64

    def enclose(self, lows: Array, highs: Array, errors: Array) -> tuple[Array, Array]:
        """Computed corners, one box a row, moved out to hold the exact ones."""
        with np.errstate(all="ignore"):
            lows = np.nextafter(lows - errors[:, None], -np.inf)
            highs = np.nextafter(highs + errors[:, None], np.inf)
        is_known = np.isfinite(lows) & np.isfinite(highs)
        return np.where(is_known, lows, -np.inf), np.where(is_known, highs, np.inf)

    def _points(self, series: Array) -> Features:
        with np.errstate(all="ignore"):
            placed = (np.asarray(series, np.float64) - self.centre) * self.unit
            points = np.add.reduceat(placed, self.edges[:-1], axis=1) * self.weights
            errors = self.error(np.abs(placed).max(axis=1))
        overflowed = ~np.isfinite(points).all(axis=1)
        points[overflowed], errors[overflowed] = 0.0, np.inf
        return Features(points, errors)

    def box(self, prepared: PreparedQuery) -> tuple[Array, Array]:
        """The corners of a query's envelope. A series is within `radius` of it, or too far."""
        points, errors = self._points(np.stack([prepared.lower, prepared.upper]))
        lows, highs = self.enclose(points, points, errors)
        return lows[0], highs[1]

    def radius(self, cutoff: float) -> float:
        """How far from a query's box the point of a series within `cutoff` of it can be."""
        exact = cutoff * (1 + relative_error(self.length) + 4 * ROUNDOFF_64) + SMALLEST_64
        return exact * self.unit + SMALLEST_64

    def embed(self, objects: Rows, is_query: bool) -> Features:
        series = cast(Dense, objects).values
        points, errors = self._points(series)
        if is_query:
            # Where only a point will do, a query's error is the size of its box.
            for at, query in enumerate(series):
                low, high = self.box(prepare_query(query, self.band))
                with np.errstate(over="ignore"):
                    errors[at] += (high - low).sum() * (1 + 2 * (len(low) + 2) * ROUNDOFF_64)
        return Features(points, errors)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.radius(cutoff)
