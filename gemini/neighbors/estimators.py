"""Subclasses of scikit-learn's estimators that replace the search and inherit all else.

Whatever an `Index` cannot answer goes to the inherited method: other metrics, and also wrong
arguments, which thereby raise scikit-learn's own errors.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from scipy.sparse import issparse
from sklearn import neighbors
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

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


class _Indexed(BaseEstimator):  # type: ignore[misc]
    """`fit` and `kneighbors`, for a subclass of one of scikit-learn's estimators."""

    _index: Index | None = None
    _translation: Translation

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the samples `X`, of shape (n_samples, n_features). `y` is ignored."""
        self._index = None
        translate = translator(self.metric, self.p, self.metric_params)
        if translate is None or not self._has_valid_algorithm():
            super().fit(_plain(X), y)
            return self
        with self._building_no_tree():
            super().fit(_plain(X), y)
        if isinstance(self.metric, Distance):
            self.effective_metric_ = self.metric
        samples = self._fit_X if issparse(self._fit_X) else np.asarray(self._fit_X)
        translation = translate(samples.shape[1])
        if translation is not None and (objects := translation.objects(samples)) is not None:
            self._index, self._translation = Index.build(objects, translation.metric), translation
        return self

    def _has_valid_algorithm(self) -> bool:
        if isinstance(self.metric, Distance):
            return True
        names = neighbors.VALID_METRICS.get(str(self.algorithm), ())
        return str(self.algorithm) == "auto" or self.metric in names

    @contextmanager
    def _building_no_tree(self) -> Iterator[None]:
        """Arguments under which the inherited `fit` checks the samples, keeps them, and is done."""
        given: tuple[Any, Any] = self.algorithm, self.metric
        if str(self.algorithm) in ("auto", *neighbors.VALID_METRICS):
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

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """The distances and the indices, each (n_queries, n_neighbors), of the nearest samples.

        With `X=None` the fitted samples are the queries, and none is its own neighbour.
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
            is_other[is_other.all(axis=1), -1] = False  # Its duplicates have crowded it out.
            distances, indices = (found[is_other].reshape(-1, k) for found in (distances, indices))
        return (self._translation.distances(distances), indices) if return_distance else indices


class NearestNeighbors(_Indexed, neighbors.NearestNeighbors):  # type: ignore[misc]
    """`sklearn.neighbors.NearestNeighbors`, with its arguments and methods, on an exact index.

    Ties go to the sample that comes first. `algorithm` and `leaf_size` matter only for metrics that
    are left to scikit-learn. `metric` may also be one of this library's metric objects.

    >>> model = NearestNeighbors(n_neighbors=2).fit([[0, 0], [3, 4], [6, 8]])
    >>> distances, indices = model.kneighbors([[3, 0]])
    >>> distances.tolist(), indices.tolist()
    ([[3.0, 4.0]], [[0, 1]])
    """

    def radius_neighbors(
        self,
        X: Any = None,
        radius: Any = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """For each query, arrays of the distances and the indices of the samples within the radius.

        With `X=None` the fitted samples are the queries, and none is its own neighbour.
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
        reach = self._translation.reach
        if (radii == radii[0]).all():
            return index.range_search(queries, reach(radii[0]), threads=self._threads())
        return (
            index.range_search(queries[row : row + 1], reach(radius))[0]
            for row, radius in enumerate(radii)
        )


def _radii(radius: Any, count: int) -> Array:
    """One radius for each query, as scikit-learn's trees also allow."""
    radii = np.asarray(unwrapped(radius))
    if radii.dtype.kind not in "iuf":
        raise TypeError(f"radius must be a number, not {radius!r}")
    if radii.shape not in ((), (1,), (count,)):
        raise ValueError(f"got radii of shape {radii.shape} for {count} queries")
    if not (radii >= 0).all():
        raise ValueError(f"radius must be at least 0, not {radii.min()}")
    return np.broadcast_to(radii.astype(np.float64), count)


class KNeighborsTransformer(_Indexed, neighbors.KNeighborsTransformer):  # type: ignore[misc]
    """`sklearn.neighbors.KNeighborsTransformer`, with its arguments and methods, on an exact index.

    It turns samples into the sparse graph of their nearest fitted samples, which other estimators
    take with `metric="precomputed"`.

    >>> KNeighborsTransformer(n_neighbors=1).fit_transform([[0], [1], [5]]).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """
