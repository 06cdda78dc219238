"""Vectors as points of a Euclidean space, centred and scaled so that float32 can hold them."""

import math
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound, Features
from gemini.metrics.families.euclidean_like import FlatMetric, call_flatten, call_reach
from index_store.native import simd
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, expect, nested

SAMPLE_ROWS, SAMPLE_NUMBERS = 10_000, 1 << 24

# A typical point has length about 1. The squares of longer ones than this would near float32's
# largest number, 2**128, so they are placed at the origin with an infinite error.
LONGEST = 2.0**55
# Squares below float32's smallest normal number, 2**-126, lose bits. Lengths summed from up to
# 2**26 of them are off by less than this, so every error includes it.
UNDERFLOW = 2.0**-50
# A sample point this many times farther out than the median one would only distort the fit.
_OUTLIER = 1000


class Placement(NamedTuple):
    """A frame as kernels see it: a point is (flatten(vector) - centre) * unit."""

    flatten: int
    reach: int
    parameters: NDArray[np.float64]
    centre: NDArray[np.float64]
    unit: float


@subroutine
def place(frame: Placement, row: Array, kind: int, is_query: bool, point: Array) -> Any:
    """Write a vector's point. Returns its length and its error."""
    width = len(frame.centre)
    error = call_flatten(frame.flatten, (row, kind, is_query, frame.parameters, point[:width]))
    whole = width - width % LANES
    squares = simd.splat(0.0)
    for column in range(0, whole, LANES):
        offsets = (simd.load(point, column) - simd.load(frame.centre, column)) * frame.unit
        simd.store(point, column, offsets)
        squares += offsets * offsets
    length_sq = simd.total(squares)
    for column in range(whole, width):
        point[column] = (point[column] - frame.centre[column]) * frame.unit
        length_sq += point[column] * point[column]
    length = math.sqrt(length_sq)
    if length <= LONGEST:
        # The subtraction rounds once; the unit is a power of two.
        return length, error * frame.unit + 2 * ROUNDOFF_64 * length + UNDERFLOW
    for column in range(width):
        point[column] = 0.0
    return 0.0, math.inf


@inlined
def reach_of(frame: Placement, cutoff: float, query: Array) -> float:
    """The radius in the frame that a cutoff on the true distance stands for."""
    radius: float = call_reach(frame.reach, (cutoff, query, frame.parameters))
    return radius * frame.unit


@kernel
def _reach(frame: Placement, cutoff: float, query: Array) -> float:
    return reach_of(frame, cutoff, query)


@kernel
def _place_rows(frame: Placement, rows: Array, kind: int, is_query: bool, out: Features) -> None:
    for at in range(len(rows)):
        out.errors[at] = place(frame, rows[at], kind, is_query, out.points[at])[1]


@kernel
def _flatten_rows(flatten: int, parameters: Array, rows: Array, kind: int, out: Array) -> None:
    for at in range(len(rows)):
        call_flatten(flatten, (rows[at], kind, 0, parameters, out[at]))


def unit_for(size: float) -> float:
    """The power of two that scales `size` to about 1."""
    return math.ldexp(1.0, min(max(-math.frexp(size)[1], -1000), 1000))


class Frame:
    """The Euclidean space of one segment under a flat metric."""

    def __init__(self, metric: FlatMetric, parameters: Array, centre: Array, unit: float) -> None:
        self.metric = metric
        routines = metric.flatten_routine.address, metric.reach_routine.address
        self.placement = Placement(*routines, frozen(parameters), frozen(centre), unit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.metric, *self.placement[2:])

    @classmethod
    def fit(cls, metric: FlatMetric, objects: Rows) -> tuple[Self, NDArray[np.float64]]:
        """A frame for the objects, and the points of a sample of them without gross outliers."""
        dense = cast(Dense, objects)
        parameters = frozen(metric.flat_parameters(dense))
        sample = dense.sample(min(SAMPLE_ROWS, max(SAMPLE_NUMBERS // dense.width, 16)))
        points = np.empty((len(sample), metric.flat_width(dense.width)))
        _flatten_rows(metric.flatten_routine.address, parameters, *sample.raw, points)
        few = points[:: len(points) // 64 + 1]
        median = np.partition(few, len(few) // 2, axis=0)[len(few) // 2]
        points -= median
        spreads = np.maximum(points.max(axis=1), -points.min(axis=1))
        typical = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        if (spreads > _OUTLIER * typical).any():
            points = points[spreads <= max(_OUTLIER * typical, spreads.min())]
        unit = unit_for(typical)
        points *= unit
        mean = points.mean(axis=0)
        points -= mean
        return cls(metric, parameters, median + mean / unit, unit), points

    @classmethod
    def from_arrays(cls, metric: FlatMetric, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        width = cast(int, metric.width)
        count = len(metric.flat_parameters(Dense(np.zeros((1, width)))))
        parameters = expect(arrays, "parameters", np.float64, count)
        centre = expect(arrays, "centre", np.float64, metric.flat_width(width))
        return cls(metric, parameters, centre, float(expect(arrays, "unit", np.float64, 1)[0]))

    def to_arrays(self) -> dict[str, Array]:
        """The frame as plain arrays."""
        _, _, parameters, centre, unit = self.placement
        return {"parameters": parameters, "centre": centre, "unit": np.array([unit])}

    @property
    def width(self) -> int:
        """How many coordinates a point has."""
        return len(self.placement.centre)

    def place(self, objects: Rows, is_query: bool) -> Features:
        """The points of objects or queries."""
        placed = Features(np.empty((len(objects), self.width)), np.empty(len(objects)))
        _place_rows(self.placement, *cast(Dense, objects).raw, is_query, placed)
        return placed

    def reach(self, cutoff: float, queries: Rows, query: int) -> float:
        """The radius in this frame that a cutoff on the true distance stands for."""
        vector = cast(Dense, queries).part(slice(query, query + 1)).as_float64()[0]
        return _reach(self.placement, float(cutoff), vector)


class Framed(Bound):
    """A bound on Euclidean distance, made to serve any flat metric by working in its frame."""

    def __init__(self, frame: Frame, inner: Bound) -> None:
        self.frame, self.inner, self.norm = frame, inner, inner.norm

    @property
    def n_coordinates(self) -> int:
        return self.inner.n_coordinates

    def embed(self, objects: Rows, is_query: bool) -> Features:
        placed = self.frame.place(objects, is_query)
        points, errors = self.inner.embed(Dense(placed.points), is_query)
        # A contraction moves a point no farther than its input was moved.
        return Features(points, (errors + placed.errors) * (1 + 2 * ROUNDOFF_64))

    def reach(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.frame.reach(cutoff, queries, query)

    def to_arrays(self) -> dict[str, Array]:
        return nested("frame", self.frame.to_arrays()) | nested("inner", self.inner.to_arrays())
