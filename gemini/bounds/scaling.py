"""Vectors as points of a Euclidean space, centred and scaled so that float32 can hold them."""

import math
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound, Features
from gemini.metrics.families.euclidean_like import (
    EuclideanLike,
    call_feature_radius,
    call_to_euclidean,
)
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, add_prefix, checked_array

SAMPLE_ROWS, SAMPLE_NUMBERS = 10_000, 1 << 24

# A typical point has length about 1. The squares of longer ones than this would near float32's
# largest number, 2**128, so they are placed at the origin with an infinite error.
LONGEST = 2.0**55
# Squares below float32's smallest normal number, 2**-126, lose bits. Lengths summed from up to
# 2**26 of them are off by less than this, so every error includes it.
UNDERFLOW = 2.0**-50
# A sample point this many times farther out than the median one would only distort the fit.
_OUTLIER = 1000


class ScalerArrays(NamedTuple):
    """A scaler as kernels see it: a point is (to_euclidean(vector) - centre) * unit."""

    to_euclidean: int
    feature_radius: int
    parameters: NDArray[np.float64]
    centre: NDArray[np.float64]
    unit: float


@subroutine
def place(scaler: ScalerArrays, row: Array, kind: int, is_query: bool, point: Array) -> Any:
    """Write a vector's point. Returns its length and its error."""
    width = len(scaler.centre)
    error = call_to_euclidean(
        scaler.to_euclidean, (row, kind, is_query, scaler.parameters, point[:width])
    )
    whole = width - width % LANES
    squares = simd.splat(0.0)
    for column in range(0, whole, LANES):
        offsets = (simd.load(point, column) - simd.load(scaler.centre, column)) * scaler.unit
        simd.store(point, column, offsets)
        squares += offsets * offsets
    length_sq = simd.total(squares)
    for column in range(whole, width):
        point[column] = (point[column] - scaler.centre[column]) * scaler.unit
        length_sq += point[column] * point[column]
    length = math.sqrt(length_sq)
    if length <= LONGEST:
        # The subtraction rounds once; the unit is a power of two.
        return length, error * scaler.unit + 2 * ROUNDOFF_64 * length + UNDERFLOW
    for column in range(width):
        point[column] = 0.0
    return 0.0, math.inf


@inlined
def feature_radius_of(scaler: ScalerArrays, cutoff: float, query: Array) -> float:
    """The radius in the scaled space that a cutoff on the true distance stands for."""
    radius: float = call_feature_radius(scaler.feature_radius, (cutoff, query, scaler.parameters))
    return radius * scaler.unit


@kernel
def _feature_radius(scaler: ScalerArrays, cutoff: float, query: Array) -> float:
    return feature_radius_of(scaler, cutoff, query)


@kernel
def _place_rows(
    scaler: ScalerArrays, rows: Array, kind: int, is_query: bool, out: Features
) -> None:
    for at in range(len(rows)):
        out.errors[at] = place(scaler, rows[at], kind, is_query, out.points[at])[1]


@kernel
def _rows_to_euclidean(
    to_euclidean: int, parameters: Array, rows: Array, kind: int, out: Array
) -> None:
    for at in range(len(rows)):
        call_to_euclidean(to_euclidean, (rows[at], kind, 0, parameters, out[at]))


def unit_for(size: float) -> float:
    """The power of two that scales `size` to about 1."""
    return math.ldexp(1.0, min(max(-math.frexp(size)[1], -1000), 1000))


class Scaler:
    """The Euclidean space of one segment under a Euclidean-like metric."""

    def __init__(
        self, metric: EuclideanLike, parameters: Array, centre: Array, unit: float
    ) -> None:
        self.metric, self.unit = metric, unit
        self._parameters, self._centre = frozen(parameters), frozen(centre)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.metric, self._parameters, self._centre, self.unit)

    @cached_property
    def arrays(self) -> ScalerArrays:
        """The form that kernels take. The metric's routines are loaded only now."""
        routines = self.metric.to_euclidean_routine, self.metric.feature_radius_routine
        to_euclidean, feature_radius = (routine.address for routine in routines)
        return ScalerArrays(to_euclidean, feature_radius, self._parameters, self._centre, self.unit)

    @classmethod
    def fit(cls, metric: EuclideanLike, objects: Rows) -> tuple[Self, NDArray[np.float64]]:
        """A scaler for the objects, and the points of a sample of them without gross outliers."""
        dense = cast(Dense, objects)
        parameters = frozen(metric.euclidean_parameters(dense))
        sample = dense.sample(min(SAMPLE_ROWS, max(SAMPLE_NUMBERS // dense.width, 16)))
        points = np.empty((len(sample), metric.euclidean_width(dense.width)))
        _rows_to_euclidean(metric.to_euclidean_routine.address, parameters, *sample.raw, points)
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
    def from_arrays(cls, metric: EuclideanLike, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        width = cast(int, metric.width)
        count = metric.n_euclidean_parameters(width)
        parameters = checked_array(arrays, "parameters", np.float64, count)
        centre = checked_array(arrays, "centre", np.float64, metric.euclidean_width(width))
        return cls(
            metric, parameters, centre, float(checked_array(arrays, "unit", np.float64, 1)[0])
        )

    def to_arrays(self) -> dict[str, Array]:
        """The scaler as plain arrays."""
        unit = np.array([self.unit])
        return {"parameters": self._parameters, "centre": self._centre, "unit": unit}

    @property
    def width(self) -> int:
        """How many coordinates a point has."""
        return len(self._centre)

    def place(self, objects: Rows, is_query: bool) -> Features:
        """The points of objects or queries."""
        placed = Features(np.empty((len(objects), self.width)), np.empty(len(objects)))
        _place_rows(self.arrays, *cast(Dense, objects).raw, is_query, placed)
        return placed

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        """The radius in the scaled space that a cutoff on the true distance stands for."""
        vector = cast(Dense, queries).part(slice(query, query + 1)).as_float64()[0]
        return _feature_radius(self.arrays, float(cutoff), vector)


class Scaled(Bound):
    """A bound on Euclidean distance, applied in the scaled space of a Euclidean-like metric."""

    def __init__(self, scaler: Scaler, inner: Bound) -> None:
        self.scaler, self.inner, self.norm = scaler, inner, inner.norm

    @property
    def n_coordinates(self) -> int:
        return self.inner.n_coordinates

    def embed(self, objects: Rows, is_query: bool) -> Features:
        placed = self.scaler.place(objects, is_query)
        points, errors = self.inner.embed(Dense(placed.points), is_query)
        # A contraction moves a point no farther than its input was moved.
        return Features(points, (errors + placed.errors) * (1 + 2 * ROUNDOFF_64))

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.scaler.feature_radius(cutoff, queries, query)

    def to_arrays(self) -> dict[str, Array]:
        return add_prefix("frame", self.scaler.to_arrays()) | add_prefix(
            "inner", self.inner.to_arrays()
        )
