"""The bound on DTW: a series' segment sums against those of the query's envelope (LB_PAA).

Every path pairs each step of a series with a value inside the query's envelope, so the distance
is at least that from the series to the envelope, seen as a box (LB_Keogh). Segment sums, each
divided by the root of its length, are an orthonormal projection with no negative weight: they
shorten that distance, and map the box into the box between the sums of its two corners.
"""

import math
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound, Features, QueryBoxes, enclosing_box
from gemini.bounds.scaling import unit_for
from gemini.metrics.dtw import DTW
from gemini.metrics.kernels.dtw import PreparedQuery, prepare_query, relative_error
from index_store.native.jit import frozen
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Arrays, Dense, Rows, checked_array

SEGMENTS = 16
_SAMPLE_NUMBERS = 1 << 16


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
        lows, highs = enclosing_box(points, points, errors)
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

    def query_boxes(self, queries: Rows) -> QueryBoxes:
        boxes = [self.box(prepare_query(query, self.band)) for query in cast(Dense, queries).values]
        lows, highs = np.array(boxes).swapaxes(0, 1)
        return QueryBoxes(lows, highs, np.zeros(len(queries)))  # `box` allows for the rounding.

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.radius(cutoff)
