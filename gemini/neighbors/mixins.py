"""Mixins that replace the search in scikit-learn's estimators, and leave all else to those.

Whatever an `Index` cannot answer goes to the inherited method: other metrics, and also wrong
arguments, which thereby raise scikit-learn's own errors.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn import neighbors
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Hidden
from sklearn.utils.validation import validate_data

from gemini.embeddings.families.tables import Vectors
from gemini.index import Index
from gemini.inputs.arrays import as_real_array
from gemini.inputs.dataframes import unwrapped
from gemini.metrics.base import Distance
from gemini.neighbors.translation import Translation, translator
from index_store.rows import Array


def _plain(samples: Any) -> Any:
    """Frames are left to scikit-learn, which keeps the names of their columns."""
    if hasattr(samples, "columns"):
        return samples
    plain = unwrapped(samples)
    holds_vectors = plain is not samples and np.ndim(plain) == 1 and any(map(np.ndim, plain[:1]))
    return as_real_array(plain) if holds_vectors else plain


def _object_array(items: Sequence[Any]) -> Array:
    return np.fromiter(items, object, len(items))


class IndexedEstimator(BaseEstimator):  # type: ignore[misc]
    """Builds an `Index` when the estimator is fitted. It must come first among the bases."""

    _index: Index | None = None
    _translation: Translation

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if allowed := getattr(cls, "_parameter_constraints", None):
            cls._parameter_constraints = allowed | {
                "metric": [*allowed["metric"], Hidden(Distance)]
            }

    def _fit(self, X: Any, y: Any = None) -> Self:
        """The first step of every `fit`. That of `LocalOutlierFactor` goes on to search."""
        self._index = None
        translate = translator(self.metric, self.p, self.metric_params)
        if translate is None or not self._has_valid_algorithm():
            super()._fit(_plain(X), y)
            return self
        with self._building_no_tree():
            super()._fit(_plain(X), y)
        if isinstance(self.metric, Distance):
            self.effective_metric_ = self.metric
        samples = self._fit_X if issparse(self._fit_X) else np.asarray(self._fit_X)
        translation = translate(samples.shape[1])
        if translation is not None and (objects := translation.objects(samples)) is not None:
            self._index, self._translation = Index.build(objects, translation.metric), translation
        return self

    def _has_valid_algorithm(self) -> bool:
        if isinstance(self.metric, Distance) or self.algorithm == "auto":
            return True
        return self.metric in neighbors.VALID_METRICS.get(self.algorithm, ())

    @contextmanager
    def _building_no_tree(self) -> Iterator[None]:
        """Arguments under which the inherited `_fit` only checks and keeps the samples."""
        given: tuple[Any, Any] = self.algorithm, self.metric
        self.algorithm: Any = "brute"
        self.metric: Any = "euclidean" if isinstance(self.metric, Distance) else self.metric
        try:
            yield
        finally:
            self.algorithm, self.metric = given

    def _queries(self, index: Index, X: Any) -> Any:
        """The queries as the index takes them, or None if it cannot measure them."""
        if X is None:
            return index.get(index.ids())
        checked = validate_data(self, X, accept_sparse="csr", reset=False)
        return self._translation.objects(checked)

    def _threads(self) -> int | None:
        return None if self.n_jobs is None else int(effective_n_jobs(self.n_jobs))


class IndexedKNeighbors(IndexedEstimator):
    """`kneighbors`, on which scikit-learn builds its graphs, votes and outlier scores."""

    def kneighbors(
        self, X: Vectors | None = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Find the nearest fitted samples of each query. Ties go to the sample that comes first.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_queries, n_features), optional
            The queries. With `None` they are the fitted samples, and none is its own neighbour.
        n_neighbors : int, optional
            How many to find; by default the constructor's number.
        return_distance : bool, default True
            Whether to give the distances too.

        Returns
        -------
        distances : ndarray of shape (n_queries, n_neighbors)
            In ascending order. Left out unless `return_distance` is true.
        indices : ndarray of shape (n_queries, n_neighbors)
            The rows of the fitted samples.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If a query is bad, or there are fewer samples than `n_neighbors`.

        Examples
        --------
        >>> from gemini.neighbors import NearestNeighbors
        >>> NearestNeighbors().fit([[0], [1], [5]]).kneighbors([[4]], 2)
        (array([[1., 3.]]), array([[2, 1]]))
        """
        index, X = self._index, _plain(X)
        k: Any = self.n_neighbors if n_neighbors is None else n_neighbors
        if (
            index is None
            or not (isinstance(k, Integral) and 0 < int(k) <= len(index) - (X is None))
            or (queries := self._queries(index, X)) is None
        ):
            return super().kneighbors(X, n_neighbors, return_distance)
        distances, indices = index.search(queries, int(k) + (X is None), threads=self._threads())
        if X is None:
            is_other = indices != np.arange(len(index))[:, None]
            is_other[is_other.all(axis=1), -1] = False  # Copies of it filled all k + 1 places.
            distances, indices = (found[is_other].reshape(-1, k) for found in (distances, indices))
        return (self._translation.distances(distances), indices) if return_distance else indices


