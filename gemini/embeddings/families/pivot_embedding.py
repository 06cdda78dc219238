"""Reductions to axes through pairs of objects: FastMap and K-Landmarks."""

from abc import abstractmethod
from typing import Self

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.pivot_axes import AxisFinder, PivotAxes
from gemini.embeddings.families.linear import DEFAULT_AXES
from gemini.embeddings.families.measured import Measured
from gemini.embeddings.families.reduction import FIT_SAMPLE, bind_scaled, restore_scaled, widened
from gemini.metrics.base import Distance
from gemini.metrics.families.euclidean_like import EuclideanLike
from index_store.rows import Array, Arrays, Rows


class PivotEmbedding(Measured):
    """A reduction to `PivotAxes`. Contractive for distances that embed in a Euclidean space."""

    _HAS_HEIGHT: bool
    n_components: int | None

    @abstractmethod
    def _find(self, metric: Distance, objects: Rows, count: int) -> AxisFinder:
        """The axes for up to `count` coordinates."""

    def _fit_rows(self, metric: Distance, objects: Rows) -> None:
        finder = self._find(metric, objects, self.n_components or DEFAULT_AXES)
        self._axes = finder.axes(self._HAS_HEIGHT)
        self.n_components_ = self.n_components or self._axes.n_coordinates
        self._publish(finder)

    @abstractmethod
    def _publish(self, finder: AxisFinder) -> None:
        """Set the attributes that tell users which objects were chosen."""

    def _transform_rows(self, metric: Distance, objects: Rows) -> Array:
        points, errors = self._axes.embed(objects, False)
        points[errors == np.inf] = np.nan
        return widened(points, self.n_components_)

    def _fitted_arrays(self) -> dict[str, Array]:
        return self._axes.to_arrays()

    def _load_fitted(self, metric: Distance, arrays: Arrays) -> None:
        self._axes = PivotAxes.from_arrays(metric, arrays)
        self.n_components_ = self.n_components or self._axes.n_coordinates

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, EuclideanLike) or metric.is_euclidean

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return [self]  # They need only distances, so they are worth seeing under any metric.

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if isinstance(metric, EuclideanLike):
            return bind_scaled(metric, objects, self._proven)
        return (self._proven if metric.is_euclidean else self._estimate)(metric, objects)

    def _proven(self, metric: Distance, objects: Rows) -> Bound:
        finder = self._find(metric, objects.sample(FIT_SAMPLE), self.n_components or DEFAULT_AXES)
        return finder.proven(self._HAS_HEIGHT)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if isinstance(metric, EuclideanLike):
            return restore_scaled(metric, arrays, PivotAxes.from_arrays)
        if metric.is_euclidean:
            return PivotAxes.from_arrays(metric, arrays)
        return self._restore_estimate(metric, arrays)
