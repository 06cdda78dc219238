"""Embeddings that project on axes."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from gemini.bounds.base import Bound
from gemini.bounds.projection import Projection
from gemini.bounds.scaling import SAMPLE_ROWS, Scaler
from gemini.bounds.sparse_projection import ON_THE_SPHERE, SparseProjection, sparse_points
from gemini.embeddings.families.axis_count import affordable_axes, cheapest_count
from gemini.embeddings.families.reduction import Reduction
from gemini.embeddings.families.tables import Table, multiply, read_table, refuse_unless_finite
from gemini.inputs.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.families.euclidean_like import EuclideanLike
from index_store.rows import Array, Arrays, Rows

DEFAULT_AXES = 32


class Projecting(Reduction):
    """A method that on vectors may come down to a projection on orthonormal axes.

    That is contractive whatever the axes are, and an index searches it on its fastest path.
    """

    @property
    def _is_orthonormal(self) -> bool:
        return True

    @abstractmethod
    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        """Orthonormal rows, the most telling first, from a centred sample of a segment."""

    @property
    def _takes_sparse(self) -> bool:
        """Whether `_index_axes` takes a sparse sample, which is not centred."""
        return True

    def _projects(self, metric: Distance) -> bool:
        is_sparse = type(metric) in ON_THE_SPHERE and self._takes_sparse
        return self._is_orthonormal and (isinstance(metric, EuclideanLike) or is_sparse)

    def _lower_bounds(self, metric: Distance) -> bool:
        return self._projects(metric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if not self._projects(metric):
            return super()._bind(metric, objects)
        if not isinstance(metric, EuclideanLike):
            rows = sparse_points(metric, objects.sample(SAMPLE_ROWS))
            return SparseProjection.onto(metric, self._index_axes(rows, len(objects)), rows)
        scaler, sample = Scaler.fit(metric, objects)
        return self._projection(scaler, sample, len(objects))

    def _projection(self, scaler: Scaler, sample: Array, n_objects: int) -> Projection:
        return Projection.onto(scaler, self._index_axes(sample, n_objects), sample)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if not self._projects(metric):
            return super()._restore(metric, arrays)
        if not isinstance(metric, EuclideanLike):
            return SparseProjection.from_arrays(metric, arrays)
        return Projection.from_arrays(metric, arrays)


class LinearEmbedding(Projecting):
    """x -> components_ @ (x - mean_), on dense or sparse rows. Float32 stays float32."""

    _STORED = ("components_", "mean_")
    n_components: Any
    components_: Array
    mean_: Array
    _is_far = False  # The mean dwarfs the spread, so it must be subtracted before multiplying.

    @abstractmethod
    def _axes(self, values: Table, count: int) -> Array:
        """Up to `count` orthonormal rows for the table, the most telling first."""

    def _learn(self, values: Table) -> None:
        refuse_unless_finite(values)
        width = values.shape[1]
        self._adopt(self._axes(values, min(self.n_components or width, width)), np.zeros(width))

    def _adopt(self, components: Array, mean: Array) -> None:
        self.components_, self.mean_ = np.asfortranarray(components), mean
        self.n_components_ = len(components)

    def _fit(self, objects: Any) -> None:
        values = read_table(objects)[0]
        self._refuse_empty(values.shape[0])
        self._learn(values)

    def _fit_transform(self, objects: Any) -> Array:
        return super()._fit_transform(read_table(objects)[0])

    @property
    def _input_width(self) -> int | None:
        return len(self.mean_)

    def _transform(self, objects: Any) -> Array:
        values, single = read_table(objects, len(self.mean_))
        shifted, mean = values, self.mean_
        with np.errstate(over="ignore", invalid="ignore"):
            if self._is_far and not scipy.sparse.issparse(values):
                rounded = mean.astype(values.dtype)
                shifted, mean = values - rounded, mean - rounded
            coordinates = multiply(shifted, self.components_.T)
            if mean.any():
                coordinates -= self.components_ @ mean.astype(self.components_.dtype)
        refuse_unless_finite(values, coordinates[:, 0])
        return coordinates[0] if single else coordinates

    def inverse_transform(self, coordinates: ArrayLike) -> Array:
        """Map coordinates back to vectors.

        Parameters
        ----------
        coordinates : array_like
            One row per object, or a single row.

        Returns
        -------
        ndarray
            For each row, the vector nearest the mean among those that have these coordinates.

        Raises
        ------
        ValueError
            If the embedding is not fitted, or a row has another width or is not finite.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA(1).fit([[0, 0], [3, 4], [6, 8]]).inverse_transform([[5]]).round(9).tolist()
        [[6.0, 8.0]]
        """
        self._require_fitted()
        points, single = as_matrix(coordinates, len(self.components_))
        back = self.components_ if self._is_orthonormal else np.linalg.pinv(self.components_.T)
        vectors: Array = points @ back + self.mean_
        return vectors[0] if single else vectors

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        if self.n_components is not None or scipy.sparse.issparse(sample):
            return self._axes(sample, min(self.n_components or DEFAULT_AXES, sample.shape[1]))
        axes = self._axes(sample, affordable_axes(n_objects, sample.shape[1]))
        return axes[
            : cheapest_count(sample, axes, n_objects, Euclidean().distance_cost(sample.shape[1]))[0]
        ]

    def _fit_rows(self, metric: Distance, objects: Rows) -> None:
        values = read_table(metric.export(objects))[0]
        if getattr(self, "n_components", 0) is None:
            self.n_components = min(self._default_count(len(objects)), values.shape[1])
        self._learn(values)
        self._is_far = False  # Objects and later queries must be rounded alike after a reopening.

    def _default_count(self, n_objects: int) -> int:
        return DEFAULT_AXES
