"""Embeddings that project on orthonormal axes."""

from abc import abstractmethod
from typing import Any, Self, cast

import numpy as np

from gemini.embeddings.base import Bound, Embedding
from gemini.embeddings.frame import Frame
from gemini.embeddings.projection import AXIS_GROUP, Projection
from gemini.metrics.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.flat import FlatMetric
from index_store.rows import Array, Arrays, Rows

MOST_AXES = 2048

# What one group of axes and all else cost in bytes an object, and the share of float32 data that
# an index may add.
_GROUP_BYTES, _OTHER_BYTES, _ALLOWED_SHARE = 36, 29, 0.35
# Projecting a query on this many axes takes about as long as one true distance.
_AXES_PER_DISTANCE = 4
_TYPICAL_K = 10


def _affordable_axes(count: int, width: int) -> int:
    """The most axes whose codes and matrix fit the memory allowance; narrow data gets them all."""
    allowed = _ALLOWED_SHARE * 4 * width - _OTHER_BYTES
    groups = int(allowed / (_GROUP_BYTES + 4 * AXIS_GROUP * width / count))
    least = -(-width // AXIS_GROUP) if width < 4 * AXIS_GROUP and count >= 1024 else 1
    return min(max(groups, least) * AXIS_GROUP, width, MOST_AXES)


def _cheapest_prefix(sample: Array, axes: Array) -> int:
    """How many of the axes to keep: more cost time to project on, fewer leave more to refine.

    Some sample points act as queries on the others. The objects that a bound leaves for each true
    neighbour there estimate how many a search will refine.
    """
    points = sample[:: len(sample) // 4096 + 1].astype(np.float32)
    if len(axes) <= AXIS_GROUP or len(points) < 8:
        return len(axes)
    queries = np.arange(0, len(points), len(points) // 48 + 1)
    coordinates = points @ axes.T.astype(np.float32)
    lengths_sq = np.square(points).sum(axis=1)
    without_product = lengths_sq[queries, None] + lengths_sq
    without_product[np.arange(len(queries)), queries] = np.inf
    cutoffs_sq = (without_product - 2 * points[queries] @ points.T).min(axis=1, keepdims=True)
    costs = {}
    for start in range(0, len(axes), AXIS_GROUP):
        group = coordinates[:, start : start + AXIS_GROUP]
        without_product -= 2 * group[queries] @ group.T
        lengths_sq -= np.square(group).sum(axis=1)
        tails = np.sqrt(lengths_sq.clip(0))
        left = (without_product - 2 * np.outer(tails[queries], tails) < cutoffs_sq).sum(axis=1)
        kept = start + group.shape[1]
        # Neighbours are nearer in the full set than in the sample, so more are left there.
        costs[kept] = kept / _AXES_PER_DISTANCE + 3 * _TYPICAL_K * left.clip(1).mean()
    return min(costs, key=costs.__getitem__)


class LinearEmbedding(Embedding):
    """A projection on orthonormal axes, which is contractive whatever the axes are."""

    n_components: Any
    components_: Array
    mean_: Array

    @abstractmethod
    def _axes(self, centred: Array, count: int) -> Array:
        """Up to `count` orthonormal rows for the centred points, the most telling first."""

    def fit(self, objects: Any, y: Any = None) -> Self:
        self._check()
        values = as_matrix(objects)[0].astype(np.float64)
        if not len(values):
            raise ValueError(f"{type(self).__name__} needs at least one object to fit")
        self.mean_ = values.mean(axis=0)
        count = min(self.n_components or values.shape[1], values.shape[1])
        self.components_ = self._axes(values - self.mean_, count)
        return self

    def transform(self, objects: Any) -> Array:
        self._require_fitted("components_")
        values, single = as_matrix(objects, len(self.mean_))
        coordinates: Array = (values - self.mean_) @ self.components_.T
        return coordinates[0] if single else coordinates

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, FlatMetric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        frame, sample = Frame.fit(cast(FlatMetric, metric), objects)
        if self.n_components is not None:
            axes = self._axes(sample, min(self.n_components, frame.width))
        else:
            axes = self._axes(sample, _affordable_axes(len(objects), frame.width))
            axes = axes[: _cheapest_prefix(sample, axes)]
        return Projection.onto(frame, axes, sample)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        return Projection.from_arrays(cast(FlatMetric, metric), arrays)
