"""Sums over groups of columns, which bound every Minkowski distance.

By Hölder's inequality, |sum of a group's n gaps| is at most n**(1 - 1/p) times their p-norm. So the
sums, each divided by that factor, are no farther apart under the p-norm than the vectors are. The
bound is tight where a group's gaps agree, so columns that move together are grouped.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound, Features
from gemini.bounds.scaling import LONGEST
from gemini.metrics.minkowski import PowerMetric
from index_store.native.dtypes import read_row
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array, Dense, Rows


class Grouping(NamedTuple):
    """Point[g] is weights[g] times the sum of (x - centre) * unit over the columns labelled g."""

    labels: NDArray[np.int64]
    weights: NDArray[np.float64]
    centre: NDArray[np.float64]
    unit: float


@subroutine
def sum_groups(grouping: Grouping, vector: Array, point: Array) -> float:
    """Write a vector's point and return its error, under any norm."""
    for group in range(len(point)):
        point[group] = 0.0
    magnitude = 0.0
    for column in range(len(vector)):
        offset = (vector[column] - grouping.centre[column]) * grouping.unit
        point[np.uint64(grouping.labels[column])] += offset
        magnitude += abs(offset)
    for group in range(len(point)):
        point[group] = point[group] * grouping.weights[group] if magnitude <= LONGEST else 0.0
    if magnitude > LONGEST:
        return np.inf
    # A term is rounded at most width + 1 times, and its weight, at most 1, is off by below 48 u.
    return 2 * (len(vector) + 32) * (ROUNDOFF_64 * magnitude + SMALLEST_64)


@inlined
def feature_radius_of(cutoff: float, stretch: float, unit: float) -> float:
    """The radius among points that a cutoff stands for. Either product may underflow."""
    return (cutoff * stretch + SMALLEST_64) * unit + SMALLEST_64


@kernel
def _sum_rows(grouping: Grouping, rows: Array, kind: int, vector: Array, out: Features) -> None:
    for at in range(len(rows)):
        read_row(rows[at], kind, len(vector), vector)
        out.errors[at] = sum_groups(grouping, vector, out.points[at])


def embed_groups(grouping: Grouping, objects: Rows) -> Features:
    """The points of vectors."""
    out = Features(np.empty((len(objects), len(grouping.weights))), np.empty(len(objects)))
    _sum_rows(grouping, *cast(Dense, objects).raw, np.empty(len(grouping.labels)), out)
    return out


def _grouping(labels: Array, centre: Array, unit: float, p: float) -> Grouping:
    if labels.min() < 0 or labels.max() >= len(labels):
        raise ValueError("a column's group is out of range")
    weights = np.bincount(labels).clip(1) ** (1 / p - 1)
    return Grouping(frozen(labels), frozen(weights), frozen(centre), unit)


class SumBound(Bound):
    """Group sums on one segment. `coarse` is the same with at most 16 groups, for a tree."""

    def __init__(self, metric: PowerMetric, labels: Array, centre: Array, unit: float) -> None:
        self.norm, self.stretch = metric.p, 1 + 2 * metric.relative_error
        self.fine, self.coarse = (_grouping(row, centre, unit, metric.p) for row in labels)
        if len(self.coarse.weights) > LANES:
            raise ValueError("there are too many coarse groups")

    @property
    def n_coordinates(self) -> int:
        return len(self.fine.weights)

    def embed(self, objects: Rows, is_query: bool) -> Features:
        return embed_groups(self.fine, objects)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return feature_radius_of(float(cutoff), self.stretch, self.fine.unit)

    def to_arrays(self) -> dict[str, Array]:
        labels = np.stack([self.fine.labels, self.coarse.labels])
        return {"labels": labels, "centre": self.fine.centre, "unit": np.array([self.fine.unit])}
