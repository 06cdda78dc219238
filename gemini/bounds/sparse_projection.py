"""The bound of a linear embedding on sparse vectors, which are never centred or made dense."""

import math
from typing import Any, Self, cast

import numpy as np

from gemini.bounds.base import Bound, Features, known_only, tails
from gemini.bounds.scaling import unit_for
from gemini.metrics.base import Distance
from gemini.metrics.cosine import SparseCosine
from gemini.metrics.euclidean import SparseEuclidean
from gemini.metrics.families.sparse import SparseMetric
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Arrays, Rows, checked_array

# The sparse metrics that a projection bounds, and whether they compare rows of length 1.
ON_THE_SPHERE: dict[type[Distance], bool] = {SparseEuclidean: False, SparseCosine: True}

# Its square exceeds all that a row's squares can lose to underflow, so every error includes it.
_UNDERFLOW = 2.0**-500


def sparse_points(metric: Distance, objects: Rows) -> Any:
    """The objects as float64 rows between which the metric is Euclidean distance in disguise."""
    points = metric.export(objects).astype(np.float64)
    if ON_THE_SPHERE[type(metric)] and points.nnz:
        counts = np.diff(points.indptr)
        points.data /= np.repeat(abs(points).max(axis=1).toarray(), counts)
        points.data /= np.repeat(np.sqrt(points.power(2).sum(axis=1)), counts)
    return points


class SparseProjection(Bound):
    """Coordinates on axes of spectral norm at most 1, then the tail, as in `projection.py`."""

    def __init__(self, metric: Distance, columns: Array, unit: float) -> None:
        self.metric, self.columns, self.unit = metric, columns, unit

    @classmethod
    def onto(cls, metric: Distance, axes: Array, sample: Any) -> Self:
        """The projection on nearly orthonormal `axes`."""
        # By Gershgorin; each entry of the Gram matrix is off by at most 2 * width * u.
        norm_sq = np.abs(axes @ axes.T).sum(axis=1).max() * (1 + 8 * axes.size * ROUNDOFF_64)
        columns = np.ascontiguousarray(axes.T / math.sqrt(max(norm_sq, 1.0)))
        return cls(metric, columns, unit_for(np.median(np.abs(sample.data)) if sample.nnz else 1))

    @classmethod
    def from_arrays(cls, metric: Distance, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        columns = checked_array(
            arrays, "columns", np.float64, cast(SparseMetric, metric).width, None
        )
        return cls(metric, columns, float(checked_array(arrays, "unit", np.float64, 1)[0]))

    def to_arrays(self) -> dict[str, Array]:
        return {"columns": self.columns, "unit": np.array([self.unit])}

    @property
    def n_coordinates(self) -> int:
        return int(self.columns.shape[1]) + 1

    def embed(self, objects: Rows, is_query: bool) -> Features:
        width, count = self.columns.shape
        # Normalising, a product and a sum of squares each round a term at most width + 8 times.
        relative = 4 * (width + count + 8) * ROUNDOFF_64
        with np.errstate(all="ignore"):
            rows = sparse_points(self.metric, objects) * self.unit
            points, lengths_sq = rows @ self.columns, rows.power(2).sum(axis=1)
            errors = relative * math.sqrt(count) * np.sqrt(lengths_sq) + _UNDERFLOW
            rest, rest_errors = tails(lengths_sq, points, errors, relative)
            return known_only(np.column_stack([points, rest]), errors + rest_errors)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        # The allowances of the dense forms, whose sums have at least as many terms.
        doubt = 4 * (len(self.columns) + 8) * ROUNDOFF_64
        if ON_THE_SPHERE[type(self.metric)]:
            return math.sqrt(2 * (cutoff + doubt)) * self.unit
        return (cutoff * (1 + doubt) + SMALLEST_64) * self.unit
