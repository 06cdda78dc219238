"""PCA within clusters (local dimensionality reduction; Chakrabarti and Mehrotra, 2000)."""

from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from gemini.arguments import check_count
from gemini.bounds.base import Bound
from gemini.bounds.clustered import Clustered, nearest_centres
from gemini.bounds.projection import Projection
from gemini.bounds.scaling import Scaler
from gemini.embeddings.families.reduction import Reduction, widened
from gemini.embeddings.families.spectrum import orthonormal
from gemini.embeddings.families.tables import Centred
from gemini.embeddings.pca import PCA
from gemini.inputs.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.families.euclidean_like import EuclideanLike
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Dense, Rows, checked_array, strip_prefix

_CLUSTERED_SAMPLE, _LLOYD_STEPS, _ASSIGNED_AT_ONCE = 20_000, 20, 4096


def k_means(points: Array, count: int, seed: int | None) -> Array:
    """Up to `count` centres, none without points, by greedy k-means++ and Lloyd's steps."""
    rng, lengths_sq = np.random.default_rng(seed), np.square(points).sum(axis=1)
    chosen, gaps_sq = [], np.full(len(points), np.inf)
    candidates = rng.integers(len(points), size=1)
    for _ in range(count):
        to_them = lengths_sq[candidates, None] + lengths_sq - 2 * points[candidates] @ points.T
        outcomes = np.minimum(gaps_sq, to_them.clip(0))
        best = outcomes.sum(axis=1).argmin()
        chosen.append(candidates[best])
        gaps_sq = outcomes[best]
        if not gaps_sq.any():
            break
        candidates = rng.choice(len(points), 4, p=gaps_sq / gaps_sq.sum())
    centres = points[chosen]
    labels = nearest_centres(points, centres)
    for _ in range(_LLOYD_STEPS):
        members = (labels == np.unique(labels)[:, None]).astype(points.dtype)
        centres = members @ points / members.sum(axis=1, keepdims=True)
        before, labels = labels, nearest_centres(points, centres)
        if (labels == before).all():
            break
    return np.asarray(centres[np.unique(labels)])


