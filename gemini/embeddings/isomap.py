"""Isomap (Tenenbaum, de Silva and Langford, 2000)."""

import warnings

import numpy as np
import scipy

from gemini.embeddings.families.landmarks import (
    GraphEmbedding,
    from_inner_products,
    nearest,
    real_axes,
)
from gemini.extras import require
from gemini.metrics.base import Distance
from index_store.rows import Array


class Isomap(GraphEmbedding):
    """Classical MDS on the lengths of paths through near neighbours.

    It is not contractive. A graph in pieces is joined at their nearest ends. It needs the `scikit-
    learn` extra.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    n_neighbors : int, default 10
        How many of its nearest others each landmark is joined to.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, or "precomputed". With that, `fit` takes a square
        distance matrix, and `transform` each object's distances to the fitted ones. Inside an
        index, the index's metric is used.
    n_landmarks : int, default 2000
        The most objects to arrange, up to 10,000. The others are placed among those.

    Attributes
    ----------
    landmarks_ : ndarray of int
        The rows of the fitted objects that were arranged.

    Examples
    --------
    >>> corner = [[0, 0], [2, 0], [3, 0], [3, 4]]
    >>> np.ptp(Isomap(1, n_neighbors=1).fit_transform(corner)).round(9).item()
    7.0
    """

    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        model = require("sklearn.manifold", "scikit-learn").Isomap(
            n_neighbors=min(self.n_neighbors, len(between) - 1),
            metric="precomputed",
            eigen_solver="dense",
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.sparse.SparseEfficiencyWarning)
            warnings.filterwarnings("ignore", "The number of connected components")
            places = real_axes(
                lambda axes: model.set_params(n_components=axes).fit_transform(between), count
            )
        self._table = np.vstack([model.dist_matrix_, np.square(model.dist_matrix_).mean(axis=0)])
        return places

    def _place(self, distances: Array) -> Array:
        paths, mean_sq = self._table[:-1], self._table[-1]
        shortest, everyone = np.full(distances.shape, np.inf), np.arange(len(distances))
        for first_stops in nearest(distances, self.n_neighbors).T:
            by_them = distances[everyone, first_stops, None] + paths[first_stops]
            np.minimum(shortest, by_them, out=shortest)
        return from_inner_products((mean_sq - np.square(shortest)) / 2, self._places)