class IndexedRadiusNeighbors(IndexedEstimator):
    """`radius_neighbors`, on which scikit-learn builds its graphs and votes."""

    def radius_neighbors(
        self,
        X: Vectors | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Find the fitted samples within a distance of each query.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_queries, n_features), optional
            The queries. With `None` they are the fitted samples, and none is its own neighbour.
        radius : float or array_like of shape (n_queries,), optional
            The greatest distance, inclusive; by default the constructor's.
        return_distance : bool, default True
            Whether to give the distances too.
        sort_results : bool, default False
            Whether the nearest must come first. An index always sorts them.

        Returns
        -------
        distances : ndarray of arrays
            One array per query. Left out unless `return_distance` is true.
        indices : ndarray of arrays
            The rows of the fitted samples.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If a query or the radius is bad, or `sort_results` is set without `return_distance`.

        Examples
        --------
        >>> from gemini.neighbors import NearestNeighbors
        >>> model = NearestNeighbors().fit([[0], [1], [5]])
        >>> model.radius_neighbors([[4]], 3, return_distance=False)[0].tolist()
        [2, 1]
        """
        index, X = self._index, _plain(X)
        if (
            index is None
            or (sort_results and not return_distance)
            or (queries := self._queries(index, X)) is None
        ):
            return super().radius_neighbors(X, radius, return_distance, sort_results)
        count = len(queries) if isinstance(queries, list) else queries.shape[0]
        radii = _radii(self.radius if radius is None else radius, count)
        distances, indices = [], []
        for row, (measured, found) in enumerate(self._within(index, queries, radii)):
            measured = self._translation.distances(measured)
            kept = measured <= radii[row]
            if X is None:
                kept &= found != row
            distances.append(measured[kept])
            indices.append(found[kept])
        if return_distance:
            return _object_array(distances), _object_array(indices)
        return _object_array(indices)

    def _within(self, index: Index, queries: Any, radii: Array) -> Any:
        index_radius = self._translation.index_radius
        if (radii == radii[0]).all():
            return index.range_search(queries, index_radius(radii[0]), threads=self._threads())
        return (
            index.range_search(queries[row : row + 1], index_radius(radius))[0]
            for row, radius in enumerate(radii)
        )


def _radii(radius: ArrayLike, count: int) -> Array:
    """One radius for each query, as scikit-learn's trees also allow."""
    radii = np.asarray(unwrapped(radius))
    if radii.dtype.kind not in "iuf":
        raise TypeError(f"radius must be a number, not {radius!r}")
    if radii.shape not in ((), (1,), (count,)):
        raise ValueError(f"got radii of shape {radii.shape} for {count} queries")
    if not (radii >= 0).all():
        raise ValueError(f"radius must be at least 0, not {radii.min()}")
    return np.broadcast_to(radii.astype(np.float64), count)


class IndexedClassifier(IndexedEstimator):
    """Keeps a classifier's votes on the index."""

    def predict_proba(self, X: Vectors | None) -> Array | list[Array]:
        """Give each class's share of the votes of each query's neighbours.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_queries, n_features) or None
            The queries. With `None` they are the fitted samples, and none is its own neighbour.

        Returns
        -------
        ndarray of shape (n_queries, n_classes), or a list with one per output
            The shares, in the order of `classes_`.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If a query is bad, or has no neighbour within the radius and no `outlier_label`.

        Examples
        --------
        >>> from gemini.neighbors import KNeighborsClassifier
        >>> KNeighborsClassifier(2).fit([[0], [1], [5]], list("aab")).predict_proba([[4]]).tolist()
        [[0.5, 0.5]]
        """
        voter = self
        if self._index is not None and self.weights == "uniform":
            # For "uniform", scikit-learn runs a scan of its own and never asks for the neighbours.
            # None means the same weights, without that shortcut.
            voter = copy.copy(self).set_params(weights=None)
        shares: Array | list[Array] = super(IndexedClassifier, voter).predict_proba(_plain(X))
        return shares
