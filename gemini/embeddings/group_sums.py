"""Sums over groups of columns that move together."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound
from gemini.bounds.group_sums import SumBound
from gemini.bounds.scaling import unit_for
from gemini.embeddings.families.transformer import Transformer
from gemini.inputs.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.minkowski import PowerMetric
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, checked_array

_SAMPLE_ROWS, _SAMPLE_NUMBERS = 1024, 1 << 22
_CLUSTERED_UP_TO = 4096  # Wider data is grouped by position: clustering is quadratic in the width.
_FEWEST_GROUPS = 64  # An index picks no fewer, unless the data has fewer columns.
_TRIAL_QUERIES = 16
_REFINING_COST = 8  # A column of a true distance costs as much as this many groups of a bound.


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
        self.points = offsets.clip(-8 * typical, 8 * typical) * self.unit  # Caps the outliers.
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


class GroupSums(Transformer):
    """Sums over groups of columns that move together.

    It is contractive for Manhattan distance. An index rescales the sums to bound Chebyshev and the
    other Minkowski distances too.

    Parameters
    ----------
    n_components : int, optional
        How many groups. By default the number is picked from the data.
    seed : int or None, default 0
        Draws the rows from which the groups are learnt. `None` gives a different result each
        time.

    Attributes
    ----------
    labels_ : ndarray of int
        The group of each column.

    Examples
    --------
    >>> GroupSums(2).fit_transform([[1, 1, 0], [5, 5, 0], [9, 9, 1]]).tolist()
    [[2.0, 0.0], [10.0, 0.0], [18.0, 1.0]]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    @property
    def _accepts_sparse(self) -> bool:
        return False

    def _fit(self, objects: Any) -> None:
        values = as_matrix(objects)[0]
        if not len(values):
            raise ValueError("GroupSums needs at least one object to fit")
        columns = _Columns(Dense(values), self.seed)
        self.labels_ = columns.labels(self.n_components or columns.cheapest_count())

    @property
    def _input_width(self) -> int | None:
        return len(self.labels_)

    @property
    def _output_width(self) -> int:
        return int(self.labels_.max()) + 1

    def _transform(self, objects: Any) -> Array:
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
        labels = checked_array(arrays, "labels", np.int64, 2, metric.width)
        centre = checked_array(arrays, "centre", np.float64, metric.width)
        return SumBound(
            metric, labels, centre, float(checked_array(arrays, "unit", np.float64, 1)[0])
        )
