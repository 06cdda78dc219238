"""Sums over groups of columns, which bound every Minkowski distance.

By Hölder's inequality, |sum of a group's n gaps| is at most n**(1 - 1/p) times their p-norm. So the
sums, each divided by that factor, are no farther apart under the p-norm than the vectors are. The
bound is tight where a group's gaps agree, so columns that move together are grouped.
"""

from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.embeddings.base import Bound, Embedding, Features
from gemini.embeddings.frame import LONGEST, unit_for
from gemini.metrics.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.minkowski import PowerMetric
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.numbers import read_row
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, expect

_SAMPLE_ROWS, _SAMPLE_NUMBERS = 1024, 1 << 22
_CLUSTERED_UP_TO = 4096  # Wider data is grouped by position: clustering is quadratic in the width.
_FEWEST_GROUPS = 64  # That an index picks, if there are as many columns.
_TRIAL_QUERIES = 16
_REFINING_COST = 8  # Of a column in a true distance, against that of a group in a bound.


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
def reach_of(cutoff: float, stretch: float, unit: float) -> float:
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

    def reach(self, cutoff: float, queries: Rows, query: int) -> float:
        return reach_of(float(cutoff), self.stretch, self.fine.unit)

    def to_arrays(self) -> dict[str, Array]:
        labels = np.stack([self.fine.labels, self.coarse.labels])
        return {"labels": labels, "centre": self.fine.centre, "unit": np.array([self.fine.unit])}


class _Columns:
    """A sample's columns, centred and scaled, and merged in turn by Ward's method."""

    def __init__(self, objects: Dense, seed: int | None) -> None:
        count = min(_SAMPLE_ROWS, max(_SAMPLE_NUMBERS // objects.width, 16))
        seed = int(np.random.default_rng(seed).integers(1 << 31))
        sample = objects.sample(count, seed).as_float64()
        self.centre = np.median(sample, axis=0)
        offsets = sample - self.centre
        spreads = np.abs(offsets).max(axis=1)
        typical = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        self.unit, self.width = unit_for(typical), objects.width
        self.points = offsets.clip(-8 * typical, 8 * typical) * self.unit  # Outliers would rule.
        self.points -= self.points.mean(axis=0)
        self._merges: list[list[int]] | None = None

    def _clustered(self, count: int) -> Array:
        if self._merges is None:
            from scipy.cluster.hierarchy import ward

            gram = self.points.T @ self.points
            apart_sq = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram
            condensed = np.sqrt(apart_sq[np.triu_indices(self.width, 1)].clip(0))
            self._merges = ward(condensed)[:, :2].astype(int).tolist()
        roots = np.arange(2 * self.width - count)
        for step in reversed(range(self.width - count)):
            roots[self._merges[step]] = roots[self.width + step]
        return np.unique(roots[: self.width], return_inverse=True)[1]

    def labels(self, count: int) -> NDArray[np.int64]:
        """Each column's group, of `count` groups numbered from the most spread out."""
        count = min(count, self.width)
        if count < self.width <= _CLUSTERED_UP_TO:
            labels = self._clustered(count)
        else:
            labels = np.arange(self.width) * count // self.width
        spreads = np.abs(_sums(self.points, labels)).sum(axis=0)
        return np.argsort(np.argsort(-spreads, kind="stable"))[labels]

    def cheapest_count(self) -> int:
        """How many groups make a Manhattan search cheapest, by trying sample points as queries."""
        if self.width <= _FEWEST_GROUPS or len(self.points) <= _TRIAL_QUERIES:
            return self.width
        from scipy.spatial.distance import cdist

        step = len(self.points) // _TRIAL_QUERIES
        cutoffs = np.sort(cdist(self.points[::step], self.points, "cityblock"))[:, 1:2]
        costs, count = {self.width: float(self.width)}, _FEWEST_GROUPS
        while count < min(costs.values()):
            sums = _sums(self.points, self.labels(count))
            left = (cdist(sums[::step], sums, "cityblock") < cutoffs).mean()
            costs[count] = count + _REFINING_COST * self.width * left
            count *= 2
        return min(costs, key=costs.__getitem__)


def _sums(values: Array, labels: Array) -> Array:
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    return np.add.reduceat(values[:, order], starts, axis=1, dtype=np.float64)


class GroupSums(Embedding):
    """Sum groups of columns that move together. Contractive for Manhattan distance.

    An index rescales the sums to bound Chebyshev and the other Minkowski distances too. With
    `n_components=None` the number of groups is picked from the data. `labels_` is each column's.

    >>> GroupSums(2).fit_transform([[1, 1, 0], [5, 5, 0], [9, 9, 1]]).tolist()
    [[2.0, 0.0], [10.0, 0.0], [18.0, 1.0]]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def fit(self, objects: Any, y: Any = None) -> Self:
        self._check()
        values = as_matrix(objects)[0]
        if not len(values):
            raise ValueError("GroupSums needs at least one object to fit")
        columns = _Columns(Dense(values), self.seed)
        self.labels_ = columns.labels(self.n_components or columns.cheapest_count())
        return self

    def transform(self, objects: Any) -> Array:
        self._require_fitted("labels_")
        values, single = as_matrix(objects, len(self.labels_))
        sums = _sums(values, self.labels_)
        return sums[0] if single else sums

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, PowerMetric)

    def _applies_to(self, metric: Distance) -> bool:
        return self._lower_bounds(metric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        metric, columns = cast(PowerMetric, metric), _Columns(cast(Dense, objects), self.seed)
        # Higher powers weigh the few largest gaps, which a sum averages away.
        count = self.n_components or (columns.cheapest_count() if metric.p == 1 else columns.width)
        labels = np.stack([columns.labels(count), columns.labels(min(count, LANES))])
        return SumBound(metric, labels, columns.centre, columns.unit)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        metric = cast(PowerMetric, metric)
        labels = expect(arrays, "labels", np.int64, 2, metric.width)
        centre = expect(arrays, "centre", np.float64, metric.width)
        return SumBound(metric, labels, centre, float(expect(arrays, "unit", np.float64, 1)[0]))
