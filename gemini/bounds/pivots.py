"""Distances to a few chosen objects, the pivots.

By the triangle inequality |d(q, p) - d(x, p)| <= d(q, x) for every pivot p, so under the maximum
norm the map is a contraction for any true metric.
"""

from typing import Any

import numpy as np

from gemini.bounds.base import Bound, Features
from gemini.metrics.axioms import all_distances
from gemini.metrics.base import Distance
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Rows


class PivotDistances(Bound):
    """The distances to the pivots of one segment."""

    norm = np.inf

    def __init__(self, metric: Distance, pivots: Rows) -> None:
        self.metric, self.pivots = metric, pivots

    @property
    def n_coordinates(self) -> int:
        return len(self.pivots)

    def embed(self, objects: Rows, is_query: bool) -> Features:
        if is_query:
            points = all_distances(self.metric, objects, self.pivots)
        else:
            points = all_distances(self.metric, self.pivots, objects).T
        errors = self._allowance(points.max(axis=1))
        is_finite = np.isfinite(points)
        errors[~is_finite.all(axis=1)] = np.inf
        return Features(np.where(is_finite, points, 0), errors)

    def _allowance(self, distance: Any) -> Any:
        """How far from a computed distance the exact one may be."""
        # For a relative error e of at most 1/2, that is e / (1 - e) <= 2 e of the computed one.
        return distance * (2 * self.metric.relative_error + 2 * ROUNDOFF_64) + 2 * SMALLEST_64

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return float(cutoff + self._allowance(cutoff))

    def to_arrays(self) -> dict[str, Array]:
        return self.pivots.to_arrays()