class LocalPCA(Reduction):
    """Cluster by k-means, then fit a PCA to each cluster.

    `transform` gives an object's coordinates within the cluster that `predict` names, so only those
    of one cluster can be compared. Within each it is contractive for Euclidean and cosine distance.
    An index searches every cluster that a query can reach, so it is exact.

    Parameters
    ----------
    n_components : int or float, optional
        The axes of each cluster, as for `PCA`.
    seed : int or None, default 0
        Starts k-means. `None` gives a different result each time.
    n_clusters : int, default 8
        The most clusters to make.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (clusters, width)
        The centre of each cluster.
    reducers_ : list of PCA
        The fitted PCA of each cluster.

    Examples
    --------
    >>> lines = [[0, 0], [1, 0], [2, 0], [50, 50], [50, 51], [50, 52]]
    >>> LocalPCA(1, n_clusters=2).fit_transform(lines).round(9).ravel().tolist()
    [-1.0, 0.0, 1.0, -1.0, 0.0, 1.0]
    """

    reducers_: list[PCA]
    cluster_centers_: Array

    def __init__(
        self, n_components: float | None = None, seed: int | None = 0, *, n_clusters: int = 8
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.n_clusters = n_clusters

    @property
    def _reducer(self) -> PCA:
        return PCA(self.n_components, self.seed)

    @property
    def _has_one_space(self) -> bool:
        return False

    @property
    def _accepts_sparse(self) -> bool:
        return False

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return []  # Clustering at every dimension is slow.

    def _check(self) -> None:
        self._reducer._check()
        check_count("n_clusters", self.n_clusters)

    def _fit(self, objects: Any) -> None:
        values = as_matrix(objects)[0]
        self._refuse_empty(len(values))
        sample = Centred(Dense(values).sample(_CLUSTERED_SAMPLE).as_float64())
        self._mean, self._unit = sample.mean, sample.unit
        self._centres = k_means(sample.values - sample.offset, self.n_clusters, self.seed)
        used, labels = np.unique(self._clusters(values), return_inverse=True)
        self._centres = self._centres[used]
        self.cluster_centers_ = self._centres / self._unit + self._mean
        self.reducers_ = [self._reducer.fit(values[labels == at]) for at in range(len(used))]
        self.n_components_ = max(reducer.n_components_ for reducer in self.reducers_)

    def _clusters(self, values: Array) -> Array:
        labels = np.empty(len(values), np.int64)
        for span in spans(len(values), _ASSIGNED_AT_ONCE):
            labels[span] = nearest_centres((values[span] - self._mean) * self._unit, self._centres)
        return labels

    def predict(self, objects: ArrayLike) -> Array:
        """Find the cluster of each object.

        Parameters
        ----------
        objects : array_like
            One vector per row, or a single vector.

        Returns
        -------
        ndarray of int
            Positions in `cluster_centers_` and `reducers_`.

        Raises
        ------
        ValueError
            As `transform` does.

        Examples
        --------
        >>> lines = [[0, 0], [1, 0], [2, 0], [50, 50], [50, 51], [50, 52]]
        >>> local = LocalPCA(1, n_clusters=2).fit(lines)
        >>> local.cluster_centers_[local.predict([[49, 49]])].round(9).tolist()
        [[50.0, 51.0]]
        """
        self._require_fitted()
        values, single = self._checked(lambda given: as_matrix(given, len(self._mean)), objects)
        labels = self._clusters(values)
        return labels[0] if single else labels

    @property
    def _input_width(self) -> int | None:
        return len(self._mean)

    def _transform(self, objects: Any) -> Array:
        values, single = as_matrix(objects, len(self._mean))
        labels, points = self._clusters(values), np.empty((len(values), self.n_components_))
        for at in np.unique(labels):
            own = self.reducers_[at]._transform(values[labels == at])
            points[labels == at] = widened(own, self.n_components_)
        return points[0] if single else points

    def inverse_transform(self, coordinates: ArrayLike, clusters: ArrayLike) -> Array:
        """Map coordinates within clusters back to vectors.

        Parameters
        ----------
        coordinates : array_like
            What `transform` gave.
        clusters : array_like of int
            What `predict` gave for the same objects.

        Returns
        -------
        ndarray
            One vector per row of coordinates.

        Raises
        ------
        ValueError
            If the embedding is not fitted, or the clusters are not one known number per row.

        Examples
        --------
        >>> lines = [[0, 0], [1, 0], [2, 0], [50, 50], [50, 51], [50, 52]]
        >>> local = LocalPCA(1, n_clusters=2).fit(lines)
        >>> local.inverse_transform([[3]], local.predict([[50, 50]])).round(9).tolist()
        [[50.0, 54.0]]
        """
        self._require_fitted()
        points, single = as_matrix(coordinates, self.n_components_)
        labels, count = np.atleast_1d(clusters), len(self.reducers_)
        if labels.shape != (len(points),) or not np.isin(labels, range(count)).all():
            raise ValueError(f"clusters must hold a number from 0 to {count - 1} for each row")
        vectors = np.empty((len(points), len(self._mean)))
        for at, reducer in enumerate(self.reducers_):
            own = points[labels == at, : reducer.n_components_]
            vectors[labels == at] = reducer.inverse_transform(own)
        return vectors[0] if single else vectors

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, EuclideanLike)

    def _applies_to(self, metric: Distance) -> bool:
        return isinstance(metric, VectorMetric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if not isinstance(metric, EuclideanLike):  # No bound could skip a cluster, so use one PCA.
            return self._reducer._bind(metric, objects)
        scaler, sample = Scaler.fit(metric, objects)
        centres = k_means(sample, self.n_clusters, self.seed)
        axes = orthonormal(centres.T).T
        bound = Clustered(Projection.onto(scaler, axes, sample), centres @ axes.T, [])
        labels = bound.survey(objects)[1]
        while len(np.unique(labels)) < len(bound.centres):  # A search needs no empty clusters.
            bound.centres = bound.centres[np.unique(labels)]
            labels = bound.survey(objects)[1]
        for label in np.unique(labels):
            members = objects.take(np.flatnonzero(labels == label))
            bound.parts.append(self._reducer._bind(metric, members))
        return bound

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        restore = self._reducer._restore
        if not isinstance(metric, EuclideanLike):
            return restore(metric, arrays)
        overview = cast(Projection, restore(metric, strip_prefix("overview", arrays)))
        centres = checked_array(arrays, "centres", np.float64, None, overview.n_axes)
        parts = [restore(metric, strip_prefix(f"part{at}", arrays)) for at in range(len(centres))]
        return Clustered(overview, centres, parts)
