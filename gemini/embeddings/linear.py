"""Embeddings that project on orthonormal axes."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from gemini.embeddings.axis_count import affordable_axes, cheapest_prefix
from gemini.embeddings.base import Bound, Embedding
from gemini.embeddings.borrowed import Borrowed, euclidean_like
from gemini.embeddings.frame import Frame
from gemini.embeddings.projection import Projection
from gemini.metrics.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.flat import FlatMetric
from gemini.metrics.vector import VectorMetric
from index_store.rows import Array, Arrays, Rows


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

    def _applies_to(self, metric: Distance) -> bool:
        return isinstance(metric, VectorMetric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if not isinstance(metric, FlatMetric):
            return Borrowed(self._bind(euclidean_like(metric), objects))
        frame, sample = Frame.fit(metric, objects)
        if self.n_components is not None:
            axes = self._axes(sample, min(self.n_components, frame.width))
        else:
            axes = self._axes(sample, affordable_axes(len(objects), frame.width))
            axes = axes[: cheapest_prefix(sample, axes)]
        return Projection.onto(frame, axes, sample)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if not isinstance(metric, FlatMetric):
            return Borrowed(self._restore(euclidean_like(metric), arrays))
        return Projection.from_arrays(metric, arrays)
